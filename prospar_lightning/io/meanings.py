"""The options that say what values mean: a target's range, a column's period, a place on the globe."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, expand_names, listing, locate, split_names

DAY = 86_400
CALENDAR = {"day": DAY, "week": 7 * DAY, "year": 365.2425 * DAY}
# Each angle is modelled as two columns, and more than 32 columns would be compressed.
MOST_TARGETS_WITH_ANGLES = 16


def with_meanings(columns: Columns, where: str, target_range: Any, periodic: Any, sphere: Any) -> Columns:
    """Each option is text as on the command line, or a dict, a pair or a list. None changes nothing."""
    if target_range is not None:
        if columns.log_target:
            raise ProSparError("Give --data.log_target or --data.target_range, not both.")
        columns = replace(columns, ranges=_ranges(target_range, columns.targets, where))
    if periodic is not None:
        columns = replace(columns, periods=_periods(periodic, columns, where))
        columns = replace(
            columns, sphere=[] if set(columns.sphere) & set(columns.periods) else columns.sphere
        )
    if sphere is not None:
        columns = replace(columns, sphere=_sphere(sphere, columns, where))
    return columns


def _pairs(given: Any) -> list[tuple[str, Any]]:
    """Without a name, it is empty."""
    if isinstance(given, Mapping):
        return [(str(name), value) for name, value in given.items()]
    if not isinstance(given, str) and not all(
        isinstance(part, str) for part in np.ravel(np.array(given, object))
    ):
        return [("", given)]
    return [
        (name.strip(), value.strip())
        for name, _, value in (part.rpartition("=") for part in split_names(given) or [])
    ]


def _ranges(given: Any, targets: list[str], where: str) -> dict[str, list[float | None]]:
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
                f"for each "
                "target, as yield=0..100,rain=0.."
            )
        named = (
            locate(
                expand_names(name, targets, where), targets, f"--data.target_range: the targets of {where}"
            )
            if name
            else range(len(targets))
        )
        ranges |= {targets[i]: [end if math.isfinite(end) else None for end in (low, high)] for i in named}
    return ranges


def _number_inputs(names: Sequence[str], columns: Columns, option: str, where: str) -> list[str]:
    found = [
        columns.inputs[i] for i in locate(names, columns.inputs, f"--data.{option}: the inputs of {where}")
    ]
    if levels := [name for name in found if name in columns.levels]:
        raise ProSparError(f"--data.{option} names {listing(levels)}, which is a category. Name a number.")
    return found


def calendar_inputs(periodic: Any) -> list[str]:
    """Those that the option gives a day, week or year, and so takes to be dates."""
    return [
        name
        for name, value in _pairs(periodic or {})
        if name and set(map(str, _parts(value))) & set(CALENDAR)
    ]


def _parts(value: Any) -> list[Any]:
    return value.split("|") if isinstance(value, str) else list(np.ravel(np.array(value, object)))


def _periodic_column(asked: str, columns: Columns, where: str) -> str:
    """Return the name of the input or the target that `--data.periodic` asks for."""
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


def breaches(columns: Columns, name: str, values: np.ndarray) -> tuple[np.ndarray, str]:
    """The positions of the values that this column cannot hold, and what to say of them."""
    low, high = columns.ranges.get(name, [None, None])
    if name in columns.noises:
        wrong, problem = values < 0, "is negative, but --data.noise_std names a standard deviation"
    elif name == columns.weight:
        wrong, problem = (
            ~((values >= 0) & (values < np.inf)),
            "is no weight. Give 0, to leave the row out, or more",
        )
    elif columns.log_target and name in columns.targets:
        wrong, problem = values <= 0, "has no logarithm. Mend it, or leave out --data.log_target"
    elif name in columns.sphere[1:]:
        wrong, problem = (
            np.abs(values) > 90,
            "is no latitude. --data.sphere takes the longitude first, in degrees",
        )
    elif name in columns.ranges:
        wrong = (values < (-np.inf if low is None else low)) | (values > (np.inf if high is None else high))
        problem = f"is outside --data.target_range {range_text(low, high)}. Mend it, or widen the range"
    else:
        return np.empty(0, int), ""
    return np.flatnonzero(wrong), problem


def range_text(low: float | None, high: float | None) -> str:
    return "..".join("" if end is None else f"{end:g}" for end in (low, high))


def transform_of(columns: Columns, name: str) -> str:
    """In words, for `inspect`."""
    words = {period: word for word, period in CALENDAR.items() if name in columns.dates}
    periods = " and ".join(words.get(period, f"{period:g}") for period in columns.periods.get(name, []))
    said = {
        "coordinates for each level": name in columns.levels,
        "seconds": name in columns.dates,
        f"a cycle of {'a ' * bool(words)}{periods}": bool(periods),
        "on a sphere": name in columns.sphere,
        "logarithm": columns.log_target and name in columns.targets,
        f"kept in {range_text(*columns.ranges.get(name, [None, None]))}": name in columns.ranges,
        "gaps kept": columns.keep_missing and name in columns.inputs,
    }
    return ", ".join(text for text, holds in said.items() if holds)


def spans_decades(least: float, median: float, greatest: float) -> bool:
    """Whether a log scale would spread an input's values more evenly."""
    return 0 < 50 * least < greatest and median < 0.2 * greatest
