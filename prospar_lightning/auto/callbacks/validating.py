"""`ValidateByStep`, the callback that decides when `prospar fit` validates, unless the user has said when."""

import sys
from typing import Any

from lightning.pytorch import Callback, Trainer

from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.training.intervals import steps_between_checks


class ValidateByStep(Callback):
    """A callback that validates a few times in each round of training, and when the run ends.

    It counts steps, since an epoch may be one step or a million. The Trainer must count its validation
    interval in batches.
    """

    def __init__(self) -> None:
        self.validated_at = 0

    def on_train_batch_start(self, trainer: Trainer, module: ProSparModule, *_: Any) -> None:
        """Tell the Trainer whether to validate after this step.

        That is decided step by step, since a time limit can change the length of the run as it goes.
        """
        done = trainer.global_step + 1
        due = done - self.validated_at >= steps_between_checks(module.schedule.stop)
        due |= done >= trainer.estimated_stepping_batches
        trainer.val_check_batch = trainer.accumulate_grad_batches if due else sys.maxsize

    def on_validation_end(self, trainer: Trainer, module: ProSparModule) -> None:
        self.validated_at = trainer.global_step
