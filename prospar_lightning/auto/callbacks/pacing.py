"""Running the schedule: the trainer's limits, the learning rates, and restarting parts at their stages."""

import sys
from typing import TYPE_CHECKING

from lightning.pytorch import Trainer
from torch import Tensor

from prospar_lightning.auto.callbacks.stepwise import Stepwise, rows_at_hand
from prospar_lightning.auto.steps import StageOptimizer
from prospar_lightning.training.intervals import steps_between_checks

if TYPE_CHECKING:
    from prospar_lightning.auto.module import ProSparModule


def restart_late_part(module: "ProSparModule", name: str, released: bool) -> None:
    """Rank 0 does it, and sends the member's whole state, so that all ranks hold the same to the bit."""
    member = module.model.members[name]
    state: dict[str, Tensor] = {}
    if module.trainer.is_global_zero:
        state = member.restarted(rows_at_hand(module).learned(released), module.data.seed)
    member.load_state_dict(module.trainer.strategy.broadcast(state))


def set_limits(trainer: Trainer, module: "ProSparModule") -> None:
    schedule = module.description.schedule
    trainer.fit_loop.epoch_loop.max_steps, trainer.fit_loop.max_epochs = schedule.steps, -1
    module.data.groups_join_step = schedule.release


class Pace(Stepwise):
    def __init__(self) -> None:
        super().__init__()
        self.validated_at: int | None = None  # None if the user says when

    def on_fit_start(self, trainer: Trainer, module: "ProSparModule") -> None:
        set_limits(trainer, module)
        if module.data.training_data().val is None:
            trainer.limit_val_batches = 0
        elif trainer.val_check_interval == 1.0 and trainer.check_val_every_n_epoch == 1:
            # An epoch may be one step or a million, so by default count steps.
            trainer.check_val_every_n_epoch, trainer.val_check_interval, self.validated_at = None, 1, 0

    def _pace_validation(self, trainer: Trainer, done: int, steps: int) -> None:
        """Decided step by step, since a time limit moves the end."""
        if self.validated_at is not None:
            due = done == steps or done - self.validated_at >= steps_between_checks(steps)
            trainer.val_check_batch = trainer.accumulate_grad_batches if due else sys.maxsize
            self.validated_at = done if due else self.validated_at

    def before_step(self, module: "ProSparModule", step: int) -> None:
        schedule = module.description.schedule
        self._pace_validation(module.trainer, step + 1, schedule.steps)
        for stage in schedule.stages:
            if stage.start == step and stage.part == module.model.members[stage.member].late_part:
                restart_late_part(module, stage.member, step >= schedule.release)
        for optimizer in module.trainer.optimizers:
            if isinstance(optimizer, StageOptimizer):
                optimizer.pace(schedule, step)
