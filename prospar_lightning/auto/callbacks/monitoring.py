"""What TensorBoard shows."""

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

# A picture takes as long as dozens of steps.
SECONDS_BETWEEN_PICTURES = 30


class TrainingLog(Callback):
    """Adds the learning rates, the speed, histograms and a picture to what the module logs.

    `train/…` and `experts/…` are the first member's. The others' go under their names.
    """

    def __init__(self) -> None:
        self.since, self.batches, self.drawn = time.perf_counter(), 0, time.perf_counter()

    def on_train_start(self, trainer: Trainer, module: ProSparModule) -> None:
        self.since, self.batches = time.perf_counter(), 0

    def on_train_batch_end(
        self, trainer: Trainer, module: ProSparModule, outputs: object, batch: Batch, batch_idx: int
    ) -> None:
        self.batches += 1
        step, schedule = trainer.global_step, module.schedule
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
            self.since, self.batches = time.perf_counter(), 0

    def _log_diagnostics(self, module: ProSparModule, stage: Stage, prefix: str) -> None:
        names, transform = module.description.columns.inputs, module.model.transforms.inputs
        made_of = [*transform.sources, *([i] for i in transform.flagged)]
        inputs = [
            listing([names[i] if i < len(names) else f"{names[own[0]]} ({i})"])
            for i, own in enumerate(made_of)
        ]
        found = module.model.members[stage.member].diagnostics(stage, inputs)
        if writer := _tensorboard(module.trainer):
            for name, values in found.items():
                (writer.add_histogram if values.ndim else writer.add_scalar)(
                    prefix + name, values.cpu(), module.global_step
                )

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: ProSparModule,
        outputs: Predictive,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        last = trainer.should_stop or trainer.global_step + (trainer.val_check_batch or 1) > trainer.max_steps
        due = last or time.perf_counter() > self.drawn + SECONDS_BETWEEN_PICTURES
        if batch_idx or not due or trainer.sanity_checking or not len(batch.targets):
            return
        # Of several targets, the first.
        observed, predicted = (
            part.reshape(len(part), -1)[:, 0].cpu().numpy() for part in (batch.targets, outputs.mean)
        )
        present = ~np.isnan(observed)
        if present.any() and (writer := _tensorboard(trainer)):
            figure, self.drawn = new_figure(4.5, 4.5), time.perf_counter()
            draw = reliability if isinstance(outputs, Classes) else predicted_against_observed
            draw(figure.subplots(), observed[present], predicted[present], module.description.columns.target)
            writer.add_image(f"val/{draw.__name__}", pixels(figure), trainer.global_step, dataformats="HWC")


def _tensorboard(trainer: Trainer) -> "SummaryWriter | None":
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and trainer.is_global_zero else None


def _learning_rate(module: ProSparModule, stage: Stage) -> float:
    optimizer = module.trainer.optimizers[0]
    if isinstance(optimizer, StageOptimizer):
        return module.options.learning_rate_scale * stage.rate_at(module.global_step - 1)
    return optimizer.param_groups[0]["lr"]
