"""`RunProgress`, the one progress display of `prospar fit`, from model selection to the end of training."""

import logging
import sys
import time
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.training.progress import LOG_SECONDS, TERMINAL_SECONDS

log = logging.getLogger(__name__)


class RunProgress(ProgressBar):
    """A progress bar that counts time. Where there is no terminal, it prints a line now and then instead.

    Lightning's own bar counts the steps of an epoch, which model selection does not have.
    """

    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self.bar = tqdm(disable=True)
        self.since = time.monotonic()  # when the fit began
        self.drawn = self.since  # when progress was last shown
        self.score = ""  # the latest validation score, in words

    def disable(self) -> None:
        self.enabled = False

    def setup(self, trainer: Trainer, module: ProSparModule, stage: str) -> None:
        """Have the module report its progress here, and open a bar if there is a terminal."""
        super().setup(trainer, module, stage)
        if self.enabled:
            self.since = module.command_start_time or time.monotonic()
            module.show_progress = self._show
            if sys.stderr.isatty():
                self.bar = tqdm(
                    total=1,
                    bar_format="{percentage:3.0f}% |{bar:20}| {desc}",
                    leave=False,
                    dynamic_ncols=True,
                )

    def _show(self, label: str, left: float | None) -> None:
        """Update the display with the present activity, `label`, and at most how many seconds are `left`.

        Nothing is done if the display was updated a moment ago.
        """
        now = time.monotonic()
        if now - self.drawn < (LOG_SECONDS if self.bar.disable else TERMINAL_SECONDS):
            return
        self.drawn = now
        gone = now - self.since
        rest = "" if left is None else f", up to {tqdm.format_interval(left)} left"
        text = f"{tqdm.format_interval(gone)} gone{rest}. {label}{self.score}"
        if self.bar.disable:
            print(text, file=sys.stderr, flush=True)
        else:
            self.bar.n = self.bar.n if left is None else gone / (gone + left)
            self.bar.set_description_str(text)

    def on_train_start(self, trainer: Trainer, module: ProSparModule) -> None:
        """Log which models are to be blended, and how long they may train."""
        schedule = module.schedule
        for name, member in module.model.members.items():
            log.info(f"The model's part {name!r}: {member.summary()}.")
        if schedule.stages:
            log.info(f"Training for up to {schedule.most_steps:,} steps of {schedule.batch_size:,} rows.")

    def on_validation_end(self, trainer: Trainer, module: ProSparModule) -> None:
        if "val/rmse" in trainer.callback_metrics:
            self.score = f", validation RMSE {trainer.callback_metrics['val/rmse']:.4g}"
        elif "val/log_loss" in trainer.callback_metrics:
            self.score = f", validation log loss {trainer.callback_metrics['val/log_loss']:.4g}"

    def teardown(self, *_: Any, **__: Any) -> None:
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()
