"""The candidates of the automatic fit, each with a test for the tables on which it is worth trying."""

from collections.abc import Callable
from typing import NamedTuple

from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.auto.options import ModelOptions

# With fewer distinct rows than this, too few can be held out to weigh members by.
FEW_POINTS = 400
# With fewer than this, only a network may beat an exact GP.
SMALL_TABLE_POINTS = 2500


class Facts(NamedTuple):
    """What decides which candidates are tried for one target."""

    points: int  # about how many distinct inputs have a value for it
    options: ModelOptions
    has_holes: bool = False
    is_coarse_grid: bool = False
    has_exact_rows: bool = False  # The user has given some rows a noise of zero.

    @property
    def is_tiny(self) -> bool:
        return self.points < FEW_POINTS

    def exact_takes(self, points: int) -> bool:
        """Return whether an exact GP is allowed, and the table has no more than so many points."""
        return self.options.may_store_rows and self.points <= points


def _networks_apply(facts: Facts) -> bool:
    """Whoever shapes the experts wants experts alone."""
    return not facts.is_tiny and not facts.options.given


def _many_small_experts_apply(facts: Facts) -> bool:
    """Without stored rows, it takes many small experts to follow detail at every scale."""
    return not facts.is_tiny and not facts.options.may_store_rows


# Where no candidates are compared, the first that applies is taken.
CANDIDATES: dict[str, Callable[[Facts], bool]] = {
    "exact": lambda facts: facts.options.may_store_rows,
    # It may be perfect at a grid's held-out rows, and is step-like between them.
    "nearest": lambda facts: (
        facts.options.may_store_rows and facts.points > MAX_POINTS and not facts.is_coarse_grid
    ),
    "deep": _networks_apply,
    # An exact GP on all the rows already has a curve for each input.
    "curved": lambda facts: _networks_apply(facts) and not facts.exact_takes(MAX_POINTS),
    "turned": lambda facts: not facts.is_tiny and not facts.exact_takes(SMALL_TABLE_POINTS),
    # Its coarse mean bridges holes.
    "rough": lambda facts: (
        _many_small_experts_apply(facts) or (facts.has_holes and facts.points > MAX_POINTS)
    ),
    "grainy": _many_small_experts_apply,
    "single": lambda facts: (
        facts.is_tiny and not facts.options.may_store_rows and "num_experts" not in facts.options.given
    ),
    "simple": lambda facts: facts.is_tiny and not facts.options.may_store_rows,
}
# The same for any other likelihood than the Gaussian, which only experts support. A network is left out,
# since labels cannot calibrate it: its 95% intervals for a probability covered under half of the true values.
OTHER_CANDIDATES: dict[str, Callable[[Facts], bool]] = {
    "few": lambda facts: not facts.is_tiny,
    "broad": lambda facts: not facts.is_tiny and "num_experts" not in facts.options.given,
    "gentle": lambda facts: facts.points <= SMALL_TABLE_POINTS,
    "turned": lambda facts: facts.points > SMALL_TABLE_POINTS,
}


def candidates_for(facts: Facts) -> list[str]:
    if not facts.options.is_gaussian:
        return [name for name, applies in OTHER_CANDIDATES.items() if applies(facts)]
    if facts.has_exact_rows and facts.exact_takes(MAX_POINTS):
        return ["exact"]  # No other member passes through its rows.
    return [name for name, applies in CANDIDATES.items() if applies(facts)]
