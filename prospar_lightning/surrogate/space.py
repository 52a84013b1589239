"""The box of inputs that designs and sensitivities range over."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from prospar_lightning.checkpoint.description import Description
from prospar_lightning.data.columns import listing, matches
from prospar_lightning.data.tables.dates import DAY, to_seconds
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.calibration.support import Support
from prospar_lightning.surrogate.arrays import as_cells

Bounds = Mapping[str, Any]


@dataclass(frozen=True)
class Space:
    """Each input is uniform from low to high, or takes each of its `choices` equally often."""

    low: np.ndarray
    high: np.ndarray
    choices: dict[int, np.ndarray]
    seams: dict[int, tuple[float, float]]  # the value at which an angle starts anew, and its period
    step: np.ndarray  # 1 for whole numbers, a day or a second for dates, otherwise 0

    @classmethod
    def of(cls, about: Description, support: Support, bounds: Bounds | None) -> "Space":
        """The training range, except where `bounds` gives (low, high), one value, or some levels."""
        columns = about.columns
        low, high = np.array([about.input_min, about.input_max])
        choices = {i: np.arange(float(count)) for i, count in enumerate(columns.categories) if count}
        whole, dated = np.zeros(len(low), bool), np.isin(columns.inputs, columns.dates)
        for i, row in zip(support.shape.level_columns, support.levels, strict=True):
            levels = row.unique().numpy()
            whole[i] |= not (levels % 1).any() and np.diff(levels).min() == 1
            if levels.tolist() == [0, 1]:
                choices[i] = levels
        if bounds is not None and not isinstance(bounds, Mapping):
            raise ProSparError(f"bounds must be a dict such as {{{columns.inputs[0]!r}: (0, 1)}}.")
        for name, given in (bounds or {}).items():
            if not (found := matches(str(name), columns.inputs)):
                raise ProSparError(
                    f"The bounds name {name!r}, which is no input. The inputs are: {listing(columns.inputs)}."
                )
            i, values = found[0], list(given) if isinstance(given, list | tuple | np.ndarray) else [given]
            if columns.categories[i]:
                choices[i] = _levels(name, values, columns.levels[columns.inputs[i]])
            else:
                low[i], high[i] = _ends(name, values, columns.inputs[i] in columns.dates)
                whole[i] &= not low[i] % 1 and not high[i] % 1
                choices.pop(i, None)
        seams = {
            i: (start, period)
            for i, period in about.transforms.inputs.angles.items()
            if (start := about.seams.get(i)) is not None and low[i] == about.input_min[i]
        }
        daily = (low % DAY == 0) & (high % DAY == 0) & (high - low > DAY)
        return cls(low, high, choices, seams, np.where(dated, np.where(daily, DAY, 1), whole))

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Rows, from points of the unit cube."""
        x = self.low + unit * (self.high - self.low)
        for i in np.flatnonzero(self.step).tolist():
            low, high, step = self.low[i], self.high[i], self.step[i]
            x[:, i] = np.minimum(low + step * np.floor(unit[:, i] * ((high - low) / step + 1)), high)
        for i, (start, period) in self.seams.items():
            x[:, i] = start + (x[:, i] - start) % period
        for i, values in self.choices.items():
            x[:, i] = values[np.minimum(unit[:, i] * len(values), len(values) - 1).astype(int)]
        return x

    def spread_out(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """At least `count` points of the unit cube that fill it evenly."""
        return qmc.Sobol(len(self.low), rng=rng).random_base2(int(np.ceil(np.log2(count))))


def _levels(name: str, wanted: list[Any], levels: list[str]) -> np.ndarray:
    if not wanted or not all(str(level) in levels for level in wanted):
        raise ProSparError(f"The bounds of {name!r} must be some of its levels: {listing(levels)}.")
    return np.array([float(levels.index(str(level))) for level in wanted])


def _ends(name: str, values: list[Any], is_date: bool) -> tuple[float, float]:
    try:
        ends = to_seconds(as_cells(values))[0] if is_date else np.array(values, float)
    except (TypeError, ValueError):
        ends = np.array([np.nan])
    if ends.shape not in ((1,), (2,)) or not np.isfinite(ends).all():
        raise ProSparError(
            f"The bounds of {name!r} are {values}. Give a lower and an upper end, or one value to fix it at."
        )
    if ends[0] > ends[-1]:
        raise ProSparError(
            f"The bounds of {name!r} are empty: {values[0]} is above {values[-1]}. Give the lower end first."
        )
    return ends[0], ends[-1]
