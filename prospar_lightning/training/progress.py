"""A progress display that counts optimiser steps, for a run of `ElboModule` from the command line."""

import sys
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from prospar_lightning.training.intervals import LOOK_EVERY_STEPS

# The seconds between two redraws in a terminal.
TERMINAL_SECONDS = 0.2
# The seconds between two redraws in a log file, where every redraw is another line.
LOG_SECONDS = 30


class StepProgress(ProgressBar):
    """Shows one progress bar for the whole run.

    Lightning's own bar starts anew with each epoch, and an epoch may be a single step.
    """

    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.bar = tqdm(disable=True)

    def disable(self) -> None:
        self.enabled = False

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Create the bar, which begins at the current step if the run was resumed."""
        steps = trainer.estimated_stepping_batches
        interval = TERMINAL_SECONDS if sys.stderr.isatty() else LOG_SECONDS
        self.bar = tqdm(
            total=steps if 0 < steps < float("inf") else None,
            initial=trainer.global_step,
            unit="step",
            disable=not self.enabled,
            leave=False,
            delay=interval,
            mininterval=interval,
            maxinterval=interval,
        )

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any, **__: Any) -> None:
        """Advance the bar every few steps, and show the latest ELBO and validation error beside it."""
        if self.enabled and trainer.global_step % LOOK_EVERY_STEPS == 0:
            shown = {
                name: trainer.callback_metrics.get(name)
                for name in ("train/elbo", "val/rmse", "val/log_loss")
            }
            values = {name: float(value) for name, value in shown.items() if value is not None}
            self.bar.set_postfix(values, refresh=False)
            self.bar.update(trainer.global_step - self.bar.n)

    def teardown(self, *_: Any, **__: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()
