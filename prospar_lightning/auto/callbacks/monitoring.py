"""`TrainingLog`, the callback with which `prospar fit` logs more than its losses to TensorBoard."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.auto.steps import StageOptimizer
from prospar_lightning.data.batch import Batch
from prospar_lightning.gp.outcomes import Classes
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.io.columns import listing
from prospar_lightning.optim.schedules import Stage
from prospar_lightning.training.figures import new_figure, pixels, predicted_against_observed, reliability
from prospar_lightning.training.intervals import steps_between_checks

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# Pictures are drawn at most this often, because one takes as long as dozens of steps.
SECONDS_BETWEEN_PICTURES = 30


class TrainingLog(Callback):
    """A callback that logs the learning rates, the speed, histograms and a picture of the predictions.

    The values of the first member (a model in the blend) go under `train/` and `experts/`. Those of any other
    member have its name in front.
    """

    def __init__(self) -> None:
        self._restart_speed_count()
        self.drawn = time.perf_counter()  # when the last picture was drawn

    def _restart_speed_count(self) -> None:
        """Start to count the time and the batches from which the next logged speed is worked out."""
        self.since = time.perf_counter()
        self.batches = 0

    def on_train_start(self, trainer: Trainer, module: ProSparModule) -> None:
        self._restart_speed_count()

    def on_train_batch_end(
        self, trainer: Trainer, module: ProSparModule, outputs: object, batch: Batch, batch_idx: int
    ) -> None:
        """Log the learning rates, the speed and each model's diagnostics, whenever each is due."""
        self.batches += 1
        step = trainer.global_step
        schedule = module.schedule
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        scalars: dict[str, Any] = {}
        for stage in module.latest if step else []:
            prefix = "" if stage.member == schedule.stages[0].member else f"{stage.member}/"
            if step % steps_between_checks(trainer.max_steps) == 0 or step == stage.stop:
                self._log_diagnostics(module, stage, prefix)
            if every and (step % every == 0 or step == stage.stop):
                scalars[f"{prefix}train/learning_rate"] = _learning_rate(module, stage)
        if scalars:
            rows = self.batches * schedule.batch_size
            scalars["train/rows_per_second"] = rows / (time.perf_counter() - self.since)
            for logger in trainer.loggers:
                logger.log_metrics({name: float(value) for name, value in scalars.items()}, step)
            self._restart_speed_count()

    def _log_diagnostics(self, module: ProSparModule, stage: Stage, prefix: str) -> None:
        """Write to TensorBoard the diagnostic scalars and histograms of the model that `stage` trains.

        `stage` is the training of one part of one model in the blend, and `prefix` goes before each logged
        name. Every rank must call this method, although only the first one writes.
        """
        names = module.description.columns.inputs
        transform = module.model.transforms.inputs
        # These are the inputs from which each feature is made. An added feature is named after the first.
        made_of = [*transform.sources, *([i] for i in transform.flagged)]
        feature_names = [
            listing([names[i] if i < len(names) else f"{names[sources[0]]} ({i})"])
            for i, sources in enumerate(made_of)
        ]
        diagnostics = module.model.members[stage.member].diagnostics(stage, feature_names)
        writer = _tensorboard(module.trainer)
        if writer:
            for name, values in diagnostics.items():
                write = writer.add_histogram if values.ndim else writer.add_scalar
                write(prefix + name, values.cpu(), module.global_step)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: ProSparModule,
        outputs: Predictive,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        """Draw the first validation batch's predictions against its targets, if a picture is due."""
        last = trainer.should_stop or trainer.global_step + (trainer.val_check_batch or 1) > trainer.max_steps
        due = last or time.perf_counter() > self.drawn + SECONDS_BETWEEN_PICTURES
        if batch_idx or not due or trainer.sanity_checking or not len(batch.targets):
            return
        # Of several targets, only the first is drawn.
        observed, predicted = (
            part.reshape(len(part), -1)[:, 0].cpu().numpy() for part in (batch.targets, outputs.mean)
        )
        present = ~np.isnan(observed)
        writer = _tensorboard(trainer) if present.any() else None
        if writer:
            figure = new_figure(4.5, 4.5)
            self.drawn = time.perf_counter()
            draw = reliability if isinstance(outputs, Classes) else predicted_against_observed
            draw(figure.subplots(), observed[present], predicted[present], module.description.columns.target)
            writer.add_image(f"val/{draw.__name__}", pixels(figure), trainer.global_step, dataformats="HWC")


def _tensorboard(trainer: Trainer) -> "SummaryWriter | None":
    """Return the Trainer's TensorBoard writer, or None if it has none or this is not the first rank."""
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and trainer.is_global_zero else None


def _learning_rate(module: ProSparModule, stage: Stage) -> float:
    """Return the learning rate to log for `stage` (the training of one part of one model) at the last step.

    If the user has supplied an optimiser, this is the rate of its first parameter group.
    """
    optimizer = module.trainer.optimizers[0]
    if isinstance(optimizer, StageOptimizer):
        return module.options.learning_rate_scale * stage.rate_at(module.global_step - 1)
    return optimizer.param_groups[0]["lr"]
