"""The LightningModule."""

from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from prospar_lightning.checkpoint.description import Description
from prospar_lightning.checkpoint.schedule import Stage
from prospar_lightning.checkpoint.storage import Stored, finished_entries, restore, upgraded
from prospar_lightning.data.batch import Batch, Questions
from prospar_lightning.data.datamodule import ProSparDataModule
from prospar_lightning.data.tables.reader import Block
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.outputs import Model, ModelPosterior
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.planning import steps
from prospar_lightning.planning.clock import Clock
from prospar_lightning.planning.request import Wishes
from prospar_lightning.planning.rows import observed
from prospar_lightning.training import preparation
from prospar_lightning.training.best import KeepBest
from prospar_lightning.training.calibrating import Calibrate
from prospar_lightning.training.internals import QuickHooks, has_trainer
from prospar_lightning.training.leaving import LeaveOnFailure
from prospar_lightning.training.metrics import Scores, by_name
from prospar_lightning.training.pacing import Pace
from prospar_lightning.training.precise import FullPrecision
from prospar_lightning.training.profiling import drop_idle_profiler
from prospar_lightning.training.timing import KeepTime


class ProSparModule(QuickHooks):
    """Trains ProSpar-GP by its ELBO. Whatever is left out is chosen from the data.

    The options up to `expert_dropout` shape the experts. Giving any of them asks for experts alone,
    unless `recipe` names more.

    Args:
        num_experts: J, the number of experts.
        num_inducing: m, the inducing points of each.
        active_experts: k, the experts that each row uses. J or more gives the paper's dense model.
        shortlist: At most this many experts are scored exactly to find those k.
        kernel: rbf, matern52, matern32 or matern12.
        linear_map: Let each expert turn its axes. False gives the paper's diagonal length-scales.
        local_noise: Give each expert its own noise level.
        learning_rate: Adam's peak rate for the experts.
        expert_dropout: The share of experts that sit out each training step.
        recipe: The model's members, joined by +: exact, deep, curved, turned, axes, stepped, rough,
            grainy, simple, single or paper. Default: those that earn weight in a short race.
        store_rows: Allow a model that holds training rows, as an exact GP does.
        warm_start: A finished model to continue from, on the old rows and new ones.
        calibrate: Fit the error bars to held-out rows.
        keep_best: End with the weights that did best on the held-out rows.
        fused: Use the compiled kernels on a CPU.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(max_steps=20, accelerator="cpu", logger=False, enable_progress_bar=False)
        >>> trainer.fit(ProSparModule(num_experts=20), datamodule=ProSparDataModule("train.csv"))
        >>> trainer.save_checkpoint("trained.ckpt")
    """

    model: Model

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
        store_rows: bool = True,
        warm_start: str | None = None,
        calibrate: bool = True,
        keep_best: bool = True,
        fused: bool = True,
    ) -> None:
        super().__init__()
        warm_start = warm_start and str(warm_start)  # a Path would not load with weights_only
        self.save_hyperparameters(logger=False)
        self.wishes = Wishes.from_options(self.hparams)
        self.warm_start = preparation.WarmStart(warm_start, self.wishes)
        self.register_module("model", None)
        self._description: Description | None = None
        self.clock = Clock()
        self.asked_at: float | None = None  # when the command began, if that was well before the fit
        self.scores = Scores()
        self.sizes = steps.Sizes(1, 1)
        self.latest: dict[Stage, steps.StageLoss] = {}
        self._posterior: ModelPosterior | None = None

    @property
    def description(self) -> Description:
        if self._description is None:
            raise ProSparError("There is no trained model. Give one with --ckpt_path, or fit first.")
        return self._description

    @description.setter
    def description(self, value: Description) -> None:
        self._description = value

    @property
    def data(self) -> ProSparDataModule:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, ProSparDataModule):
            raise ProSparError("ProSparModule needs a ProSparDataModule: pass it as datamodule=.")
        return data

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """Minus the ELBO per row, summed over the members that are training."""
        step, rows = self.global_step, self.model.basis.encode(observed(batch, self.description.columns))
        self.latest.clear()
        for stage in self.description.schedule.active(step):
            self.latest[stage] = steps.stage_loss(
                self.model.members[stage.member], stage, step, rows, self.sizes
            )
        losses = [found.loss for found in self.latest.values()]
        if self.trainer.world_size > 1 or not losses:
            # DDP waits for a gradient of every parameter.
            losses += [0 * parameter.sum() for parameter in self.optimizer.idle_parameters()]
        return sum(losses[1:], losses[0])

    @property
    def optimizer(self) -> steps.StageOptimizer:
        (optimizer,) = self.trainer.optimizers
        assert isinstance(optimizer, steps.StageOptimizer)
        return optimizer

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return steps.StageOptimizer(self.model)

    def configure_callbacks(self) -> list[Callback]:
        # In this order: a stage ends with its best weights, which are judged, and then the next begins.
        return [
            KeepTime(),
            KeepBest(self.hparams["keep_best"]),
            Calibrate(),
            Pace(),
            FullPrecision(),
            LeaveOnFailure(),
        ]

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if gradient_clip_val and gradient_clip_algorithm != "value":
            steps.clip_gradient_norm(self.model, gradient_clip_val)
        elif gradient_clip_val:
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def setup(self, stage: str) -> None:
        drop_idle_profiler(self.trainer)
        if stage == "fit" and self._description is None:
            with self.clock.running():
                self.model, self.description = preparation.plan(self)
        if self._description is not None:
            preparation.attach(self)

    def adopt(self, stored: Stored, where: str) -> None:
        """Take a checkpoint's model, so that no new one is planned."""
        if not self.hparams["warm_start"]:
            self.wishes.check_against(stored.description.members, where)
        self.model, self.description = stored

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(upgraded(checkpoint, "the checkpoint"))
        self.adopt(restore(checkpoint, "the checkpoint"), "the checkpoint")
        if has_trainer(self):
            preparation.attach(self, checkpoint.get("global_step", 0))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "optimizer_states" in checkpoint:
            checkpoint.update(self.description.as_entry())
        else:
            checkpoint.update(finished_entries(checkpoint["state_dict"], self.description))
        checkpoint.update(move_data_to_device(checkpoint, "cpu"))

    def _predict(self, rows: Batch | Questions) -> Predictive:
        logarithmic = self.description.columns.log_target
        self._posterior = self._posterior or self.model.posterior()
        return self._posterior.predict(rows.inputs, logarithmic, noise_std=rows.noise_std)

    def _evaluate(self, batch: Batch) -> Predictive:
        prediction = self._predict(batch)
        self.scores.update(prediction, batch.targets)
        return prediction

    def _log_scores(self, split: str) -> None:
        named = by_name(self.scores.compute(), self.description.columns.targets)
        self.log_dict({f"{split}/{name}": value for name, value in named.items()})
        self.scores.reset()
        self._posterior = None

    def validation_step(self, batch: Batch, batch_idx: int) -> Predictive:
        return self._evaluate(batch)

    def test_step(self, batch: Batch, batch_idx: int) -> Predictive:
        return self._evaluate(batch)

    def predict_step(self, batch: tuple[Questions, Block], batch_idx: int) -> Predictive:
        """What `Trainer.predict` gives for each batch of n rows.

        Args:
            batch: From the data module.
            batch_idx: Its number.

        Returns:
            The target's distribution. Its `mean`, `median` and `std` are tensors (n,), and `interval(level)`
                gives two.

        Examples:
            >>> module, data = trainer.lightning_module, ProSparDataModule(predict="train.csv")
            >>> first, *_ = trainer.predict(module, datamodule=data)
            >>> lower, upper = first.interval(0.9)
        """
        questions, _ = batch
        return self._predict(questions)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def teardown(self, stage: str) -> None:
        self._posterior, self.latest = None, {}
