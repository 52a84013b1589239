"""The inputs at which a simulator run may be suggested: those that meet the bounds and linear constraints.

`search.py` draws its pool of possible runs from a `Region`, and the report draws its Pareto front from one.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr
from scipy.optimize import Bounds, LinearConstraint, milp

from prospar_lightning.errors import ProSparError
from prospar_lightning.surrogate.design.constraints import Constraint
from prospar_lightning.surrogate.space import Space

# If the inputs' steps and categories form a grid of at most this many runs, all of them are listed.
MOST_LISTED = 100_000
# A run may miss a constraint by this share of the size of its terms, which is only rounding error.
ROUNDING = 1e-13
# A strict inequality is tightened by this share of the range of its left side.
STRICT = 1e-5
# The most rounds of projecting points onto each constraint in turn.
PROJECTIONS = 300
# The number of hit-and-run steps that spread points over the region.
WALKS = 20
# If under this share of the points still meet the constraints after rounding to the inputs' steps, further
# points are found by integer programming.
SCARCE = 0.02
# The number of those further points. Each takes an integer program of its own.
SOLVED = 100

# The status with which SciPy's `milp` says that it has proved that a program has no solution.
INFEASIBLE = 2


class _Solution(NamedTuple):
    """The outcome of a search for a point that meets some constraints."""

    point: np.ndarray | None  # None if there is no such point, or if none was found in time
    is_impossible: bool  # whether the solver proved that there is no such point


class Region:
    """The inputs that are allowed for a simulator run: those in a box (`Space`) that meet linear constraints.

    It works with points u of the space's unit cube, where the constraints are `rows` · u ≤ `totals`, or = for
    those that `equal` marks. Each of the `rows` (constraints, d) has the length 1. Constraints that involve
    targets are only checked for contradictions, and are otherwise left to `Acquisition`.
    """

    def __init__(self, space: Space, constraints: Sequence[Constraint]) -> None:
        self.space = space
        self.width = space.high - space.low
        self._require_possible(list(constraints))
        self.constraints = [each for each in constraints if not each.targets.any()]
        rows = np.array([each.inputs for each in self.constraints]).reshape(-1, len(self.width))
        totals = np.array([self._total(each) for each in self.constraints]) - rows @ space.low
        self.equal = np.array([each.equality for each in self.constraints], bool)
        sizes = np.linalg.norm(rows * self.width, axis=1).clip(1e-300)
        self.rows = rows * self.width / sizes[:, None]
        self.totals = totals / sizes
        self.inverse = np.linalg.pinv(self.rows[self.equal])
        # Rounding to the steps breaks the equalities, so they are then solved for some of the inputs. A
        # pivoted QR factorisation picks those with the finest steps, and `solved` holds their positions.
        fineness = 1 / (1e-6 + space.step / self.width.clip(1e-300))
        rank = np.linalg.matrix_rank(self.rows[self.equal]) if self.equal.any() else 0
        self.solved = (
            qr(self.rows[self.equal] * fineness, pivoting=True)[2][:rank] if rank else np.empty(0, int)
        )

    def _total(self, constraint: Constraint) -> float:
        """Return the constraint's right side, lowered by a small margin if the inequality is strict."""
        margin = STRICT if constraint.strict else 0.0
        return constraint.total - margin * np.abs(constraint.inputs) @ self.width

    def _farthest_along(self, constraints: Sequence[Constraint], direction: np.ndarray) -> _Solution:
        """Find the point of the unit cube that meets the `constraints` and lies farthest along `direction`.

        The point and the direction are (d,). This is a mixed-integer program, in which an input with steps is
        a whole number of them and a target may take any value. The solver gives up after five seconds.
        """
        space = self.space
        targets = len(constraints[0].targets)
        # Each input's variable counts its steps, or runs from 0 to 1 if the input is continuous.
        unit = np.where(space.step > 0, space.step, self.width)
        rows = np.array([[*(each.inputs * unit), *each.targets] for each in constraints])
        totals = np.array([self._total(each) - each.inputs @ space.low for each in constraints])
        sizes = np.abs(rows).max(axis=1).clip(np.abs(totals) * 1e-9 + 1e-300)
        lower = np.where([each.equality for each in constraints], totals, -np.inf)
        most = np.round(self.width / unit.clip(1e-300))
        found = milp(
            np.pad(-direction / most.clip(1), (0, targets)),
            integrality=np.pad(space.step > 0, (0, targets)),
            bounds=Bounds(
                np.pad(0 * most, (0, targets), constant_values=-np.inf),
                np.pad(most, (0, targets), constant_values=np.inf),
            ),
            constraints=LinearConstraint(rows / sizes[:, None], lower / sizes, totals / sizes),
            options={"time_limit": 5},
        )
        point = None if found.x is None else found.x[: len(most)] / most.clip(1)
        return _Solution(point, is_impossible=found.status == INFEASIBLE)

    def _require_possible(self, constraints: list[Constraint]) -> None:
        """Raise an error if no run meets all the `constraints`. The error names those that conflict."""
        anywhere = np.zeros(len(self.width))
        if not constraints or not self._farthest_along(constraints, anywhere).is_impossible:
            return
        # A constraint is not to blame if the others still conflict without it (Chinneck and Dravnieks 1991).
        for each in list(constraints):
            others = [other for other in constraints if other is not each]
            if others and self._farthest_along(others, anywhere).is_impossible:
                constraints = others
        named = " together with ".join(dict.fromkeys(repr(each.text) for each in constraints))
        raise ProSparError(
            f"No run within the bounds and their steps satisfies {named}. Change that, or widen the bounds."
        )

    def allows(self, x: np.ndarray) -> np.ndarray:
        """Return a mask (n,) of the rows of inputs x (n, d) that meet all the constraints on inputs."""
        return np.asarray(
            np.all([np.ones(len(x), bool), *(each.allows(x, ROUNDING) for each in self.constraints)], axis=0)
        )

    def listed(self) -> np.ndarray | None:
        """Return every allowed combination of the inputs' values, (n, d), for an exhaustive search.

        Returns None if an input is continuous, or if there are over `MOST_LISTED` combinations before the
        constraints are applied.
        """
        values = self.space.values(MOST_LISTED)
        if values is None or math.prod(map(len, values)) > MOST_LISTED:
            return None
        x = self.space.wrapped(np.array(list(itertools.product(*values))))
        return x[self.allows(x)]

    def sample_evenly(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return at least `count` points (n, d) that are spread about evenly over the allowed inputs.

        The points lie in the unit cube, whose sides stand for the inputs' ranges. `runs` turns them into rows
        in the inputs' own units.
        """
        unit = self.space.sample_evenly(count, rng)
        if not self.constraints:
            return unit
        unit = self._projected(unit)
        # Projection leaves many points on the region's faces. They are drawn toward the centre, and then
        # spread by hit-and-run sampling (Smith 1984), which moves each to a random place on a random line.
        unit += 0.3 * (unit.mean(axis=0) - unit)
        faces = np.vstack([self.rows[~self.equal], np.eye(len(self.width)), -np.eye(len(self.width))])
        limits = np.concatenate(
            [self.totals[~self.equal], np.ones_like(self.width), np.zeros_like(self.width)]
        )
        for _ in range(WALKS):
            heading = rng.standard_normal(unit.shape)
            # The line must keep to the equalities.
            heading -= heading @ self.rows[self.equal].T @ self.inverse.T
            speeds = heading @ faces.T
            room = (limits - unit @ faces.T).clip(0)
            ahead, behind = (
                np.where(sign * speeds > 1e-12, room / np.abs(speeds).clip(1e-12), 1e3).min(axis=1)
                for sign in (1, -1)
            )
            unit += rng.uniform(-behind, ahead)[:, None] * heading
        if len(self.runs(unit)[0]) < SCARCE * count:
            corners = (
                self._farthest_along(self.constraints, direction).point
                for direction in rng.standard_normal((SOLVED, len(self.width)))
            )
            unit = np.vstack([unit, *(corner for corner in corners if corner is not None)])
        return unit

    def _projected(self, unit: np.ndarray) -> np.ndarray:
        """Move points `unit` (n, d) into the region, by projecting them onto each constraint in turn.

        Repeated projection converges to a point that meets them all (Bregman 1965).
        """
        for _ in range(PROJECTIONS):
            before = unit
            for row, total in zip(self.rows[~self.equal], self.totals[~self.equal], strict=True):
                unit = unit - (unit @ row - total + 100 * ROUNDING).clip(0)[:, None] * row
            equality_errors = unit @ self.rows[self.equal].T - self.totals[self.equal]
            unit = (unit - equality_errors @ self.inverse.T).clip(0, 1)
            if np.abs(unit - before).max() < ROUNDING:
                break
        return unit

    def runs(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn points `unit` (n, d) of the unit cube into nearby rows of inputs that meet the constraints.

        The cube's sides stand for the inputs' ranges. Returns the rows (k, d), which are possible simulator
        runs, and their points (k, d) in the cube before rounding. An input that takes only regularly spaced
        values is rounded to those, and a point is dropped if that breaks a constraint.
        """
        space = self.space
        if not self.constraints:
            return space.at(unit.clip(0, 1)), unit.clip(0, 1)
        unit = self._projected(unit)
        x = space.at(unit)
        # `Space.at` stretches an input's range by a step, which would move a point off its constraints.
        constrained = self.rows.any(axis=0)
        x[:, constrained] = space.on_steps(space.low + unit * self.width)[:, constrained]
        if len(self.solved):
            equalities = [each for each in self.constraints if each.equality]
            rows = np.array([each.inputs for each in equalities])
            totals = [each.total for each in equalities]
            x[:, self.solved] += (totals - x @ rows.T) @ np.linalg.pinv(rows[:, self.solved]).T
            x[:, constrained] = space.on_steps(x)[:, constrained]
        allowed = self.allows(x)
        return x[allowed], unit[allowed]
