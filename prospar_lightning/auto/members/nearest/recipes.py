"""The recipe of experts on the nearest rows, and the sizes of its levels."""

from dataclasses import dataclass, replace
from typing import Self

from prospar_lightning.auto.members.recipe import Recipe, Sizing

# An expert's variogram takes this many rows to learn, or a tenth of that for each pair of inputs.
ROWS_PER_EXPERT, FEWEST_EXPERTS = 80, 64
# Beyond the rows of so many experts, the work grows with this power of the rows: the neighbours do the rest.
BASE_EXPERTS, ROWS_POWER = 16_000, 0.45
# The power of that growth by which the experts and the batch grow. The steps take what is left.
BATCH_POWER = 0.75
# Nothing is fitted for each row, so this many steps are enough.
BASE_STEPS = 300
# With more inputs than this, it takes twice the neighbours to surround a question.
FEW_INPUTS = 3


@dataclass(frozen=True, kw_only=True)
class NearestRecipe(Recipe):
    kind = "nearest"
    stores_rows = True

    learning_rate: float = 0.08
    inputs: int = 1
    passes: int = 0  # nothing is fitted for each row
    trial_steps: int = 0  # Its start fits most of what matters, and its error falls with the rows it stores.
    sample_share: float | None = None  # A trial stores only this share of the sample.

    def grown(self, sizing: Sizing) -> Self:
        return replace(self, growth=_growth(sizing.rows, sizing.effort), inputs=sizing.inputs)

    def for_trial(self, sizing: Sizing, share: float) -> Self:
        return replace(self, sample_share=share)

    def work_beyond_trial(self, sizing: Sizing, sampled_share: float) -> float:
        return 1 / sampled_share

    def batch_size(self, rows: int) -> int:
        """Every step moves all experts, so it should show each about one row."""
        base = min(4096, 1024 * 2 ** int(_experts_for(rows, self.inputs) / 1024).bit_length())
        return 64 * round(base * max(1, self.growth) ** BATCH_POWER / 64)

    def steps(self, rows: int) -> float:
        return BASE_STEPS * self.growth / max(1, self.growth) ** BATCH_POWER


def _experts_for(points: int, inputs: int) -> float:
    return points / (ROWS_PER_EXPERT * max(1, inputs**2 / 10))


def _growth(rows: int, effort: float) -> float:
    return effort * max(1, rows / (ROWS_PER_EXPERT * BASE_EXPERTS)) ** ROWS_POWER


def level_sizes(rows: int, inputs: int, holes: bool) -> list[int]:
    """How many rows to find in each level, sparsest first, counting the one that marks its edge.

    A middle level helps in holes, and where the experts cannot keep up with the rows.
    """
    sparse = [6, 6] if holes or rows > 4 * ROWS_PER_EXPERT * BASE_EXPERTS else [7]
    return [*sparse, 16 if inputs <= FEW_INPUTS else 32]


def level_shares(points: int, inputs: int, levels: int, effort: float) -> list[float]:
    """The share of the points in the levels up to each. Experts sit at those of the first."""
    experts = _experts_for(points, inputs)
    most = BASE_EXPERTS * _growth(points, effort) ** BATCH_POWER
    first = min(max(min(experts, most), FEWEST_EXPERTS), points / 8) / points
    return [first ** (1 - level / (levels - 1)) for level in range(levels)]


RECIPES = {"nearest": NearestRecipe()}
