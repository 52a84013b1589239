"""The settings (`Recipe`) of the exact GP, and the limit on its size. `kinds.py` reads `RECIPES`."""

from dataclasses import dataclass, replace
from typing import Self

from prospar_lightning.auto.members.recipe import Recipe, Sizing

# An exact GP takes at most this many distinct rows. Factorising them takes a second, and 130 MB.
MAX_POINTS = 4096
# On a larger table, its last short run in model selection uses this many rows.
SKETCH_POINTS = 2048


@dataclass(frozen=True, kw_only=True)
class ExactRecipe(Recipe):
    """The settings of an exact GP, which is fitted when it is created and takes no training steps."""

    kind = "exact"
    stores_rows = True
    trained = False

    short_run_steps: int = 0
    # If this is not 0, the member is only a *sketch*: a quick, stationary fit to this many points, which
    # shows whether a full fit is worthwhile.
    sketch_points: int = 0

    def for_short_run(self, sizing: Sizing, share: float) -> Self:
        """Return the settings with which model selection tries the exact GP.

        A table of up to `MAX_POINTS` distinct rows gets the full fit. A larger one gets a quick, stationary
        fit to a subset, whose size is the fraction `share` of `SKETCH_POINTS`.
        """
        if sizing.points <= MAX_POINTS:
            return self
        return replace(self, sketch_points=round(share * SKETCH_POINTS))

    def work_over_short_run(self, sizing: Sizing, sampled_share: float) -> float:
        return 1.0 if sizing.points <= MAX_POINTS else MAX_POINTS / SKETCH_POINTS


RECIPES = {"exact": ExactRecipe()}
