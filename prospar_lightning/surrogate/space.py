"""The box of inputs that designs and sensitivities range over."""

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

Bounds = Mapping[str, Any]
# A share of a step that is only rounding.
SLACK = 1e-6


@dataclass(frozen=True)
class Space:
    """Each input is uniform from low to high, or takes each of its steps or its `choices` equally often."""

    low: np.ndarray
    high: np.ndarray
    step: np.ndarray  # 0 if any value will do
    choices: dict[int, np.ndarray]  # some levels of a category
    seams: dict[int, tuple[float, float]]  # the value at which an angle starts anew, and its period

    @classmethod
    def of(cls, about: Description, support: Support, bounds: Bounds | None) -> "Space":
        """The training range, except where `bounds` gives two ends and any step, one value, or levels."""
        columns, angles = about.columns, about.transforms.inputs.angles
        ends = np.array([about.input_min, about.input_max])
        levels = dict(zip(support.shape.level_columns, support.levels.numpy(), strict=True))
        low, high, step = np.array([*ends, about.pattern.steps or guessed_steps(columns, ends, levels)])
        choices = {i: np.arange(float(count)) for i, count in enumerate(columns.categories) if count}
        seams = {i: (start, angles[i]) for i, start in about.pattern.seams.items()}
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
                low[i], high[i], step[i] = _ends(
                    name, values, columns.inputs[i] in columns.dates, low[i], step[i]
                )
                seams.pop(i, None)
        return cls(low, high, step, choices, seams)

    def values(self, most: int) -> list[np.ndarray] | None:
        """Each input's, unless one has over so many."""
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
        """The nearest rows within the bounds."""
        x, stepped = x.clip(self.low, self.high), self.step > 0
        low, step = self.low[stepped], self.step[stepped]
        x[:, stepped] = round_significant(low + step * np.round((x[:, stepped] - low) / step), step)
        return x

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Rows, from points of the unit cube."""
        x = self.on_steps(self.low + unit * (self.high - self.low + self.step) - self.step / 2)
        for i, values in self.choices.items():
            x[:, i] = values[np.minimum(unit[:, i] * len(values), len(values) - 1).astype(int)]
        return self.wrapped(x)

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        for i, (start, period) in self.seams.items():
            x[:, i] = start + (x[:, i] - start) % period
        return x

    def spread_out(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """At least `count` points of the unit cube that fill it evenly."""
        return qmc.Sobol(len(self.low), rng=rng).random_base2(int(np.ceil(np.log2(count))))


def _levels(name: str, wanted: list[Any], levels: list[str]) -> np.ndarray:
    if not wanted or not all(str(level) in levels for level in wanted):
        raise ProSparError(f"The bounds of {name!r} must be some of its levels: {listing(levels)}.")
    return np.array([float(levels.index(str(level))) for level in dict.fromkeys(wanted)])


def _ends(
    name: str, values: list[Any], is_date: bool, origin: float, step: float
) -> tuple[float, float, float]:
    """Without a step of their own, the ends move in to the table's steps, if those lie between."""
    try:
        ends = to_seconds(as_cells(values[:2]))[0] if is_date else np.array(values[:2], float)
        own = np.array(values[2:], float)
    except (TypeError, ValueError):
        ends = own = np.array([np.nan])
    if (
        ends.shape not in ((1,), (2,))
        or own.size > 1
        or not np.isfinite([*ends, *own]).all()
        or (own < 0).any()
    ):
        raise ProSparError(
            f"The bounds of {name!r} are {values}. Give a lower and an upper end, and perhaps a step; or "
            f"one value to "
            "fix it at."
        )
    low, high = ends[[0, -1]]
    if low > high:
        raise ProSparError(
            f"The bounds of {name!r} are empty: {values[0]} is above {values[1]}. Give the lower end first."
        )
    origin, step = (low, own[0]) if own.size else (origin, step)
    if step:
        first, last = np.ceil((low - origin) / step - SLACK), np.floor((high - origin) / step + SLACK)
        if first < last or first == last and (own.size or low == high):
            low, high = round_significant(origin + step * np.array([first, last]), step)
            return low, high, step
    return low, high, float(is_date)
