"""`ProSparModule`, the LightningModule that runs the automatic fit."""

import warnings
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from prospar_lightning.auto import preparation
from prospar_lightning.auto.blend.outputs import Model, ModelPosterior
from prospar_lightning.auto.callbacks.best import KeepBest
from prospar_lightning.auto.callbacks.calibrating import Calibrate
from prospar_lightning.auto.callbacks.pacing import Pace
from prospar_lightning.auto.callbacks.timing import KeepTime
from prospar_lightning.auto.caveats import caveat
from prospar_lightning.auto.description import Description
from prospar_lightning.auto.members.member import BatchSizes, Loss
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.scores import by_name
from prospar_lightning.auto.steps import StageOptimizer, idle_parameters, parameter_groups
from prospar_lightning.auto.stored import Stored, finished_entries, restore
from prospar_lightning.checkpoint.format import is_plain
from prospar_lightning.checkpoint.storage import upgraded
from prospar_lightning.data.batch import Batch, QueryBatch
from prospar_lightning.distributed.team import ranks_as_team
from prospar_lightning.errors import CheckpointWarning, ProSparError
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.threads import limit_threads_after_fork
from prospar_lightning.io.tables.reader import Block
from prospar_lightning.optim.budget import Clock
from prospar_lightning.optim.schedules import Stage
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.exit_on_failure import LeaveOnFailure
from prospar_lightning.training.full_precision import FullPrecision
from prospar_lightning.training.internals import QuickHooks, has_trainer
from prospar_lightning.training.metrics import Scores
from prospar_lightning.training.profiling import drop_idle_profiler


class ProSparModule(QuickHooks):
    """Runs the automatic fit on a `ProSparDataModule`: it chooses, trains, blends and calibrates models.

    To train a model that you have chosen, on any loader, use `ElboModule`.

    A subclass may override `configure_optimizers`. Its optimiser then sets the learning rates.

    Args:
        num_experts: J, the number of experts.
        num_inducing: m, the inducing points of each.
        **options: The other `--model` options of `prospar fit`, such as `recipe`.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> trainer = Trainer(max_steps=20, accelerator="cpu", logger=False, enable_progress_bar=False)
        >>> trainer.fit(ProSparModule(num_experts=20), datamodule=ProSparDataModule("train.csv"))
        >>> trainer.save_checkpoint("trained.ckpt")
    """

    model: Model

    def __init__(
        self, num_experts: int | None = None, num_inducing: int | None = None, **options: Any
    ) -> None:
        super().__init__()
        self.options = ModelOptions(num_experts=num_experts, num_inducing=num_inducing, **options)
        self.save_hyperparameters(asdict(self.options), logger=False)
        self.warm_start = preparation.WarmStart(self.options)
        self.register_module("model", None)
        self._description: Description | None = None
        self.clock = Clock()
        self.asked_at: float | None = None  # when the command began, if that was well before the fit
        self.scores = Scores()
        self.latest: dict[Stage, Loss] = {}  # the losses of the last batch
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

    @property
    def batch_rows(self) -> int:
        """For `ExpertParallelStrategy`."""
        return self.description.schedule.batch_size

    def on_fit_start(self) -> None:
        about, replica = self.description, self.data.replica()
        rows = about.schedule.batch_size
        self.sizes = BatchSizes(about.training_rows, rows / replica.of)
        self.groups = parameter_groups(self.model)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """Return the sum of the losses of the members that train at this step.

        That of experts is minus the ELBO per row. A network has the β-NLL, and `nearest` mainly the CRPS.
        """
        step, rows = self.global_step, self.model.basis.encode(self.model.transforms.observed(*batch))
        self.latest.clear()
        for stage in self.description.schedule.active(step):
            self.latest[stage] = self.model.members[stage.member].loss(stage, step, rows, self.sizes)
        losses = [loss.value for loss in self.latest.values()]
        # DDP waits for a gradient of every parameter.
        losses += [0 * parameter.sum() for parameter in self._idle_parameters()]
        return sum(losses[1:], losses[0])

    def _idle_parameters(self) -> Iterable[Tensor]:
        needed = self.trainer.world_size > 1 or not self.latest
        return idle_parameters(self.groups, list(self.latest)) if needed else []

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """With a gradient of zero, momentum and weight decay would move them."""
        for parameter in self._idle_parameters():
            parameter.grad = None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return StageOptimizer(self.model, self.options.learning_rate_scale)

    def configure_callbacks(self) -> list[Callback]:
        # In this order: a stage ends with its best weights, which are calibrated, and then the next begins.
        return [
            KeepTime(),
            KeepBest(self.options.keep_best),
            Calibrate(),
            Pace(),
            FullPrecision(),
            LeaveOnFailure(),
        ]

    def setup(self, stage: str) -> None:
        limit_threads_after_fork()
        drop_idle_profiler(self.trainer)
        with ranks_as_team(self.trainer.world_size if stage == "fit" else 1), self.clock.running():
            if stage == "fit" and self._description is None:
                self.model, self.description = preparation.plan(self)
            if self._description is not None:
                preparation.attach(self)

    def adopt(self, stored: Stored, where: str) -> None:
        """Take a checkpoint's model, so that no new one is planned."""
        if not self.options.warm_start:
            self.options.check_against(stored.description.members, where)
        self.model, self.description = stored

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(upgraded(checkpoint, "the checkpoint"))
        if is_plain(checkpoint) and has_trainer(self) and self.trainer.state.fn == "fit":
            raise ProSparError("An ElboModule wrote this checkpoint. Resume it with an ElboModule.")
        self.adopt(restore(checkpoint, "the checkpoint"), "the checkpoint")
        if is_plain(checkpoint):
            checkpoint["state_dict"] = self.state_dict()
        if has_trainer(self):
            preparation.attach(self, checkpoint.get("global_step", 0))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "optimizer_states" in checkpoint:
            checkpoint.update(self.description.as_entry())
        else:
            checkpoint.update(finished_entries(checkpoint["state_dict"], self.description))
        checkpoint.update(move_data_to_device(checkpoint, "cpu"))

    def _predict(self, rows: Batch | QueryBatch) -> Predictive:
        if self._posterior is None:
            self._posterior = self.model.posterior()
            if self.trainer.state.fn != "fit" and self.trainer.is_global_zero:
                self._warn_if_unfinished()
        return self._posterior.predict(rows.inputs, noise_std=rows.noise_std)

    def _warn_if_unfinished(self) -> None:
        where = self.trainer.ckpt_path or "This model"
        if message := caveat(Stored(self.model, self.description), where):
            warnings.warn(message, CheckpointWarning, stacklevel=1)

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

    def predict_step(self, batch: tuple[QueryBatch, Block], batch_idx: int) -> Predictive:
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
        query, _ = batch
        return self._predict(query)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("val")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def teardown(self, stage: str) -> None:
        self._posterior, self.latest = None, {}
