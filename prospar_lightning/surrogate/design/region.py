"""The runs that can be made: those of a `Space` that meet linear constraints."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr
from scipy.optimize import Bounds, LinearConstraint, milp

from prospar_lightning.errors import ProSparError
from prospar_lightning.surrogate.design.constraints import Constraint
from prospar_lightning.surrogate.space import Space

# A grid of up to so many runs is listed whole.
MOST_LISTED = 100_000
# As shares of a constraint's terms: what counts as rounding, and the margin of a strict inequality.
ROUNDING, STRICT = 1e-13, 1e-5
PROJECTIONS, WALKS = 300, 20
# If rounding to the steps leaves under this share of the places, so many are solved for one by one.
SCARCE, SOLVED = 0.02, 100


class Region:
    """It works in the space's unit cube, where the constraints are rows · unit ≤ totals, or =."""

    def __init__(self, space: Space, constraints: Sequence[Constraint]) -> None:
        self.space, self.width = space, space.high - space.low
        self._require_possible(list(constraints))
        self.constraints = [each for each in constraints if not each.targets.any()]
        rows = np.array([each.inputs for each in self.constraints]).reshape(-1, len(self.width))
        totals = np.array([self._total(each) for each in self.constraints]) - rows @ space.low
        self.equal = np.array([each.equality for each in self.constraints], bool)
        sizes = np.linalg.norm(rows * self.width, axis=1).clip(1e-300)
        self.rows, self.totals = rows * self.width / sizes[:, None], totals / sizes
        self.inverse = np.linalg.pinv(self.rows[self.equal])
        # Equalities are solved for the inputs with the finest steps.
        fineness = 1 / (1e-6 + space.step / self.width.clip(1e-300))
        rank = np.linalg.matrix_rank(self.rows[self.equal]) if self.equal.any() else 0
        self.solved = (
            qr(self.rows[self.equal] * fineness, pivoting=True)[2][:rank] if rank else np.empty(0, int)
        )

    def _total(self, constraint: Constraint) -> float:
        return constraint.total - constraint.strict * STRICT * np.abs(constraint.inputs) @ self.width

    def _nearest(self, constraints: Sequence[Constraint], pull: np.ndarray) -> np.ndarray | None:
        """The run that goes farthest along `pull`, by integer programming. Targets may take any value."""
        space, targets = self.space, len(constraints[0].targets)
        unit = np.where(space.step > 0, space.step, self.width)
        rows = np.array([[*(each.inputs * unit), *each.targets] for each in constraints])
        totals = np.array([self._total(each) - each.inputs @ space.low for each in constraints])
        sizes = np.abs(rows).max(axis=1).clip(np.abs(totals) * 1e-9 + 1e-300)
        lower = np.where([each.equality for each in constraints], totals, -np.inf)
        most = np.round(self.width / unit.clip(1e-300))
        found = milp(
            np.pad(-pull / most.clip(1), (0, targets)),
            integrality=np.pad(space.step > 0, (0, targets)),
            bounds=Bounds(
                np.pad(0 * most, (0, targets), constant_values=-np.inf),
                np.pad(most, (0, targets), constant_values=np.inf),
            ),
            constraints=LinearConstraint(rows / sizes[:, None], lower / sizes, totals / sizes),
            options={"time_limit": 5},
        )
        return None if found.x is None else found.x[: len(most)] / most.clip(1)

    def _require_possible(self, constraints: list[Constraint]) -> None:
        anywhere = np.zeros(len(self.width))
        if not constraints or self._nearest(constraints, anywhere) is not None:
            return
        # Those without which the rest still conflict are not to blame (Chinneck and Dravnieks 1991).
        for each in list(constraints):
            others = [other for other in constraints if other is not each]
            constraints = others if others and self._nearest(others, anywhere) is None else constraints
        named = " together with ".join(dict.fromkeys(repr(each.text) for each in constraints))
        raise ProSparError(
            f"No run within the bounds and their steps satisfies {named}. Change that, or widen the bounds."
        )

    def allows(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.all([np.ones(len(x), bool), *(each.allows(x, ROUNDING) for each in self.constraints)], axis=0)
        )

    def listed(self) -> np.ndarray | None:
        """All its runs, if they are few."""
        values = self.space.values(MOST_LISTED)
        if values is None or math.prod(map(len, values)) > MOST_LISTED:
            return None
        x = self.space.wrapped(np.array(list(itertools.product(*values))))
        return x[self.allows(x)]

    def spread_out(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points of the unit cube, about evenly over the region."""
        unit = self.space.spread_out(count, rng)
        if not self.constraints:
            return unit
        unit = self._projected(unit)
        # From its faces, hit and run (Smith 1984) leads into it.
        unit += 0.3 * (unit.mean(axis=0) - unit)
        faces = np.vstack([self.rows[~self.equal], np.eye(len(self.width)), -np.eye(len(self.width))])
        limits = np.concatenate(
            [self.totals[~self.equal], np.ones_like(self.width), np.zeros_like(self.width)]
        )
        for _ in range(WALKS):
            way = rng.standard_normal(unit.shape)
            way -= way @ self.rows[self.equal].T @ self.inverse.T
            speeds, room = way @ faces.T, (limits - unit @ faces.T).clip(0)
            ahead, behind = (
                np.where(sign * speeds > 1e-12, room / np.abs(speeds).clip(1e-12), 1e3).min(axis=1)
                for sign in (1, -1)
            )
            unit += rng.uniform(-behind, ahead)[:, None] * way
        if len(self.runs(unit)[0]) < SCARCE * count:
            corners = (
                self._nearest(self.constraints, pull)
                for pull in rng.standard_normal((SOLVED, len(self.width)))
            )
            unit = np.vstack([unit, *(corner for corner in corners if corner is not None)])
        return unit

    def _projected(self, unit: np.ndarray) -> np.ndarray:
        """Onto each constraint in turn, which ends within them all (Bregman 1965)."""
        for _ in range(PROJECTIONS):
            before = unit
            for row, total in zip(self.rows[~self.equal], self.totals[~self.equal], strict=True):
                unit = unit - (unit @ row - total + 100 * ROUNDING).clip(0)[:, None] * row
            unit = (unit - (unit @ self.rows[self.equal].T - self.totals[self.equal]) @ self.inverse.T).clip(
                0, 1
            )
            if np.abs(unit - before).max() < ROUNDING:
                break
        return unit

    def runs(self, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The runs nearest to these points, where one is found; and their own points."""
        space = self.space
        if not self.constraints:
            return space.at(unit.clip(0, 1)), unit.clip(0, 1)
        unit = self._projected(unit)
        x, tied = space.at(unit), self.rows.any(axis=0)
        x[:, tied] = space.on_steps(space.low + unit * self.width)[:, tied]
        if len(self.solved):
            equalities = [each for each in self.constraints if each.equality]
            rows, totals = np.array([each.inputs for each in equalities]), [each.total for each in equalities]
            x[:, self.solved] += (totals - x @ rows.T) @ np.linalg.pinv(rows[:, self.solved]).T
            x[:, tied] = space.on_steps(x)[:, tied]
        allowed = self.allows(x)
        return x[allowed], unit[allowed]
