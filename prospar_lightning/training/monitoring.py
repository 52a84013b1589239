"""What TensorBoard shows."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from prospar_lightning.data.batch import Batch
from prospar_lightning.data.columns import listing
from prospar_lightning.distributed.collectives import gather_from_all
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.planning.steps import StageLoss, learning_rate
from prospar_lightning.training.figures import new_figure, pixels, predicted_against_observed
from prospar_lightning.training.stepwise import steps_between_checks

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

    from prospar_lightning.training.module import ProSparModule

MAX_HISTOGRAMS = 32
# A picture takes as long as dozens of steps.
SECONDS_BETWEEN_PICTURES = 30


class TrainingLog(Callback):
    """`train/…` and `experts/…` are the first member's. The others' go under their names."""

    def __init__(self) -> None:
        self.since, self.batches, self.drawn = time.perf_counter(), 0, time.perf_counter()

    def on_train_start(self, trainer: Trainer, module: "ProSparModule") -> None:
        self.since, self.batches = time.perf_counter(), 0

    def on_train_batch_end(
        self, trainer: Trainer, module: "ProSparModule", outputs: object, batch: Batch, batch_idx: int
    ) -> None:
        self.batches += 1
        step, about = trainer.global_step, module.description
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        scalars: dict[str, Any] = {}
        for stage, found in module.latest.items() if step else []:
            prefix = "" if stage.member == about.schedule.stages[0].member else f"{stage.member}/"
            if found.objective and (
                step % steps_between_checks(trainer.max_steps) == 0 or step == stage.stop
            ):
                self._log_experts(module, stage.member, found.objective.slots, prefix)
            if every and (step % every == 0 or step == stage.stop):
                terms = _terms(found, about.training_rows) | {"learning_rate": learning_rate(stage, step - 1)}
                scalars |= {f"{prefix}train/{name}": value for name, value in terms.items()}
        if scalars:
            rows = self.batches * about.schedule.batch_size
            scalars["train/rows_per_second"] = rows / (time.perf_counter() - self.since)
            for logger in trainer.loggers:
                logger.log_metrics({name: float(value) for name, value in scalars.items()}, step)
            self.since, self.batches = time.perf_counter(), 0

    def _log_experts(self, module: "ProSparModule", name: str, slots: Tensor, prefix: str) -> None:
        trainer, member = module.trainer, module.model.members[name]
        gp, step = member.gp, trainer.global_step
        rows = torch.bincount(slots[slots >= 0], minlength=len(gp.experts.ids))
        parts = gather_from_all((gp.experts.ids.cpu(), rows.cpu(), gp.lengthscales().cpu()))
        if not (writer := _tensorboard(trainer)):
            return
        ids, rows, lengthscales = map(torch.cat, zip(*parts, strict=True))
        use = torch.zeros(gp.num_experts).index_add(0, ids, rows.float())
        # 1 if all experts get as many rows; k / J if every row goes to the same k.
        evenness = torch.special.entr(use / use.sum()).sum().exp() / len(use)
        writer.add_scalar(f"{prefix}experts/evenness", evenness, step)
        writer.add_histogram(f"{prefix}experts/rows_per_batch", use, step)
        # On a network, length-scales are along its features, which mean nothing to the user.
        inputs = module.description.columns.inputs
        names = (
            [] if member.network else [inputs[i] for i in member.ground.embedding.numeric[:MAX_HISTOGRAMS]]
        )
        for column, values in zip(names, lengthscales.T, strict=False):
            if values.isfinite().all():
                writer.add_histogram(f"{prefix}log10_lengthscale/{listing([column])}", values.log10(), step)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        module: "ProSparModule",
        outputs: Predictive,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        last = trainer.global_step + (trainer.val_check_batch or 1) > trainer.max_steps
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
            predicted_against_observed(
                figure.subplots(), observed[present], predicted[present], module.description.columns.target
            )
            writer.add_image(
                "val/predicted_against_observed", pixels(figure), trainer.global_step, dataformats="HWC"
            )


def _terms(found: StageLoss, training_rows: int) -> dict[str, Tensor]:
    """Per row and in the user's units, from this replica's part of the batch."""
    objective, unit = found.objective, found.unit
    if objective is None or unit is None:
        return {"network_loss": found.loss.detach()}
    likelihood = objective.log_likelihood.detach() / len(unit) - unit.log().mean()
    kl = objective.kl.detach() / training_rows
    noise = (objective.noise.detach() * unit.square()).mean().sqrt()
    return {"elbo": likelihood - kl, "expected_log_likelihood": likelihood, "kl": kl, "noise_std": noise}


def _tensorboard(trainer: Trainer) -> "SummaryWriter | None":
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and trainer.is_global_zero else None
