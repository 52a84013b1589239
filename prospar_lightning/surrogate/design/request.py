"""The checked arguments of `Surrogate.suggest` and `prospar suggest`, as a `Request` for `search.py`.

`prospar report` also uses `goal_signs`, for the goals of its Pareto front.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from prospar_lightning.errors import ProSparError, require_one_of
from prospar_lightning.io.columns import Columns, listing, matches, split_names
from prospar_lightning.surrogate.design.constraints import Constraint, parse_constraints

# For each goal, the sign that turns the target into an objective to minimise. 0 means that there is none.
GOALS = {"accuracy": 0, "minimize": 1, "maximize": -1}
# The most runs that can be asked for at once.
MAX_COUNT = 2000
# The most targets that can be optimised together.
MAX_OBJECTIVES = 6

Goal = str | Sequence[str]
Target = str | Sequence[str] | Mapping[str, str] | None


@dataclass(frozen=True)
class Request:
    """What the user asks of the suggested simulator runs: how many, with what goal, and which constraints."""

    count: int
    signs: dict[int, int]  # by the position of each target that has a goal, that goal's entry in `GOALS`
    constraints: list[Constraint]
    pending: np.ndarray  # (n, d), the runs that are under way
    failed: np.ndarray  # (n, d), the runs that gave no result

    def __post_init__(self) -> None:
        if not isinstance(self.count, int | np.integer) or not 1 <= self.count <= MAX_COUNT:
            raise ProSparError(f"count is {self.count}; ask for 1 to {MAX_COUNT:,} runs at a time.")

    @classmethod
    def of(
        cls,
        columns: Columns,
        count: int,
        goal: Goal,
        target: Target,
        text: str | Sequence[str] | None,
        pending: np.ndarray,
        failed: np.ndarray,
    ) -> "Request":
        """Check the user's arguments to `suggest`, which proposes the next simulator runs, and collect them.

        `goal` is "accuracy", "minimize" or "maximize", and `target` says which targets it applies to. `text`
        holds the constraints. `pending` and `failed` (n, d) are the inputs of the runs that are under way,
        and of those that gave no result.
        """
        constraints = parse_constraints(text, columns)
        return cls(count, goal_signs(goal, target, columns, constraints), constraints, pending, failed)

    @property
    def for_accuracy(self) -> bool:
        """Whether the goal is to reduce the model's error, rather than to find an optimum."""
        return not any(self.signs.values())

    @property
    def limits(self) -> list[Constraint]:
        """The constraints that involve a target."""
        return [each for each in self.constraints if each.targets.any()]


def _named_targets(target: Target, targets: list[str]) -> list[str] | None:
    """Return the names of the targets that the user's argument `target` picks, or None if it was not given.

    `target` is one name, several with commas between them, a list or a dict. `targets` are the model's.
    """
    if target is None:
        return None
    if isinstance(target, str):
        # A target's own name may hold a comma.
        return [target] if matches(target, targets) else split_names(target)
    return split_names(list(map(str, target)))


def goal_signs(
    goal: Goal, target: Target, columns: Columns, constraints: Sequence[Constraint] = ()
) -> dict[int, int]:
    """Check the user's `goal` and `target`, and return which targets to minimise, maximise or learn better.

    The result maps each chosen target's position to 1 for "minimize", −1 for "maximize" or 0 for "accuracy".
    A single goal applies to all the targets named. If none is named, all are chosen when the goal is accuracy
    or there is a goal for each. Otherwise the choice is the only target that no constraint involves.
    """
    targets = columns.targets
    given_goals = list(target.values()) if isinstance(target, Mapping) else goal
    goals = split_names(given_goals) or [""]
    for each in goals:
        require_one_of("goal", each, GOALS)
    names = _named_targets(target, targets)
    if names is None:
        free = [name for i, name in enumerate(targets) if not any(each.targets[i] for each in constraints)]
        if goals == ["accuracy"] or len(goals) == len(targets):
            names = targets
        else:
            names = free if len(free) == 1 else []
    found = [matches(name, targets) for name in names]
    if not found or not all(found):
        raise ProSparError(
            f"Name the target to {goals[0].replace('accuracy', 'learn')}, one of: {listing(targets)}."
        )
    if len(goals) not in (1, len(names)) or ("accuracy" in goals and len(set(goals)) > 1):
        raise ProSparError(
            f"The goal is {','.join(goals)}, for {listing(names)}. Give one goal, or minimize or maximize "
            f"for each target."
        )
    if len(names) > MAX_OBJECTIVES and "accuracy" not in goals:
        raise ProSparError(
            f"{len(names)} targets are over the limit of {MAX_OBJECTIVES} objectives. Give some as "
            f"constraints."
        )
    angles = [targets[i] for i, *_ in found if targets[i] in columns.periods]
    if angles and "accuracy" not in goals:
        raise ProSparError(
            f"{angles[0]!r} is an angle, so it has no least or greatest value. Choose another target, or the "
            "goal accuracy."
        )
    return {i: GOALS[goals[k % len(goals)]] for k, (i, *_) in enumerate(found)}
