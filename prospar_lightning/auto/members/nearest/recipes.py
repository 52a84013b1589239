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
# With more inputs than this, it takes twice the neighbours to surround a question.
FEW_INPUTS = 3
# Indexing this many rows takes as long as a trial of the race.
ROWS_PER_TRIAL = 10**7


@dataclass(frozen=True, kw_only=True)
class NearestRecipe(Recipe):
    kind = "nearest"
    stores_rows = True
    takes_any_batch = True
    most_steps = 20_000

    learning_rate: float = 0.08
    length: float = 0.025
    passes: int = 0  # nothing is fitted for each row
    trial_steps: int = 40  # its start has fitted most of what matters

    def grown(self, sizing: Sizing) -> Self:
        return replace(self, growth=_growth(sizing.rows, sizing.effort))

    def sized(self, sizing: Sizing) -> Self:
        return replace(self.grown(sizing), start_work=0.5 + sizing.rows / ROWS_PER_TRIAL)

    def batch_size(self, rows: int) -> int:
        """Every step moves all experts, so it should show each about one row."""
        base = min(4096, 1024 * 2 ** (rows // (1024 * ROWS_PER_EXPERT)).bit_length())
        return 64 * round(base * max(1, self.growth) ** BATCH_POWER / 64)

    def steps(self, rows: int) -> float:
        return self.base_steps(rows) * self.growth / max(1, self.growth) ** BATCH_POWER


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
    experts = points / (ROWS_PER_EXPERT * max(1, inputs**2 / 10))
    most = BASE_EXPERTS * _growth(points, effort) ** BATCH_POWER
    first = min(max(min(experts, most), FEWEST_EXPERTS), points / 8) / points
    return [first ** (1 - level / (levels - 1)) for level in range(levels)]


RECIPES = {"nearest": NearestRecipe()}
