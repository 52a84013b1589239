"""Running the schedule: the trainer's limits, the learning rates, and placing experts on a network."""

from typing import TYPE_CHECKING

from lightning.pytorch import Trainer
from torch import Tensor

from prospar_lightning.distributed.experts import own_share, reshaped
from prospar_lightning.planning.start import experts_for_network
from prospar_lightning.training.stepwise import Stepwise, rows_at_hand, steps_between_checks

if TYPE_CHECKING:
    from prospar_lightning.training.module import ProSparModule


def place_experts(module: "ProSparModule", name: str, released: bool) -> None:
    """Rank 0 places them, and sends its network along, so that all ranks hold the same to the bit."""
    member = module.model.members[name]
    state: dict[str, Tensor] = {}
    if module.trainer.is_global_zero:
        state = experts_for_network(member, rows_at_hand(module).learned(released), module.data.seed)
    member.load_state_dict(reshaped(module.trainer.strategy.broadcast(state), member.gp.partition, own_share))


def set_limits(trainer: Trainer, module: "ProSparModule") -> None:
    schedule = module.description.schedule
    trainer.fit_loop.epoch_loop.max_steps, trainer.fit_loop.max_epochs = schedule.steps, -1
    module.data.release_step = schedule.release


class Pace(Stepwise):
    def on_fit_start(self, trainer: Trainer, module: "ProSparModule") -> None:
        steps = module.description.schedule.steps
        set_limits(trainer, module)
        if module.data.training_data().val is None:
            trainer.limit_val_batches = 0
        elif trainer.val_check_interval == 1.0 and trainer.check_val_every_n_epoch == 1:
            # An epoch may be one step or a million, so by default count steps.
            trainer.check_val_every_n_epoch = None
            trainer.val_check_interval = (
                min(steps, steps_between_checks(steps)) * trainer.accumulate_grad_batches
            )

    def before_step(self, module: "ProSparModule", step: int) -> None:
        schedule = module.description.schedule
        for stage in schedule.stages:
            if stage.start == step and stage.part == "experts" and module.model.members[stage.member].network:
                place_experts(module, stage.member, step >= schedule.release)
        module.optimizer.pace(schedule, step)
