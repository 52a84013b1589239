"""The rules that size the model `nearest`, which kriges from nearby rows, and its training.

The model deals its stored rows into *levels*, which are random subsets of rising density. An *expert*, which
is a set of local variogram parameters, sits at each row of the sparsest. `kinds.py` reads `RECIPES`, and
`member.py` asks for the levels' sizes.
"""

from dataclasses import dataclass, replace
from typing import Self

from prospar_lightning.auto.members.recipe import Recipe, Sizing

# An expert's variogram takes this many rows to learn or, if that is more, a tenth as many per pair of inputs.
ROWS_PER_EXPERT = 80
# There are at least this many experts, unless that would be more than one for 8 rows.
FEWEST_EXPERTS = 64
# Once a table has the rows for this many experts, the recipe's `growth` rises with the rows.
BASE_EXPERTS = 16_000
# It rises as only this power of the rows, because the closer neighbours do the rest.
ROWS_POWER = 0.45
# The experts and the batch grow as this power of `growth`. The steps take what is left of it.
BATCH_POWER = 0.75
# The number of steps at a `growth` of 1. No parameter belongs to a single row, so these few are enough.
BASE_STEPS = 300
# With more inputs than this, it takes twice the neighbours to surround a query point.
FEW_INPUTS = 3


@dataclass(frozen=True, kw_only=True)
class NearestRecipe(Recipe):
    """The settings of a `NearestMember`, which kriges from the stored rows nearest to each query point."""

    kind = "nearest"
    stores_rows = True

    learning_rate: float = 0.08
    inputs: int = 1
    passes: int = 0  # No parameter belongs to a single row, so training need not see every row.
    # Model selection does not train it: `NearestMember.start` fits most of what matters, and the error falls
    # with the number of rows stored.
    short_run_steps: int = 0
    sample_share: float | None = None  # the share of the sample that it stores during model selection

    def grown(self, sizing: Sizing) -> Self:
        return replace(self, growth=_growth(sizing.rows, sizing.effort), inputs=sizing.inputs)

    def for_short_run(self, sizing: Sizing, share: float) -> Self:
        return replace(self, sample_share=share)

    def work_over_short_run(self, sizing: Sizing, sampled_share: float) -> float:
        return 1 / sampled_share

    def batch_size(self, rows: int) -> int:
        """Return the batch size for a table of `rows` rows.

        It grows with the number of experts (sets of local variogram parameters), because each step updates
        all of them and should show each about one row.
        """
        base = min(4096, 1024 * 2 ** int(_experts_for(rows, self.inputs) / 1024).bit_length())
        return 64 * round(base * max(1, self.growth) ** BATCH_POWER / 64)

    def steps(self, rows: int) -> float:
        return BASE_STEPS * self.growth / max(1, self.growth) ** BATCH_POWER


def _experts_for(points: int, inputs: int) -> float:
    """Return how many experts (sets of local variogram parameters) `points` distinct rows could train."""
    return points / (ROWS_PER_EXPERT * max(1, inputs**2 / 10))


def _growth(rows: int, effort: float) -> float:
    """Return the factor by which to multiply the work of training, for a table of `rows` rows.

    It is the user's `effort`, and for a very large table it also rises with the rows.
    """
    return effort * max(1, rows / (ROWS_PER_EXPERT * BASE_EXPERTS)) ** ROWS_POWER


def level_sizes(rows: int, inputs: int, holes: bool) -> list[int]:
    """Return how many neighbours of a query point to find in each level of the stored rows, sparsest first.

    The levels are random subsets of the rows, of rising density. Each number includes one last neighbour,
    which only marks the edge of the neighbourhood. There are two levels, or three if the inputs have `holes`
    (large regions without rows) or the rows are so many that the sparsest level cannot grow with them.
    """
    sparse = [6, 6] if holes or rows > 4 * ROWS_PER_EXPERT * BASE_EXPERTS else [7]
    return [*sparse, 16 if inputs <= FEW_INPUTS else 32]


def level_shares(points: int, inputs: int, levels: int, effort: float) -> list[float]:
    """Return the cumulative fractions of the `points` distinct rows that go into each level of the index.

    The levels are random subsets of rising density, so the fractions rise geometrically to 1. The first sets
    the number of experts (sets of local variogram parameters), since one sits at each row of the first level.
    """
    experts = _experts_for(points, inputs)
    most = BASE_EXPERTS * _growth(points, effort) ** BATCH_POWER
    first = min(max(min(experts, most), FEWEST_EXPERTS), points / 8) / points
    return [first ** (1 - level / (levels - 1)) for level in range(levels)]


RECIPES = {"nearest": NearestRecipe()}
