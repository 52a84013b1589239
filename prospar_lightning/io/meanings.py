"""The options that say what values mean: a target's range, a column's period, a place on the globe.

`with_meanings` parses --data.target_range, --data.periodic and --data.sphere into a `Columns`, for
`tables/roles.py` and for the scikit-learn estimator. Whatever reads rows then checks their values with
`invalid_values`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, expand_names, listing, locate, split_names

# The number of seconds in a day.
DAY = 86_400
# The periods that a date may be given, in seconds.
CALENDAR = {"day": DAY, "week": 7 * DAY, "year": 365.2425 * DAY}
# The most targets that a model may have if any is an angle. Each angle is modelled as two columns, and more
# than 32 columns would be compressed.
MOST_TARGETS_WITH_ANGLES = 16


def with_meanings(columns: Columns, where: str, target_range: Any, periodic: Any, sphere: Any) -> Columns:
    """Return a copy of `columns` with --data.target_range, --data.periodic and --data.sphere applied.

    These options give the bounds of targets, the periods of periodic columns, and the two inputs that are a
    longitude and a latitude.

    Each option is text as on the command line, or a dict, a pair or a list. An option that is None changes
    nothing. `where` names the table in messages.
    """
    if target_range is not None:
        if columns.log_target:
            raise ProSparError("Give --data.log_target or --data.target_range, not both.")
        columns = replace(columns, ranges=_ranges(target_range, columns.targets, where))
    if periodic is not None:
        columns = replace(columns, periods=_periods(periodic, columns, where))
        if set(columns.sphere) & set(columns.periods):
            columns = replace(columns, sphere=[])
    if sphere is not None:
        columns = replace(columns, sphere=_sphere(sphere, columns, where))
    return columns


def _pairs(given: Any) -> list[tuple[str, Any]]:
    """Split an option's value into (name, value) pairs. A value given without a name gets the empty name."""
    if isinstance(given, Mapping):
        return [(str(name), value) for name, value in given.items()]
    is_text = isinstance(given, str) or all(
        isinstance(part, str) for part in np.ravel(np.array(given, object))
    )
    if not is_text:
        return [("", given)]
    parts = (part.rpartition("=") for part in split_names(given) or [])
    return [(name.strip(), value.strip()) for name, _, value in parts]


def _ranges(given: Any, targets: list[str], where: str) -> dict[str, list[float | None]]:
    """Parse --data.target_range into each target's lower and upper bound, with None for an open end."""
    ranges: dict[str, list[float | None]] = {}
    for name, value in _pairs(given):
        try:
            ends = value.split("..") if isinstance(value, str) else list(value)
            low, high = (
                side * math.inf if end in ("", None) else float(end)
                for side, end in zip((-1, 1), ends, strict=True)
            )
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high or math.isinf(low) and math.isinf(high):
            raise ProSparError(
                f"--data.target_range is {given!r}. Write it as 0.. or 0..1, with the lower end first; or "
                "for each target, as yield=0..100,rain=0.."
            )
        if name:
            asked = expand_names(name, targets, where)
            positions = locate(asked, targets, f"--data.target_range: the targets of {where}")
        else:
            positions = list(range(len(targets)))
        for i in positions:
            ranges[targets[i]] = [end if math.isfinite(end) else None for end in (low, high)]
    return ranges


def _number_inputs(names: Sequence[str], columns: Columns, option: str, where: str) -> list[str]:
    """Return the model's names for the inputs that an option names, and refuse any that is categorical."""
    positions = locate(names, columns.inputs, f"--data.{option}: the inputs of {where}")
    found = [columns.inputs[i] for i in positions]
    categorical = [name for name in found if name in columns.levels]
    if categorical:
        raise ProSparError(
            f"--data.{option} names {listing(categorical)}, which is a category. Name a numeric input."
        )
    return found


def calendar_inputs(periodic: Any) -> list[str]:
    """Return the columns to which --data.periodic gives a period of "day", "week" or "year".

    The caller reads these columns as dates.
    """
    return [
        name
        for name, value in _pairs(periodic or {})
        if name and set(map(str, _parts(value))) & set(CALENDAR)
    ]


def _parts(value: Any) -> list[Any]:
    """Return the periods given for one column, which may be text such as day|year, a number or a list."""
    return value.split("|") if isinstance(value, str) else list(np.ravel(np.array(value, object)))


def _periodic_column(asked: str, columns: Columns, where: str) -> str:
    """Return the model's name for the input or target `asked` in --data.periodic.

    Raises an error if that column cannot be periodic, such as a category or a target with a range. `where`
    names the table in messages.
    """
    names = [*columns.inputs, *columns.targets]
    (position,) = locate([asked], names, f"--data.periodic: {where}")
    name = names[position]
    if position < len(columns.inputs):
        _number_inputs([name], columns, "periodic", where)
    elif columns.log_target or name in columns.ranges:
        raise ProSparError(
            f"--data.periodic makes the target {name!r} an angle, which has no logarithm and no range. Leave "
            "out --data.log_target, or leave this target out of --data.target_range."
        )
    elif len(columns.targets) > MOST_TARGETS_WITH_ANGLES:
        raise ProSparError(
            f"--data.periodic names the target {name!r}, but with an angle among them there can be at most "
            f"{MOST_TARGETS_WITH_ANGLES} targets. Fit the angles in a model of their own."
        )
    return name


def _periods(given: Any, columns: Columns, where: str) -> dict[str, list[float]]:
    """Parse `given`, the value of --data.periodic, into a sorted list of periods for each column.

    Only a date column may have several periods, and those of a date are in seconds. `where` names the table
    in messages.
    """
    periods: dict[str, list[float]] = {}
    for asked, value in _pairs(given):
        advice = f"--data.periodic is {given!r}. Write heading=360 or, for a date, time=day, week or year."
        if not asked:
            raise ProSparError(advice)
        name = _periodic_column(asked, columns, where)
        for part in _parts(value):
            try:
                period = CALENDAR[part] if name in columns.dates else float(part)
            except (KeyError, TypeError, ValueError):
                period = math.nan
            if not 0 < period < math.inf or name in periods and name not in columns.dates:
                raise ProSparError(advice)
            periods[name] = sorted({*periods.get(name, []), float(period)})
    return periods


def _sphere(given: Any, columns: Columns, where: str) -> list[str]:
    """Parse --data.sphere into the names of the longitude and the latitude, or no names for "none"."""
    names = [str(name) for name in split_names(given) or []]
    if [name.lower() for name in names] in ([], ["none"]):
        return []
    found = _number_inputs(names, columns, "sphere", where)
    if len(set(found)) != 2 or len(found) != 2 or set(found) & {*columns.periods, *columns.dates}:
        raise ProSparError(
            f"--data.sphere is {given!r}. Name a longitude and then a latitude, in degrees, as lon,lat. "
            "Neither may be a date, or in --data.periodic."
        )
    return found


def invalid_values(columns: Columns, name: str, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Find the `values` (n,) that the column `name` may not hold, such as a negative weight.

    Returns their positions, and the words that should follow such a value in an error message.
    """
    low, high = columns.ranges.get(name, [None, None])
    if name in columns.noises:
        wrong = values < 0
        problem = "is negative, but --data.noise_std names a standard deviation"
    elif name == columns.weight:
        wrong = ~((values >= 0) & (values < np.inf))
        problem = "is no weight. Give a positive number, or 0 to leave the row out"
    elif columns.log_target and name in columns.targets:
        wrong = values <= 0
        problem = "has no logarithm. Correct it, or leave out --data.log_target"
    elif name in columns.sphere[1:]:
        wrong = np.abs(values) > 90
        problem = "is no latitude. --data.sphere takes the longitude first, in degrees"
    elif name in columns.ranges:
        too_low = values < (-np.inf if low is None else low)
        too_high = values > (np.inf if high is None else high)
        wrong = too_low | too_high
        problem = f"is outside --data.target_range {range_text(low, high)}. Correct it, or widen the range"
    else:
        return np.empty(0, int), ""
    return np.flatnonzero(wrong), problem


def range_text(low: float | None, high: float | None) -> str:
    """Format a range as --data.target_range takes it, such as 0..1, or 0.. with an open end."""
    return "..".join("" if end is None else f"{end:g}" for end in (low, high))


def transform_of(columns: Columns, name: str) -> str:
    """Describe in words how the model transforms the column `name`, for `prospar inspect`."""
    words = {period: word for word, period in CALENDAR.items() if name in columns.dates}
    periods = " and ".join(words.get(period, f"{period:g}") for period in columns.periods.get(name, []))
    article = "a " if words else ""
    phrases = {
        "coordinates for each category": name in columns.levels,
        "seconds": name in columns.dates,
        f"a cycle of {article}{periods}": bool(periods),
        "on a sphere": name in columns.sphere,
        "logarithm": columns.log_target and name in columns.targets,
        f"kept in {range_text(*columns.ranges.get(name, [None, None]))}": name in columns.ranges,
        "gaps kept": columns.keep_missing and name in columns.inputs,
    }
    return ", ".join(text for text, applies in phrases.items() if applies)


def spans_decades(least: float, median: float, greatest: float) -> bool:
    """Return whether an input is positive and so skewed that a log scale would spread it more evenly.

    That is so if its greatest value is over 50 times its least, and over 5 times its median.
    """
    return 0 < 50 * least < greatest and median < 0.2 * greatest
