"""The recipe of the exact GP."""

from dataclasses import dataclass, replace
from typing import Self

from prospar_lightning.auto.members.recipe import Recipe, Sizing

# A larger table gives this many of its rows. Factorising them takes a second, and 130 MB.
MAX_POINTS = 4096
# On a larger table, its trial in the race uses this many.
SKETCH_POINTS = 2048


@dataclass(frozen=True, kw_only=True)
class ExactRecipe(Recipe):
    kind = "exact"
    stores_rows = True
    trained = False

    trial_steps: int = 0
    # If set, it is a quick, stationary fit to this many points, which shows whether a full one is worthwhile.
    sketch_points: int = 0

    def for_trial(self, sizing: Sizing, share: float) -> Self:
        return (
            self if sizing.points <= MAX_POINTS else replace(self, sketch_points=round(share * SKETCH_POINTS))
        )

    def work_beyond_trial(self, sizing: Sizing, sampled_share: float) -> float:
        return 1.0 if sizing.points <= MAX_POINTS else MAX_POINTS / SKETCH_POINTS


RECIPES = {"exact": ExactRecipe()}
