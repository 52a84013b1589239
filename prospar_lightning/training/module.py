"""The LightningModule."""

import logging
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import MetricCollection

from prospar_lightning.data.datamodule import ProSparDataModule
from prospar_lightning.distributed.strategy import ExpertParallelStrategy
from prospar_lightning.errors import ProSparError, require_at_least, require_one_of
from prospar_lightning.gp.kernels import KERNELS
from prospar_lightning.gp.model import Objective, ProSparGP
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.training import optimization, planning, selection
from prospar_lightning.training.checkpoint import Description, describe, read_checkpoint, restore_model
from prospar_lightning.training.environment import check_precision
from prospar_lightning.training.metrics import all_metrics
from prospar_lightning.training.recipes import RECIPES

log = logging.getLogger(__name__)

MAX_VALIDATIONS = 10
MIN_STEPS_BETWEEN_VALIDATIONS = 100


class ProSparModule(LightningModule):
    """Trains a ProSparGP by its ELBO. Whatever is left out is chosen from the data.

    Args:
        num_experts: J, the number of experts.
        num_inducing: m, the inducing points of each.
        active_experts: k, the experts that each row uses. J or more gives the paper's dense model.
        shortlist: How many experts are scored exactly to find those k.
        kernel: rbf, matern52, matern32 or matern12.
        linear_map: Let each expert turn its axes. False gives the paper's diagonal length-scales.
        local_noise: Give each expert its own noise level.
        learning_rate: Adam's peak rate.
        expert_dropout: The share of experts that sit out each training step.
        recipe: Where the defaults above come from: turned, axes, stepped, rough, grainy, simple
            or single. Default: whichever wins a short trial.
        warm_start: A finished model to continue from, on the old rows and new ones.
        calibrate: Fit the width of the error bars to the validation rows.
        keep_best: End with the weights that did best on the validation rows.
        fused: Use the compiled kernels on a CPU.
    """

    gp: ProSparGP
    description: Description

    def __init__(
        self,
        num_experts: int | None = None,
        num_inducing: int | None = None,
        *,
        active_experts: int | None = None,
        shortlist: int | None = None,
        kernel: str | None = None,
        linear_map: bool | None = None,
        local_noise: bool | None = None,
        learning_rate: float | None = None,
        expert_dropout: float | None = None,
        recipe: str | None = None,
        warm_start: str | None = None,
        calibrate: bool = True,
        keep_best: bool = True,
        fused: bool = True,
    ) -> None:
        super().__init__()
        warm_start = warm_start and str(warm_start)  # a Path would not load with weights_only
        self.save_hyperparameters(logger=False)
        for name in ("num_experts", "num_inducing", "active_experts", "shortlist"):
            require_at_least(f"--model.{name}", self.hparams[name], 1)
        require_one_of("--model.kernel", kernel, KERNELS)
        require_one_of("--model.recipe", recipe, RECIPES)
        if learning_rate is not None and not 0 < learning_rate < torch.inf:
            raise ProSparError(f"--model.learning_rate is {learning_rate}; it must be above 0, such as 0.05.")
        if expert_dropout is not None and not 0 <= expert_dropout <= 0.9:
            raise ProSparError(f"--model.expert_dropout is {expert_dropout}; it must lie between 0 and 0.9.")
        settings = vars(RECIPES["axes"])
        self.given = {
            name: value for name, value in self.hparams.items() if name in settings and value is not None
        }
        self.best: selection.Best | None = None
        self.metrics = MetricCollection(dict(all_metrics()), compute_groups=False)
        self.final_scores: dict[str, float] = {}
        self.earlier: tuple[ProSparGP, Description] | None = None
        self.latest: Objective | None = None

    @property
    def built(self) -> bool:
        return hasattr(self, "description")

    @property
    def data(self) -> ProSparDataModule:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, ProSparDataModule):
            raise ProSparError("ProSparModule needs a ProSparDataModule: pass it as datamodule=.")
        return data

    def adopt(self, checkpoint: dict[str, Any], where: str) -> None:
        """Take a checkpoint's model, so that no new one is started."""
        self.description = describe(checkpoint, where)
        if not self.hparams["warm_start"]:
            planning.check_fixed_settings(self.given, self.description.architecture, where)
        self.gp = restore_model(checkpoint, where)

    def earlier_model(self) -> tuple[ProSparGP, Description] | None:
        """The model to warm-start from, read on first use."""
        path = self.hparams["warm_start"]
        if path and self.earlier is None:
            checkpoint = read_checkpoint(path)
            self.earlier = restore_model(checkpoint, path), describe(checkpoint, path)
            planning.check_fixed_settings(self.given, self.earlier[1].architecture, path)
        return self.earlier

    def setup(self, stage: str) -> None:
        check_precision(self.trainer)
        if stage == "fit" and not self.built:
            earlier = self.earlier_model()
            if earlier:
                self.data.use_columns(earlier[1].columns)
            self.data.training_data()
            start = None
            if self.trainer.is_global_zero:
                start = planning.plan(
                    self.trainer,
                    self.data,
                    self.given,
                    self.hparams["recipe"],
                    self.hparams["fused"],
                    earlier,
                )
            self.gp, self.description = self.trainer.strategy.broadcast(start)  # type: ignore[misc]
        if self.built:
            self._attach()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.adopt(checkpoint, "the checkpoint")
        if self._trainer is not None:
            self._attach()
        # Only a run with steps left has a use for the best weights so far.
        if checkpoint.get("global_step", 0) >= self.description.schedule.steps:
            self.best = None
        saved = checkpoint["state_dict"]
        checkpoint["state_dict"] = {key: value for key, value in saved.items() if key.startswith("gp.")}
        if self.best is not None:
            checkpoint["state_dict"] = self.best.blank_entries(checkpoint["state_dict"]) | saved

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.description.as_entry())

    def _attach(self) -> None:
        """Fit the model to this trainer: its precision, its share of the experts, its limits."""
        trainer, fitting = self.trainer, self.trainer.state.fn == "fit"
        self.data.use_columns(self.description.columns)
        self.gp.fused = self.hparams["fused"]
        self.gp.to(torch.float32 if fitting and trainer.precision == "32-true" else torch.float64)
        if isinstance(trainer.strategy, ExpertParallelStrategy):
            partition = trainer.strategy.partition(self.gp.num_experts)
            if self.gp.partition.count == 1:
                self.gp.keep(partition)
        self.best = None
        if fitting:
            self._set_schedule()
            val = self.data.training_data().val
            if self.hparams["keep_best"] and val and len(val) >= selection.MIN_ROWS_TO_CHOOSE:
                self.best = selection.Best(self.gp)

    def _set_schedule(self) -> None:
        trainer, schedule, rows = self.trainer, self.description.schedule, len(self.data.training_data().rows)
        self.data.planned_batch_size = schedule.batch_size
        batch_size = self.data.global_batch_size()
        steps = planning.requested_steps(trainer, rows, batch_size) or schedule.steps
        changed = {
            name: self.given[name] for name in ("learning_rate", "expert_dropout") if name in self.given
        }
        self.description = replace(
            self.description, schedule=replace(schedule, steps=steps, batch_size=batch_size, **changed)
        )

    def on_fit_start(self) -> None:
        trainer, steps = self.trainer, self.description.schedule.steps
        trainer.fit_loop.epoch_loop.max_steps, trainer.fit_loop.max_epochs = steps, -1
        self.check_every = max(MIN_STEPS_BETWEEN_VALIDATIONS, -(-steps // MAX_VALIDATIONS))
        val = self.data.training_data().val
        self.held_out = (
            torch.tensor(val.read(0, min(len(val), selection.MAX_ROWS)), device=self.device) if val else None
        )
        if val is None:
            trainer.limit_val_batches = 0
        elif trainer.val_check_interval == 1.0 and trainer.check_val_every_n_epoch == 1:
            # An epoch may be one step or a million, so by default count steps.
            trainer.check_val_every_n_epoch = None
            trainer.val_check_interval = min(steps, self.check_every) * trainer.accumulate_grad_batches

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return optimization.make_optimizer(self.gp, self.description.schedule)

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val and gradient_clip_algorithm != "value":
            optimization.clip_gradient_norm(self.gp, gradient_clip_val)
        elif gradient_clip_val:
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def on_train_start(self) -> None:
        self.gp.scaling.forget_calibration()
        self.rows_per_replica = self.description.schedule.batch_size / self.data.replica().of

    def on_train_batch_start(self, batch: Tensor, batch_idx: int) -> None:
        optimization.set_learning_rate(
            self.trainer.optimizers[0], self.description.schedule, self.global_step
        )
        if self.best is not None and self.global_step % self.check_every == 0:
            self.best.offer(self.gp, self._validation_error(), self.global_step)

    def training_step(self, batch: Tensor, batch_idx: int) -> Tensor:
        about = self.description
        awake = optimization.awake_experts(self.gp, about.schedule, self.global_step)
        self.latest = self.gp.objective(
            *optimization.split_batch(batch, self.gp.num_inputs, about.columns.log_target), awake
        )
        return optimization.loss_per_row(self.latest, self.rows_per_replica, about.training_rows)

    def _validation_error(self) -> float:
        assert self.held_out is not None
        # Rank 0's figure, so that rounding cannot make ranks decide differently.
        return self.trainer.strategy.broadcast(
            selection.validation_error(self.gp, self.held_out, self.description.columns)
        )

    def on_train_end(self) -> None:
        self.latest = None
        if self.best is not None:
            self.best.restore_if_better(self.gp, self._validation_error())
            self.best = None
        about, scaling = self.description, self.gp.scaling
        if self.hparams["calibrate"]:
            if self.held_out is not None:
                sample = self.data.training_data().sample
                found = selection.fit_calibration(self.gp, self.held_out, about.columns, sample)
                scaling.calibration.copy_(self.trainer.strategy.broadcast(found))
            scaling.trusted = scaling.inputs(scaling.trusted.new_tensor([about.input_min, about.input_max]))
        if self.held_out is not None:
            self.final_scores = selection.final_scores(self.gp, self.held_out, about.columns)

    def _begin_evaluation(self) -> None:
        if not self.built:
            raise ProSparError("There is no trained model. Give one with --ckpt_path, or fit first.")
        with torch.no_grad():
            self._factors = self.gp.factors()
        self.metrics.reset()

    def _evaluate(self, batch: Tensor) -> Predictive:
        prediction = selection.predictive(self.gp, self._factors, batch, self.description.columns)
        self.metrics.update(prediction, batch[:, self.gp.num_inputs])
        return prediction

    def _log_scores(self, split: str) -> None:
        self.log_dict({f"{split}/{name}": value for name, value in self.metrics.compute().items()})

    def on_validation_start(self) -> None:
        self._begin_evaluation()

    def on_test_start(self) -> None:
        self._begin_evaluation()

    def on_predict_start(self) -> None:
        self._begin_evaluation()

    def validation_step(self, batch: Tensor, batch_idx: int) -> Any:
        return self._evaluate(batch)

    def test_step(self, batch: Tensor, batch_idx: int) -> Any:
        return self._evaluate(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def predict_step(self, batch: tuple[Tensor, Any], batch_idx: int) -> Predictive:
        """The distribution of the target, with `mean`, `std` and `interval(level)`."""
        values, inputs = batch[0], self.gp.num_inputs
        moments = self.gp.predict(values[:, :inputs], self._factors)
        noise_std = values[:, inputs] if values.shape[1] > inputs else None
        return moments.predictive(self.description.columns.log_target, noise_std=noise_std)
