"""Ending each stage with the weights that did best on the held-out rows."""

import logging
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from prospar_lightning.checkpoint.description import BEST_WEIGHTS
from prospar_lightning.checkpoint.schedule import Stage
from prospar_lightning.distributed.experts import own_share, reshaped, whole
from prospar_lightning.gp.grounded import GroundedExperts
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.partition import Partition
from prospar_lightning.planning.rows import SortedRows
from prospar_lightning.training.stepwise import Stepwise, rows_at_hand, steps_between_checks

if TYPE_CHECKING:
    from prospar_lightning.training.module import ProSparModule

log = logging.getLogger(__name__)

# Earlier weights replace the final ones only if enough rows show them to be clearly better.
MIN_ROWS_TO_CHOOSE, CLEARLY_BETTER = 50, 0.99


class Best(NamedTuple):
    error: float
    step: int
    weights: dict[str, Tensor]


@torch.no_grad()
def held_out_errors(member: GroundedExperts, stage: Stage, rows: Observations) -> Iterator[float]:
    """For each output that the stage trains: between the RMSE, which few rows decide, and the mean error."""
    posterior, network = member.posterior(), member.network if stage.part == "network" else None
    for output in range(network.outputs) if network else [member.output]:
        x, y, _ = rows.component(output)
        blocks = x.split(posterior.block_rows(portable=False))
        errors = (
            torch.cat([network(x, output).trend if network else posterior.moments(x).mean for x in blocks])
            - y
        )
        if len(errors):
            yield float((errors.square().mean().sqrt() * errors.abs().mean()).sqrt().nan_to_num(torch.inf))


class KeepBest(Stepwise):
    def __init__(self, enabled: bool) -> None:
        super().__init__()
        self.enabled = enabled
        self.best: dict[str, Best] = {}
        self.partition = Partition()
        self.found: SortedRows | None = None

    @property
    def state_key(self) -> str:
        return BEST_WEIGHTS

    def on_fit_start(self, trainer: Trainer, module: "ProSparModule") -> None:
        self.partition = module.model.partition
        if self.enabled and module.description.schedule.stages:
            found = rows_at_hand(module)
            self.found = found if found.near(released=False).rows >= MIN_ROWS_TO_CHOOSE else None

    def _error(self, module: "ProSparModule", stage: Stage) -> float:
        assert self.found is not None
        released = stage.start >= module.description.schedule.release
        kinds = [self.found.near(released), *([] if released else [self.found.far()])]
        member = module.model.members[stage.member]
        errors = [error for rows in kinds for error in held_out_errors(member, stage, rows.to(module.device))]
        # Rank 0's figure, so that rounding cannot make ranks decide differently.
        return module.trainer.strategy.broadcast(math.prod(errors) ** (1 / max(1, len(errors))))

    def before_step(self, module: "ProSparModule", step: int) -> None:
        for stage in module.description.schedule.stages if self.found else []:
            if step == stage.stop:
                self._end(module, stage)
            elif (
                stage.start < step < stage.stop
                and (step - stage.start) % steps_between_checks(stage.stop - stage.start) == 0
            ):
                error, best = self._error(module, stage), self.best.get(stage.member)
                if error < (best.error if best else math.inf):
                    state = module.model.members[stage.member].state_dict()
                    self.best[stage.member] = Best(
                        error, step, {key: value.clone() for key, value in state.items()}
                    )

    def _end(self, module: "ProSparModule", stage: Stage) -> None:
        best = self.best.pop(stage.member, None)
        if best and best.error < CLEARLY_BETTER * self._error(module, stage):
            module.model.members[stage.member].load_state_dict(best.weights)
            log.info(
                f"Keeping the weights of step {best.step:,} for {stage.member!r}: they did best on "
                "held-out rows."
            )

    def on_train_end(self, trainer: Trainer, module: "ProSparModule") -> None:
        for stage in module.description.schedule.active(trainer.global_step - 1) if self.found else []:
            self._end(module, stage)

    def state_dict(self) -> dict[str, Any]:
        return {
            name: best._replace(weights=reshaped(best.weights, self.partition, whole))._asdict()
            for name, best in self.best.items()
        }

    def on_load_checkpoint(
        self, trainer: Trainer, module: "ProSparModule", checkpoint: dict[str, Any]
    ) -> None:
        self.partition = module.model.partition

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        saved = {name: Best(**best) for name, best in state_dict.items()}
        self.best = {
            name: b._replace(weights=reshaped(b.weights, self.partition, own_share))
            for name, b in saved.items()
        }
