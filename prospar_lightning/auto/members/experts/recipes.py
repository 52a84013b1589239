"""The named presets (recipes) for ProSpar-GP, and the rules that size them for a table.

`kinds.py` reads `RECIPES`, and `auto/options.py` reads `SETTINGS`. docs/model.md has a table of the recipes.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from prospar_lightning.auto.members.recipe import SHORT_RUN_ROWS, Recipe, Sizing
from prospar_lightning.gp.names import ARCHITECTURE, GROUPS
from prospar_lightning.optim.schedules import Stage

# The recipes' numbers of experts are for this many rows. A larger table gets more.
REFERENCE_ROWS = 50_000
# The options by which a user shapes the experts.
SETTINGS = [
    name
    for name in ARCHITECTURE
    if name not in ("num_inputs", "hyperparameter_precision", "inducing_precision", "learn_routes")
]
SETTINGS += ["learning_rate", "expert_dropout"]
# With fewer experts than this for each that a row uses, scoring them all is as quick as learning routes.
EXPERTS_PER_ACTIVE_TO_LEARN = 4
# Beyond this many rows, a network's `growth` rises with the rows.
NETWORK_ROWS = 100_000
# It rises as this power of the rows.
ROWS_POWER = 0.8
# A network's batch size goes with this power of its `growth`. This power and the next three are those that
# lowered the error most.
BATCH_POWER = 0.65
# Its width goes with this power. A row's cost goes with the width to the power 1.5.
WIDTH_POWER = 0.17
# Its number of steps goes with this power.
STEPS_POWER = 0.1
# Its learning rate goes with this power.
RATE_POWER = -0.6
# From this many rows, wider networks do better than one more network.
WIDE_NETWORK_ROWS = 300_000
# A network's peak learning rate, at a `growth` of 1.
NETWORK_RATE = 0.02
# No growth lowers that rate below this.
LEAST_NETWORK_RATE = 0.003
# A network's learning rate falls over this share of its steps.
NETWORK_DECAY_SHARE = 0.8
# Experts on a network have little left to learn, so they train for only this share of the network's steps.
EXPERTS_AFTER_NETWORK = 0.15
# For one target, they train for at least this many steps.
FEWEST_AFTER_NETWORK = 60
# A warm start trains a network at this share of the usual rate.
WARM_NETWORK_SHARE = 0.5
# The experts' least learning rate in model selection. At a lower one, a short run would hardly start.
MIN_SHORT_RUN_RATE = 0.04
# The experts' highest default learning rate in a warm start. At a higher one, they would forget.
MAX_WARM_RATE = 0.05


@dataclass(frozen=True, kw_only=True)
class ExpertsRecipe(Recipe):
    """The size and the training settings of a product of sparse GP experts, and of its mean function.

    The fields up to `learn_routes` are arguments of `ProSparGP`.
    """

    kind = "experts"

    num_experts: int = 128
    num_inducing: int = 25
    active_experts: int = 16
    shortlist: int | None = None
    kernel: str = "rbf"
    linear_map: bool = True
    local_noise: bool = True
    hyperparameter_precision: float = 16.0
    inducing_precision: float = 10.0
    learn_routes: bool = False  # set by `sized`
    expert_dropout: float = 0.0  # the chance that an expert is left out in a training step
    reach: float = 1.0  # starting length-scales, in cluster diameters
    trend: bool = True  # whether a linear mean is fitted
    dense: bool = False  # Every row uses every expert, so more rows do not bring more experts.
    coarse_mean: bool = False  # whether to add a `CoarseMean` if the inputs have holes
    network: bool = False  # whether the mean function is a `Network`
    knots: int = 0  # the most pieces in the network's spline for each input
    heads: int = 3  # the number of networks that train side by side
    width: int = 64  # the width of their layers

    @classmethod
    def of(cls, architecture: Mapping[str, Any]) -> Self:
        sizes = {name: value for name, value in architecture["experts"].items() if name != "num_inputs"}
        return cls(**sizes, network=bool(architecture["network"]))

    @property
    def shared(self) -> bool:
        return self.network

    @property
    def settings_priority(self) -> int:
        """The rank that decides which candidate models get the user's options, such as `num_experts`.

        The highest rank gets them. It is 2 for experts alone, and 1 for experts on top of a neural network.
        """
        return 1 if self.network else 2

    def grown(self, sizing: Sizing) -> Self:
        by_rows = max(1, sizing.rows / NETWORK_ROWS) ** ROWS_POWER if self.network else 1
        return replace(self, growth=sizing.effort * by_rows)

    def sized(self, sizing: Sizing) -> Self:
        """Return a copy of these settings with the numbers of experts and other sizes set for the table.

        Any options that the user gave, in `sizing.given`, override those sizes.
        """
        rows, _, partitions, given, effort, _ = sizing
        recipe = self.grown(sizing)
        by_rows = 1 if self.dense else max(1, rows / REFERENCE_ROWS)
        wanted = self.num_experts * math.sqrt(effort * by_rows)
        affordable = max(1, min(rows // 20, 6), round(1.5 * rows / self.num_inducing))
        sizes: dict[str, Any] = {
            "num_experts": max(partitions, min(round(wanted), affordable)),
            "num_inducing": min(self.num_inducing, rows),
            "knots": min(self.knots, max(4, rows // 40)),
        }
        if self.network:
            sizes["heads"] = self.heads - 1 if rows >= WIDE_NETWORK_ROWS else self.heads
            sizes["width"] = 8 * round(self.width * max(1, recipe.growth) ** WIDTH_POWER / 8)
        recipe = replace(recipe, **{**sizes, **given})
        if self.dense and "active_experts" not in given:
            recipe = replace(recipe, active_experts=max(recipe.active_experts, recipe.num_experts))
        # A shortlist that the user made long enough for all experts asks for exact routing.
        fewest = max(EXPERTS_PER_ACTIVE_TO_LEARN * recipe.active_experts, given.get("shortlist", 0))
        recipe = replace(recipe, learn_routes=recipe.num_experts > fewest)
        if "shortlist" not in given and (recipe.shortlist or 0) < 2 * recipe.active_experts:
            return replace(recipe, shortlist=None)
        return recipe

    def experts(self) -> dict[str, Any]:
        """Return the arguments of `ProSparGP`, except the number of inputs."""
        return {name: getattr(self, name) for name in ARCHITECTURE if name != "num_inputs"}

    def network_sizes(self, outputs: int) -> dict[str, int] | None:
        """Return the arguments of `Network` for the neural mean function, or None if there is none."""
        width = self.width if outputs == 1 else self.width * 3 // 2
        sizes = {"heads": self.heads, "width": width, "depth": 6, "knots": self.knots, "outputs": outputs}
        return sizes if self.network else None

    def for_short_run(self, sizing: Sizing, share: float) -> Self:
        """Return the settings for a short run, by which model selection compares the candidate models.

        `share` is this run's number of steps as a fraction of that of the longest short run. A short run has
        one network in place of an ensemble, and no more experts than its rows can train.
        """
        sizing = sizing._replace(rows=min(sizing.rows, SHORT_RUN_ROWS), effort=1.0)
        recipe = self.sized(sizing)
        default = self.sized(sizing._replace(given={}))
        return replace(
            recipe,
            num_experts=min(recipe.num_experts, default.num_experts),
            learning_rate=max(recipe.learning_rate, MIN_SHORT_RUN_RATE),
            heads=1 if self.network else recipe.heads,
            short_run_steps=max(1, round(share * self.short_run_steps)),
        )

    def batch_size(self, rows: int) -> int:
        """Return the batch size, which rises with `growth`, the factor on the work of training.

        Without a network, it also rises with the total number of inducing points.
        """
        if self.network:
            return 64 * round(4 * max(1, self.growth) ** BATCH_POWER)
        # Each expert must see enough rows a step to pay for its factorisation.
        points = self.num_experts * self.num_inducing / math.sqrt(self.growth)
        return 64 * math.ceil(16 * math.sqrt(self.growth)) * 2 ** int(math.log2(max(1, points / 7000)))

    def steps(self, rows: int) -> float:
        if self.network:
            return self.base_steps(min(rows, NETWORK_ROWS)) * min(self.growth, self.growth**STEPS_POWER)
        return self.base_steps(rows) * math.sqrt(self.growth)

    def stages(self, names: list[str], steps: int, fresh: bool) -> Iterator[Stage]:
        """Yield the schedule for one run of training, as ranges of steps with learning rates.

        `names` are those of the models that train together, one for each target, and `fresh` says whether
        they are still untrained. Without a neural mean function, each model's experts train for `steps`
        steps. With one, the shared network takes those steps, and new experts then train briefly on top of
        it.
        """
        start = 0
        if self.network:
            rate = max(LEAST_NETWORK_RATE, NETWORK_RATE * max(1, self.growth) ** RATE_POWER)
            yield Stage(
                names[0],
                "network",
                0,
                steps,
                rate if fresh else WARM_NETWORK_SHARE * rate,
                fresh=fresh,
                shared=True,
                decay_share=NETWORK_DECAY_SHARE,
            )
            start = steps
            steps = round(max(FEWEST_AFTER_NETWORK, EXPERTS_AFTER_NETWORK * steps) / math.sqrt(len(names)))
        for name in names:
            yield Stage(name, "experts", start, start + steps, self.learning_rate, self.expert_dropout)

    def continued(self, architecture: Mapping[str, Any], given: Mapping[str, Any]) -> Self:
        """Return the settings for training a saved model further, in a warm start.

        The sizes are those in the checkpoint's `architecture`. The learning rate is low, unless the user's
        options, `given`, set another.
        """
        return replace(
            self.of(architecture),
            learning_rate=given.get("learning_rate", min(MAX_WARM_RATE, self.learning_rate)),
            expert_dropout=given.get("expert_dropout", self.expert_dropout),
        )


# The base of the recipes with a network.
_DEEP = ExpertsRecipe(
    network=True,
    short_run_steps=400,
    num_experts=GROUPS,
    num_inducing=16,
    active_experts=8,
    kernel="matern32",
    linear_map=False,
    inducing_precision=1.0,
    learning_rate=0.04,
)
# The base of the recipes with only a few wide experts.
_FEW = ExpertsRecipe(linear_map=False, learning_rate=0.08, reach=2.0, length=0.3)
# The recipes by name. The comment above each says which surfaces it suits.
RECIPES = {
    # One structure that repeats across the inputs, which a network learns for all experts.
    "deep": _DEEP,
    # The same, where each input acts through a detailed curve of its own.
    "curved": replace(_DEEP, knots=256),
    # On smooth surfaces experts grow wide and overlap, so the next three have a long shortlist.
    # Smooth, with features in any direction. Wide experts learn the trend first, then specialise.
    "turned": ExpertsRecipe(shortlist=128, reach=3.0, learning_rate=0.12),
    # Smooth, with features along the axes, which a linear map would only blur.
    "axes": ExpertsRecipe(shortlist=128, linear_map=False),
    # Plateaus and steps, where one bold expert can be badly wrong. With some experts dropped in each
    # step, several learn each place and average out.
    "stepped": ExpertsRecipe(
        num_experts=200, shortlist=128, local_noise=False, learning_rate=0.06, expert_dropout=0.05, length=0.7
    ),
    # Detail at every scale.
    "rough": ExpertsRecipe(
        num_experts=800,
        num_inducing=16,
        kernel="matern32",
        hyperparameter_precision=100.0,
        coarse_mean=True,
        inducing_precision=0.0,
        learning_rate=0.04,
        length=0.4,
    ),
    # Rough and noisy, or with gaps.
    "grainy": ExpertsRecipe(
        num_experts=800,
        num_inducing=16,
        active_experts=32,
        shortlist=128,
        kernel="matern12",
        hyperparameter_precision=30.0,
        coarse_mean=True,
        inducing_precision=0.0,
        learning_rate=0.02,
        expert_dropout=0.15,
        length=0.25,
    ),
    # A simple surface under much noise, which more experts would overfit.
    "simple": replace(_FEW, num_experts=8, num_inducing=20, expert_dropout=0.4),
    # A stationary surface. One expert is an ordinary sparse GP.
    "single": replace(_FEW, num_experts=1, num_inducing=40),
    # The next two are for labels, counts and heavy-tailed noise, where each row says little. More experts
    # would overfit: on a smooth surface of 20,000 labels, `turned` had twice the error of `broad`.
    "broad": replace(_FEW, num_experts=1, num_inducing=128, inducing_precision=1.0, length=0.15),
    "few": ExpertsRecipe(
        num_experts=16,
        num_inducing=32,
        kernel="matern32",
        hyperparameter_precision=30.0,
        reach=2.0,
        learning_rate=0.08,
        length=0.15,
    ),
    # On a small table, a low rate keeps the length-scales from overfitting the labels. On
    # scikit-learn's breast cancer table, that lowered the log loss from 0.18 to 0.12.
    "gentle": replace(
        _FEW,
        num_experts=1,
        num_inducing=128,
        inducing_precision=30.0,
        reach=3.0,
        learning_rate=0.02,
        length=0.15,
    ),
    # Li and Mak's model, with nothing added.
    "paper": ExpertsRecipe(
        num_experts=200,
        active_experts=200,
        dense=True,
        linear_map=False,
        local_noise=False,
        hyperparameter_precision=0.0,
        inducing_precision=0.0,
        trend=False,
    ),
}
