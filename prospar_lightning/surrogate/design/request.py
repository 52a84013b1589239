"""What `suggest` is asked for, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from prospar_lightning.errors import ProSparError, require_one_of
from prospar_lightning.io.columns import Columns, listing, matches, split_names
from prospar_lightning.surrogate.design.constraints import Constraint, parse_constraints

GOALS = {"accuracy": 0, "minimize": 1, "maximize": -1}
MAX_COUNT, MAX_OBJECTIVES = 2000, 6

Goal = str | Sequence[str]
Target = str | Sequence[str] | Mapping[str, str] | None


@dataclass(frozen=True)
class Request:
    count: int
    signs: dict[int, int]  # for each target that counts, its entry in `GOALS`
    constraints: list[Constraint]
    pending: np.ndarray  # (n, d), as is the next
    failed: np.ndarray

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
        constraints = parse_constraints(text, columns)
        return cls(count, signs_of(goal, target, columns, constraints), constraints, pending, failed)

    @property
    def for_accuracy(self) -> bool:
        return not any(self.signs.values())

    @property
    def limits(self) -> list[Constraint]:
        """Those on targets."""
        return [each for each in self.constraints if each.targets.any()]


def signs_of(
    goal: Goal, target: Target, columns: Columns, constraints: Sequence[Constraint] = ()
) -> dict[int, int]:
    """One goal serves all the targets named. By default they are all, or the only one that has no limit."""
    targets, goals = (
        columns.targets,
        split_names(list(target.values()) if isinstance(target, Mapping) else goal) or [""],
    )
    for each in goals:
        require_one_of("goal", each, GOALS)
    names = (
        [target]
        if isinstance(target, str) and matches(target, targets)
        else split_names(target if target is None or isinstance(target, str) else list(map(str, target)))
    )
    if names is None:
        free = [name for i, name in enumerate(targets) if not any(each.targets[i] for each in constraints)]
        names = targets if goals == ["accuracy"] or len(goals) == len(targets) else free * (len(free) == 1)
    found = [matches(name, targets) for name in names]
    if not found or not all(found):
        raise ProSparError(
            f"Name the target to {goals[0].replace('accuracy', 'learn')}, one of: {listing(targets)}."
        )
    if len(goals) not in (1, len(names)) or "accuracy" in goals and len(set(goals)) > 1:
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
