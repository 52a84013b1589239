"""The candidate models of the automatic fit, each with a test for the tables on which it is worth trying.

A candidate is named by its recipe, which is a kind of model with its settings, such as `exact` or `deep`.
`comparison.py` calls `candidates_for`, and compares those that it returns.
"""

from collections.abc import Callable
from typing import NamedTuple

from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.auto.options import ModelOptions

# With fewer distinct rows than this, too few can be held out to weigh members by.
FEW_POINTS = 400
# With fewer distinct rows than this, only a network may beat an exact GP.
SMALL_TABLE_POINTS = 2500


class TableFacts(NamedTuple):
    """The facts about a table and the options that decide which kinds of model are tried for one target."""

    points: int  # about how many distinct inputs have a value for the target
    options: ModelOptions
    has_holes: bool = False  # whether the inputs have large empty regions among the rows
    is_coarse_grid: bool = False  # whether the rows lie on a grid with few values along its inputs
    has_exact_rows: bool = False  # whether the user has given some rows a noise of zero

    @property
    def is_tiny(self) -> bool:
        return self.points < FEW_POINTS

    def exact_takes(self, points: int) -> bool:
        """Return whether an exact GP is allowed, and the table has at most `points` distinct inputs."""
        return self.options.may_store_rows and self.points <= points


def _networks_apply(facts: TableFacts) -> bool:
    """Return whether to try the models that put GP experts on top of a neural network.

    They are not tried on a tiny table, nor if the user has set an option of the experts, since that asks for
    experts alone.
    """
    return not facts.is_tiny and not facts.options.given


def _many_small_experts_apply(facts: TableFacts) -> bool:
    """Return whether to try the models that are products of many small GP experts.

    They stand in for local kriging (`nearest`) where the model may not store training rows, since it then
    takes many small experts to follow detail at every scale.
    """
    return not facts.is_tiny and not facts.options.may_store_rows


# These are the candidates under Gaussian noise, each with the test of whether it applies. Where there is no
# room to compare them and none is preferred, the first that applies is taken.
CANDIDATES: dict[str, Callable[[TableFacts], bool]] = {
    "exact": lambda facts: facts.options.may_store_rows,
    # On a coarse grid, `nearest` may be perfect at the held-out rows and yet step-like between them.
    "nearest": lambda facts: (
        facts.options.may_store_rows and facts.points > MAX_POINTS and not facts.is_coarse_grid
    ),
    "deep": _networks_apply,
    # An exact GP on all the rows already has a curve for each input.
    "curved": lambda facts: _networks_apply(facts) and not facts.exact_takes(MAX_POINTS),
    "turned": lambda facts: not facts.is_tiny and not facts.exact_takes(SMALL_TABLE_POINTS),
    # `rough` has a coarse mean function, which bridges holes.
    "rough": lambda facts: (
        _many_small_experts_apply(facts) or (facts.has_holes and facts.points > MAX_POINTS)
    ),
    "grainy": _many_small_experts_apply,
    "single": lambda facts: (
        facts.is_tiny and not facts.options.may_store_rows and "num_experts" not in facts.options.given
    ),
    "simple": lambda facts: facts.is_tiny and not facts.options.may_store_rows,
}
# These are the candidates under any other likelihood, which only experts support. Networks are left out,
# since labels cannot calibrate them: their 95% intervals for a probability covered under half of the true
# values.
OTHER_CANDIDATES: dict[str, Callable[[TableFacts], bool]] = {
    "few": lambda facts: not facts.is_tiny,
    "broad": lambda facts: not facts.is_tiny and "num_experts" not in facts.options.given,
    "gentle": lambda facts: facts.points <= SMALL_TABLE_POINTS,
    "turned": lambda facts: facts.points > SMALL_TABLE_POINTS,
}


def candidates_for(facts: TableFacts) -> list[str]:
    """Return the names of the models, such as "exact" or "deep", that are worth trying on a target."""
    if not facts.options.is_gaussian:
        return [name for name, applies in OTHER_CANDIDATES.items() if applies(facts)]
    if facts.has_exact_rows and facts.exact_takes(MAX_POINTS):
        return ["exact"]  # No other model passes exactly through the rows that have no noise.
    return [name for name, applies in CANDIDATES.items() if applies(facts)]
