"""Ending each stage with the weights that did best on the held-out rows."""

import logging
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from prospar_lightning.auto.callbacks.stepwise import Stepwise, rows_at_hand
from prospar_lightning.checkpoint.format import BEST_WEIGHTS
from prospar_lightning.gp.bulk import SUFFIX
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.partition import whole_state
from prospar_lightning.optim.schedules import Stage
from prospar_lightning.training.intervals import steps_between_checks

if TYPE_CHECKING:
    from prospar_lightning.auto.module import ProSparModule

log = logging.getLogger(__name__)

# Earlier weights replace the final ones only if enough rows show them to be clearly better.
MIN_ROWS_TO_CHOOSE, CLEARLY_BETTER = 50, 0.99


class Best(NamedTuple):
    error: float
    step: int
    weights: dict[str, Tensor]


def _size(errors: Tensor) -> float:
    """Between the RMSE, which few rows decide, and the mean absolute error."""
    return float((errors.square().mean().sqrt() * errors.abs().mean()).sqrt().nan_to_num(torch.inf))


class KeepBest(Stepwise):
    def __init__(self, enabled: bool) -> None:
        super().__init__()
        self.enabled = enabled
        self.best: dict[str, Best] = {}
        self.found: SplitRows | None = None

    @property
    def state_key(self) -> str:
        return BEST_WEIGHTS

    def on_fit_start(self, trainer: Trainer, module: "ProSparModule") -> None:
        if self.enabled and module.description.schedule.stages:
            found = rows_at_hand(module)
            rows = found.held_out(released=False).get("rows")
            # Replicates share their error, so only distinct inputs count.
            places = len(rows.x.unique(dim=0)) if rows else 0
            self.found = found if places >= MIN_ROWS_TO_CHOOSE else None

    @torch.no_grad()
    def _error(self, module: "ProSparModule", stage: Stage) -> float:
        assert self.found is not None
        released = stage.start >= module.description.schedule.release
        member, kinds = module.model.members[stage.member], self.found.held_out(released).values()
        errors = [
            _size(each)
            for rows in kinds
            for each in member.errors(stage, rows.to(module.device))
            if len(each)
        ]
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
                    state = whole_state(module.model.members[stage.member])
                    kept = {key: state[key].to("cpu", copy=True) for key in state if not key.endswith(SUFFIX)}
                    self.best[stage.member] = Best(error, step, kept)

    def _end(self, module: "ProSparModule", stage: Stage) -> None:
        best = self.best.pop(stage.member, None)
        if best and best.error < CLEARLY_BETTER * self._error(module, stage):
            # They come without stored rows.
            module.model.members[stage.member].load_state_dict(best.weights, strict=False)
            log.info(
                f"Keeping the weights of step {best.step:,} for {stage.member!r}: they did best on "
                "held-out rows."
            )

    def on_train_end(self, trainer: Trainer, module: "ProSparModule") -> None:
        for stage in module.description.schedule.active(trainer.global_step - 1) if self.found else []:
            self._end(module, stage)

    def state_dict(self) -> dict[str, Any]:
        return {name: best._asdict() for name, best in self.best.items()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = {name: Best(**best) for name, best in state_dict.items()}
