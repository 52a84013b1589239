"""The recipe of the exact GP."""

from dataclasses import dataclass, replace
from typing import Self

from prospar_lightning.auto.members.recipe import Recipe, Sizing

# A larger table gives this many of its rows. Factorising them takes a second, and 130 MB.
MAX_POINTS = 4096
# In trials of the race: a sketch, and a full fit to a thousand points.
SKETCH_WORK, WORK = 0.7, 2.0


@dataclass(frozen=True, kw_only=True)
class ExactRecipe(Recipe):
    kind = "exact"
    stores_rows = True

    trial_steps: int = 0
    sketch: bool = False  # a quick, stationary fit, which shows whether a full one is worth its time

    def sized(self, sizing: Sizing) -> Self:
        return replace(self, start_work=WORK * min(sizing.rows, MAX_POINTS) / 1000)

    def for_trial(self, sizing: Sizing) -> Self:
        if sizing.points <= MAX_POINTS:
            return self.sized(sizing)
        return replace(self, sketch=True, start_work=SKETCH_WORK)


RECIPES = {"exact": ExactRecipe()}
