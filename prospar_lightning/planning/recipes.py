"""The kinds of member that a model can have, each with its settings for a table of a given size."""

import math
from dataclasses import dataclass, replace
from typing import Any

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.names import ARCHITECTURE, GROUPS

REFERENCE_ROWS = 50_000  # the size at which the recipes' expert counts apply
MAX_EXPERT_GROWTH = 16
# The options by which a user shapes the experts.
SETTINGS = [
    name for name in ARCHITECTURE if name not in ("num_inputs", "likeness", "stillness", "learn_routes")
]
SETTINGS += ["learning_rate", "expert_dropout"]
EXACT = "exact"
# With fewer experts than this for each that a row uses, scoring them all is as quick as learning routes.
EXPERTS_PER_ACTIVE_TO_LEARN = 4
# From this many rows, a wider network does better than one more.
WIDE_NETWORK_ROWS = 300_000


@dataclass(frozen=True, kw_only=True)
class Recipe:
    num_experts: int = 128
    num_inducing: int = 25
    active_experts: int = 16
    shortlist: int | None = None
    kernel: str = "rbf"
    linear_map: bool = True
    local_noise: bool = True
    likeness: float = 16.0
    stillness: float = 10.0
    learn_routes: bool = False  # set by `sized`
    learning_rate: float = 0.1
    expert_dropout: float = 0.0
    reach: float = 1.0  # starting length-scales, in cluster diameters
    pilot: bool = False  # weigh the inputs by a pilot fit before k-means
    trend: bool = True
    relief: bool = False  # stand on a broad surface, if the inputs have holes
    effort: float = 1.0  # scales the number of steps
    network: bool = False
    knots: int = 0  # the most pieces in the network's curve for each input

    def sized(self, rows: int, given: dict[str, Any], partitions: int = 1) -> "Recipe":
        """The recipe for this many rows, with the user's settings laid over it."""
        grown = self.num_experts * min(MAX_EXPERT_GROWTH, math.sqrt(max(1, rows / REFERENCE_ROWS)))
        affordable = max(1, min(rows // 20, 6), round(1.5 * rows / self.num_inducing))
        sizes: dict[str, Any] = {
            "num_experts": max(partitions, min(round(grown), affordable)),
            "num_inducing": min(self.num_inducing, rows),
            "knots": min(self.knots, max(4, rows // 40)),
        }
        recipe = replace(self, **sizes | given)
        # A shortlist that the user made long enough for all experts asks for exact routing.
        fewest = max(EXPERTS_PER_ACTIVE_TO_LEARN * recipe.active_experts, given.get("shortlist", 0))
        recipe = replace(recipe, learn_routes=recipe.num_experts > fewest)
        if "shortlist" not in given and (recipe.shortlist or 0) < 2 * recipe.active_experts:
            return replace(recipe, shortlist=None)
        return recipe

    def experts(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ARCHITECTURE if name != "num_inputs"}

    def network_sizes(self, rows: int, outputs: int) -> dict[str, int] | None:
        heads, width = (3, 64) if rows < WIDE_NETWORK_ROWS else (2, 128)
        width = width if outputs == 1 else width * 3 // 2
        return (
            {"heads": heads, "width": width, "depth": 6, "knots": self.knots, "outputs": outputs}
            if self.network
            else None
        )


_DEEP = Recipe(
    network=True,
    num_experts=GROUPS,
    num_inducing=16,
    active_experts=8,
    kernel="matern32",
    linear_map=False,
    stillness=1.0,
    learning_rate=0.04,
)
_FEW = Recipe(linear_map=False, pilot=True, learning_rate=0.08, reach=2.0, effort=0.3)
RECIPES = {
    # One structure that repeats across the inputs, which a network learns for all experts.
    "deep": _DEEP,
    # The same, where each input acts through a detailed curve of its own.
    "curved": replace(_DEEP, knots=256),
    # On smooth surfaces experts grow wide and overlap, so the next three have a long shortlist.
    # Smooth, with features in any direction. Wide experts learn the trend first, then specialise.
    "turned": Recipe(shortlist=128, reach=3.0, pilot=True, learning_rate=0.12),
    # Smooth, with features along the axes, which a linear map would only blur.
    "axes": Recipe(shortlist=128, linear_map=False),
    # Plateaus and steps, where one bold expert can be badly wrong. With some experts asleep in each
    # step, several learn each place and average out.
    "stepped": Recipe(
        num_experts=200, shortlist=128, local_noise=False, learning_rate=0.06, expert_dropout=0.05, effort=0.7
    ),
    # Detail at every scale.
    "rough": Recipe(
        num_experts=800,
        num_inducing=16,
        kernel="matern32",
        likeness=100.0,
        relief=True,
        stillness=0.0,
        learning_rate=0.04,
        effort=0.4,
    ),
    # Rough and noisy, or with gaps.
    "grainy": Recipe(
        num_experts=800,
        num_inducing=16,
        active_experts=32,
        shortlist=128,
        kernel="matern12",
        likeness=30.0,
        relief=True,
        stillness=0.0,
        learning_rate=0.02,
        expert_dropout=0.15,
        pilot=True,
        effort=0.25,
    ),
    # A simple surface under much noise, which more experts would learn by heart.
    "simple": replace(_FEW, num_experts=8, num_inducing=20, expert_dropout=0.4),
    # A stationary surface. One expert is an ordinary sparse GP.
    "single": replace(_FEW, num_experts=1, num_inducing=40),
    # Li and Mak's model, with nothing added.
    "paper": Recipe(
        num_experts=200,
        active_experts=200,
        linear_map=False,
        local_noise=False,
        likeness=0.0,
        stillness=0.0,
        trend=False,
    ),
}


def recipe_names(recipe: str | None) -> list[str]:
    """One name, or several joined by +."""
    names = [] if recipe is None else list(dict.fromkeys(name.strip() for name in recipe.split("+")))
    if not set(names) <= {*RECIPES, EXACT}:
        raise ProSparError(
            f"--model.recipe is {recipe!r}; choose from {', '.join([EXACT, *RECIPES])}, or join "
            "several with +."
        )
    return names
