"""What the user watches: the progress bar and TensorBoard."""

import logging
import sys
import time
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from tqdm import tqdm

from prospar_lightning.data.columns import listing
from prospar_lightning.distributed.collectives import gather_from_all
from prospar_lightning.training.figures import new_figure, pixels, predicted_against_observed

log = logging.getLogger(__name__)


class RunProgress(ProgressBar):
    """One bar for the whole run. Lightning's restarts at each epoch, which may be a single step."""

    def __init__(self) -> None:
        super().__init__()
        self.enabled, self.bar = True, tqdm(disable=True)

    def disable(self) -> None:
        self.enabled = False

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        model, schedule = module.gp, module.description.schedule
        log.info(
            f"{model.num_experts:,} experts of {model.num_inducing} points, "
            f"{min(model.active_experts, model.num_experts)} "
            f"per row, {model.kernel} kernel; {schedule.steps:,} steps of {schedule.batch_size:,} rows."
        )
        # In a log file, every redraw is another line.
        interval = 0.2 if sys.stderr.isatty() else 30
        self.bar = tqdm(
            desc="Training",
            total=schedule.steps,
            initial=trainer.global_step,
            unit="step",
            mininterval=interval,
            maxinterval=60,
            disable=not self.enabled,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if "val/rmse" in trainer.callback_metrics:
            self.bar.set_postfix_str(
                f"validation RMSE {trainer.callback_metrics['val/rmse']:.4g}", refresh=False
            )

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()


class TrainingLog(Callback):
    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.since = time.perf_counter(), 0

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        started, batches = self.since = self.since[0], self.since[1] + 1
        step, last = trainer.global_step, trainer.global_step == trainer.max_steps
        if step and (step % module.check_every == 0 or last):
            self._log_experts(trainer, module)
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if not step or not every or step % every and not last:
            return
        about, objective, y_scale = module.description, module.latest, module.gp.scaling.y_scale
        # Per row and in the user's units, from this replica's part of the batch.
        likelihood = objective.log_likelihood.detach() / len(batch) - y_scale.log()
        kl = objective.kl.detach() / about.training_rows
        scalars = {
            "train/elbo": likelihood - kl,
            "train/expected_log_likelihood": likelihood,
            "train/kl": kl,
            "train/noise_std": objective.moments.noise.detach().mean().sqrt() * y_scale,
            "train/learning_rate": trainer.optimizers[0].param_groups[0]["lr"],
            "train/rows_per_second": batches * about.schedule.batch_size / (time.perf_counter() - started),
        }
        for logger in trainer.loggers:
            logger.log_metrics({name: float(value) for name, value in scalars.items()}, step)
        self.since = time.perf_counter(), 0

    def _log_experts(self, trainer: Trainer, module: Any) -> None:
        experts, slots = module.gp.experts, module.latest.slots
        rows = torch.bincount(slots[slots >= 0], minlength=len(experts.ids))
        parts = gather_from_all((experts.ids.cpu(), rows.cpu(), module.gp.lengthscales().cpu()))
        if not (writer := _tensorboard(trainer)):
            return
        ids, rows, lengthscales = map(torch.cat, zip(*parts, strict=True))
        use = torch.zeros(module.gp.num_experts).index_add(0, ids, rows.float())
        # 1 if all experts get as many rows; k / J if every row goes to the same k.
        evenness = torch.special.entr(use / use.sum()).sum().exp() / len(use)
        writer.add_scalar("experts/evenness", evenness, trainer.global_step)
        writer.add_histogram("experts/rows_per_batch", use, trainer.global_step)
        for name, values in zip(module.description.columns.inputs[:32], lengthscales.T, strict=False):
            if values.isfinite().all():
                writer.add_histogram(
                    f"log10_lengthscale/{listing([name])}", values.log10(), trainer.global_step
                )

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if (
            batch_idx == 0
            and len(batch)
            and not trainer.sanity_checking
            and (writer := _tensorboard(trainer))
        ):
            figure = new_figure(4.5, 4.5)
            observed = batch[:, module.gp.num_inputs].cpu().numpy()
            predicted_against_observed(
                figure.subplots(), observed, outputs.mean.cpu().numpy(), module.description.columns.target
            )
            writer.add_image(
                "val/predicted_against_observed", pixels(figure), trainer.global_step, dataformats="HWC"
            )


def _tensorboard(trainer: Trainer) -> Any:
    boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
    return boards[0].experiment if boards and trainer.is_global_zero else None
