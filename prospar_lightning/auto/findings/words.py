"""Writing numbers, lengths and lists as a person would, for the sentences that say what a fit has found."""

import math

from prospar_lightning.io.columns import Columns
from prospar_lightning.io.meanings import CALENDAR, DAY

# These are the units of a length of time, each with its seconds, from the longest to the shortest.
DURATIONS = {"years": CALENDAR["year"], "days": DAY, "hours": 3600, "minutes": 60, "seconds": 1}


def number(value: float, digits: int = 2) -> str:
    """Write a number with `digits` significant digits, and with an exponent only if it is extreme."""
    if not 1e-4 <= abs(value) < 1e7:
        return f"{value:.{digits}g}"
    rounded = float(f"{value:.{digits}g}")
    decimals = digits - 1 - math.floor(math.log10(abs(rounded)))
    return f"{rounded:,.{max(0, decimals)}f}"


def length_along(columns: Columns, column: int, length: float, digits: int = 2) -> str:
    """Write a `length` along the input at position `column` for a message, such as "3.70 days in 'time'".

    A unit is given only if the input is a date, whose lengths are in seconds.
    """
    name = columns.inputs[column]
    if name not in columns.dates:
        return f"{number(length, digits)} in {name!r}"
    unit = next((unit for unit, seconds in DURATIONS.items() if length >= 1.5 * seconds), "seconds")
    return f"{number(length / DURATIONS[unit], digits)} {unit} in {name!r}"


def joined(items: list[str]) -> str:
    """Join items as in "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
