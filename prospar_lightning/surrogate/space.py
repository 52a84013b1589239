"""The box of input values over which runs are suggested and Sobol indices are computed.

`Surrogate.space` and `design/search.py` build a `Space` from the training range and the user's bounds.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.description import Description
from prospar_lightning.checkpoint.compat.models import guessed_steps
from prospar_lightning.errors import ProSparError
from prospar_lightning.hashing import round_significant
from prospar_lightning.io.columns import listing, matches
from prospar_lightning.io.tables.dates import to_seconds
from prospar_lightning.surrogate.arrays import as_cells

# The user's bounds, by input name: (low, high), (low, high, step), one value, or a list of categories.
Bounds = Mapping[str, Any]
# A bound that misses a step's value by less than this share of the step is taken to lie on it.
SLACK = 1e-6


@dataclass(frozen=True)
class Space:
    """The values that each of the d inputs may take in a suggested run or in a sensitivity analysis.

    All of an input's values are equally likely.

    A numeric input ranges from `low` to `high`, either continuously or in multiples of its `step` from `low`.
    A categorical input takes one of its `choices`.
    """

    low: np.ndarray  # (d,)
    high: np.ndarray  # (d,)
    step: np.ndarray  # (d,), with 0 for a continuous input
    choices: dict[int, np.ndarray]  # by categorical input, the positions of the categories that it may take
    seams: dict[int, tuple[float, float]]  # by angle, the value at which it wraps round, and its period

    @classmethod
    def of(cls, about: Description, support: Support, bounds: Bounds | None) -> "Space":
        """Return the values that the inputs may take: their training range, or the user's `bounds` if given.

        An input whose training values lie on regular steps keeps those steps, unless the bounds give others.
        `about` describes the trained model. `support` lists the training values of any input that has only a
        few, from which the steps are guessed if the checkpoint does not record them.
        """
        columns = about.columns
        angles = about.transforms.inputs.angles
        ends = np.array([about.input_min, about.input_max])
        levels = dict(zip(support.shape.level_columns, support.levels.numpy(), strict=True))
        low, high, step = np.array([*ends, about.pattern.steps or guessed_steps(columns, ends, levels)])
        choices = {i: np.arange(float(count)) for i, count in enumerate(columns.categories) if count}
        seams = {i: (start, angles[i]) for i, start in about.pattern.seams.items()}
        if bounds is not None and not isinstance(bounds, Mapping):
            raise ProSparError(f"bounds must be a dict such as {{{columns.inputs[0]!r}: (0, 1)}}.")
        for name, given in (bounds or {}).items():
            found = matches(str(name), columns.inputs)
            if not found:
                raise ProSparError(
                    f"The bounds name {name!r}, which is no input. The inputs are: {listing(columns.inputs)}."
                )
            i = found[0]
            values = list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
            if columns.categories[i]:
                choices[i] = _category_positions(name, values, columns.levels[columns.inputs[i]])
            else:
                is_date = columns.inputs[i] in columns.dates
                low[i], high[i], step[i] = _numeric_bounds(name, values, is_date, low[i], step[i])
                seams.pop(i, None)
        return cls(low, high, step, choices, seams)

    def values(self, most: int) -> list[np.ndarray] | None:
        """List all the values of each input. Returns None if one is continuous, or has over `most` steps."""
        width = self.high - self.low
        if any(width[i] > most * self.step[i] for i in range(len(width)) if i not in self.choices):
            return None
        counts = np.round(width / self.step.clip(1e-300) * (self.step > 0)).astype(int) + 1
        return [
            self.choices.get(
                i, round_significant(self.low[i] + self.step[i] * np.arange(count), self.step[i] or None)
            )
            for i, count in enumerate(counts)
        ]

    def on_steps(self, x: np.ndarray) -> np.ndarray:
        """Return the rows x (n, d) with each input moved to the nearest value that it may take.

        Each input is clipped to its bounds and, if it takes only regularly spaced values, rounded to those.
        """
        x = x.clip(self.low, self.high)
        stepped = self.step > 0
        low = self.low[stepped]
        step = self.step[stepped]
        x[:, stepped] = round_significant(low + step * np.round((x[:, stepped] - low) / step), step)
        return x

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Map points `unit` (n, d) of the unit cube to rows of inputs (n, d).

        Each step or category of an input gets an equal share of the cube's side, so uniform points give
        uniform rows.
        """
        x = self.on_steps(self.low + unit * (self.high - self.low + self.step) - self.step / 2)
        for i, values in self.choices.items():
            x[:, i] = values[np.minimum(unit[:, i] * len(values), len(values) - 1).astype(int)]
        return self.wrapped(x)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Reduce each periodic input of x (n, d) to one period, in place, and return x.

        `seams` gives each such input's period and the value at which it starts. With a start of 0 and a
        period of 360, the angle 370 becomes 10.
        """
        for i, (start, period) in self.seams.items():
            x[:, i] = start + (x[:, i] - start) % period
        return x

    def sample_evenly(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return a scrambled Sobol sequence (n, d) in the unit cube. n is `count`, or the next power of 2."""
        return qmc.Sobol(len(self.low), rng=rng).random_base2(int(np.ceil(np.log2(count))))


def _category_positions(name: str, wanted: list[Any], categories: list[str]) -> np.ndarray:
    """Return the positions among `categories` of those that the bounds of the input `name` ask for."""
    if not wanted or not all(str(category) in categories for category in wanted):
        raise ProSparError(f"The bounds of {name!r} must be some of its categories: {listing(categories)}.")
    return np.array([float(categories.index(str(category))) for category in dict.fromkeys(wanted)])


def _numeric_bounds(
    name: str, values: list[Any], is_date: bool, origin: float, step: float
) -> tuple[float, float, float]:
    """Check the user's bounds for the numeric input `name`, and return its lower end, upper end and step.

    `values` holds one value, two ends, or two ends and a step. The training values lie at multiples of `step`
    from `origin`. If the user gives no step, the ends move inward to those multiples, provided that at least
    two lie between them. Otherwise the input is continuous, or for a date in whole seconds.
    """
    try:
        ends = to_seconds(as_cells(values[:2]))[0] if is_date else np.array(values[:2], float)
        given_step = np.array(values[2:], float)
    except (TypeError, ValueError):
        ends = given_step = np.array([np.nan])
    if (
        ends.shape not in ((1,), (2,))
        or given_step.size > 1
        or not np.isfinite([*ends, *given_step]).all()
        or (given_step < 0).any()
    ):
        raise ProSparError(
            f"The bounds of {name!r} are {values}. Give a lower and an upper end, and perhaps a step; or "
            "one value to fix it at."
        )
    low, high = ends[[0, -1]]
    if low > high:
        raise ProSparError(
            f"The bounds of {name!r} are empty: {values[0]} is above {values[1]}. Give the lower end first."
        )
    if given_step.size:
        origin = low
        step = given_step[0]
    if step:
        first = np.ceil((low - origin) / step - SLACK)
        last = np.floor((high - origin) / step + SLACK)
        if first < last or (first == last and (given_step.size or low == high)):
            low, high = round_significant(origin + step * np.array([first, last]), step)
            return low, high, step
    return low, high, float(is_date)
