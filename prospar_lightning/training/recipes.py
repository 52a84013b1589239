"""Default settings. No one set suits every surface, so there are a few, and a short race picks one."""

import math
from dataclasses import dataclass, replace
from typing import Any

REFERENCE_ROWS = 50_000  # the size at which the recipes' expert counts apply
MAX_EXPERT_GROWTH = 16


@dataclass(frozen=True)
class Recipe:
    num_experts: int = 128
    num_inducing: int = 25
    active_experts: int = 16
    shortlist: int | None = None
    kernel: str = "rbf"
    linear_map: bool = True
    local_noise: bool = True
    learning_rate: float = 0.1
    expert_dropout: float = 0.0
    reach: float = 1.0  # starting length-scales, in cluster diameters
    pilot: bool = False  # weigh the inputs by a pilot fit before k-means
    effort: float = 1.0  # scales the number of steps
    handicap: float = 1.0  # on its score in a race of close fits, where long runs will pull ahead

    def sized(self, rows: int, given: dict[str, Any]) -> "Recipe":
        """The recipe for this many rows, with the user's settings laid over it."""
        grown = self.num_experts * min(MAX_EXPERT_GROWTH, math.sqrt(max(1, rows / REFERENCE_ROWS)))
        affordable = max(1, min(rows // 20, 6), round(1.5 * rows / self.num_inducing))
        sizes: dict[str, Any] = {
            "num_experts": min(round(grown), affordable),
            "num_inducing": min(self.num_inducing, rows),
        }
        recipe = replace(self, **sizes | given)
        if "shortlist" not in given and (recipe.shortlist or 0) < 2 * recipe.active_experts:
            return replace(recipe, shortlist=None)
        return recipe

    def architecture(self) -> dict[str, Any]:
        names = "num_experts num_inducing active_experts shortlist kernel linear_map local_noise"
        return {name: getattr(self, name) for name in names.split()}


# On smooth surfaces experts grow wide and overlap, which envelopes describe poorly. So those
# recipes have few experts and a shortlist long enough to hold them all.
RECIPES = {
    # Smooth, with features in any direction. Wide experts learn the trend first, then specialise.
    "turned": Recipe(128, shortlist=128, reach=3.0, pilot=True, learning_rate=0.12),
    # Smooth, with features along the axes, which a linear map would only blur.
    "axes": Recipe(128, shortlist=128, linear_map=False),
    # Plateaus and steps, where one bold expert can be badly wrong. With some experts asleep in each
    # step, several learn each place and average out.
    "stepped": Recipe(
        200, shortlist=128, local_noise=False, learning_rate=0.06, expert_dropout=0.05, effort=0.7
    ),
    # Detail at every scale.
    "rough": Recipe(800, 16, kernel="matern32", learning_rate=0.04, effort=0.4, handicap=1.12),
    # Rough and noisy, or with gaps.
    "grainy": Recipe(
        800,
        16,
        32,
        64,
        kernel="matern12",
        learning_rate=0.02,
        expert_dropout=0.15,
        pilot=True,
        effort=0.25,
        handicap=1.18,
    ),
    # A simple surface under much noise, which more experts would learn by heart.
    "simple": Recipe(
        8,
        20,
        linear_map=False,
        pilot=True,
        learning_rate=0.08,
        expert_dropout=0.4,
        reach=2.0,
        effort=0.3,
        handicap=1.15,
    ),
    # A stationary surface. One expert is an ordinary sparse GP, which overfits least of all.
    "single": Recipe(
        1, 40, linear_map=False, pilot=True, learning_rate=0.08, reach=2.0, effort=0.3, handicap=1.15
    ),
}


def default_batch_size(rows: int, num_experts: int) -> int:
    """Grows with the experts, so that each sees enough rows a step to pay for its factorisation."""
    return min(rows, 1024 * 2 ** int(math.log2(max(1, num_experts / 450))), 16_384)


def default_steps(rows: int, batch_size: int, effort: float) -> int:
    """At least one pass over the rows."""
    return max(100 * max(3, round(effort * min(200, 0.27 * math.sqrt(rows)))), rows // batch_size)
