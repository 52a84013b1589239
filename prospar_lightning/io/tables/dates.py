"""Converting dates and times to and from seconds: since 1970 in UTC or, for a time alone, since midnight.

`reader.py` and `surrogate/` read date inputs with `to_seconds`, and write them with `as_dates`. The time axes
of NetCDF and Zarr files go through `to_instants`.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dateutil.parser import parse

from prospar_lightning.io.meanings import DAY
from prospar_lightning.io.tables.date_order import NUMERIC_DATE, Order, possible_orders, readings
from prospar_lightning.io.tables.numbers import as_text, is_missing

# A date with the year first, as 2024-03-01 or 2024/3, and any time after it.
_DATE = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?([T ].+)?")
# A time of day, as 14:30 or 14:30:05.2.
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")
# A date with a year of four digits and a month's name, as 1 Mar 2024, or else as 2024.03.01 or 20240301.
_SPELLED = re.compile(
    r"(?i)(?=.*(?<![\d+:])(1[5-9]|2\d)\d\d(?!\d)).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"|\d{4}(\.\d\d?\.\d\d?|[01]\d[0-3]\d)(\b|T)"
)
# The unit of all dates, as the CF (Climate and Forecast) conventions write it.
EPOCH = "seconds since 1970-01-01"
# The days in a year, for each CF calendar of climate models in which all years are equally long.
_MODEL_YEARS = {"noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "360_day": 360}


def _seconds(cell: str, orders: Sequence[Order]) -> float:
    """Convert the text of one date to seconds since 1970, or that of a time of day to seconds since midnight.

    Raises a `ValueError` if the text is unreadable or ambiguous. A date such as 01/02/2024 is read in each of
    the `orders` of day, month and year in which it is valid, and the results must agree.
    """
    numeric = NUMERIC_DATE.fullmatch(cell)
    if numeric:
        # Unpacking raises the ValueError unless there is exactly one reading.
        (day_of_cell,) = {day for order, day in readings(cell).items() if order in orders}
        cell = f"{day_of_cell:%Y.%m.%d} {numeric[5] or ''}".strip()
    if _CLOCK.fullmatch(cell):
        cell = f"1970-01-01 {cell}"
    parts = _DATE.fullmatch(cell)
    if parts:
        year, month, day, rest = parts.groups()
        clock = re.sub(r"^[T ]+(\d:)", r"T0\1", rest or "")
        moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day or 1:0>2}{clock}")
    elif _SPELLED.match(cell) and not re.search(r":\d\d ?(?![AP]M|UTC|GMT)[A-Z]{2,5}\b", cell):
        # The names of time zones other than UTC and GMT are ambiguous, so they are refused. So is a date that
        # depends on whether the day or the month comes first.
        moment, other = (
            parse(cell, default=datetime(1, 1, 1), dayfirst=first and not cell[:4].isdigit())
            for first in (True, False)
        )
        if moment != other:
            raise ValueError
    else:
        raise ValueError
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def is_time_axis(attributes: dict[str, Any]) -> bool:
    """Return whether a NetCDF variable's `attributes` make it a time, as in "days since 2000-01-01".

    A variable in "days since launch" is not one, and is read as a plain number.
    """
    with suppress(ValueError, TypeError):
        return (
            " since " in str(attributes.get("units")).lower()
            and len(to_instants(np.zeros(1), attributes)) > 0
        )
    return False


def to_instants(offsets: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """Convert the values of a NetCDF time variable, such as days since some date, to `datetime64[us]`.

    The variable's `attributes` give the units and the calendar of the `offsets`.

    In a climate model's calendar, such as 360_day, each year is stretched over the real year with its number.
    """
    import cftime

    units = str(attributes["units"]).strip()
    calendar = str(attributes.get("calendar", "standard")).lower()
    word = units.split()[0]
    days = _MODEL_YEARS.get(calendar)
    year = (days or 365.2425) * DAY
    # cftime refuses these units, so they are converted to seconds here. Months and years vary in length, and
    # get their average.
    step = {"month": year / 12, "year": year, "nanosecond": 1e-9}.get(word.lower().rstrip("s"))
    units = units.replace(word, "seconds", 1) if step else units
    with warnings.catch_warnings(action="ignore"):  # cftime warns of dates in the year 0.
        first, second = cftime.num2date([0, 1], units, calendar, has_year_zero=" 0000" in units or None)
        origin = float(cftime.date2num(first, EPOCH, calendar, first.has_year_zero))
    seconds = origin + np.asarray(offsets, np.float64) * (step or (second - first).total_seconds())
    if days:
        years, within = np.divmod(seconds, year)
        seconds = years.astype("M8[Y]").astype("M8[s]").astype(np.float64) + within * 365 / days
    return np.asarray(np.round(seconds * 1e6)).astype("M8[us]")


def to_seconds(
    cells: pa.Array, of_column: Callable[[], Sequence[Order]] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Convert a column's dates to seconds since 1970, and its times of day to seconds since midnight.

    Returns the values (n,), with NaN where a cell is missing or unreadable, and the positions of the
    unreadable cells. If the cells are only a part of a column, `of_column` returns the orders of day, month
    and year that the whole column allows. It is called only if a cell needs it.
    """
    try:
        if not pa.types.is_integer(cells.type):
            ticks = cells.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).to_numpy(zero_copy_only=False)
            return ticks / 1e6, np.empty(0, int)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        pass
    encoded = pc.utf8_trim_whitespace(as_text(cells).fill_null("")).dictionary_encode()
    values = np.full(len(encoded.dictionary), np.nan)
    unreadable = np.zeros(len(encoded.dictionary), bool)
    distinct = encoded.dictionary.to_pylist()
    orders: Sequence[Order] = ()
    if any(map(NUMERIC_DATE.fullmatch, distinct)):
        orders = of_column() if of_column else possible_orders(distinct)
    for i, cell in enumerate(distinct):
        try:
            values[i] = _seconds(cell, orders)
        except (ValueError, OverflowError):
            unreadable[i] = not is_missing(cell)
    places = encoded.indices.to_numpy()
    return values[places], np.flatnonzero(unreadable[places])


def as_dates(seconds: np.ndarray) -> list[str]:
    """Format `seconds` (n,) since 1970 as ISO 8601 text, to the nearest second. NaN becomes "".

    If all values lie within the first day, they are written as times alone. If all fall at midnight, they are
    written as dates alone.
    """
    if np.isnan(seconds).any():
        written = iter(as_dates(seconds[~np.isnan(seconds)]))
        return ["" if np.isnan(value) else next(written) for value in seconds]
    stamps = np.round(seconds).astype("datetime64[s]")
    if len(seconds) and 0 <= seconds.min() <= seconds.max() < DAY:
        return [text.partition("T")[2] for text in np.datetime_as_string(stamps)]
    return np.datetime_as_string(stamps, "s" if (np.round(seconds) % DAY).any() else "D").tolist()


def why_unreadable(cell: str, name: str) -> str:
    """Say why a `cell` of the date column `name` cannot be read, and what to do about it.

    The text completes a sentence that begins with the cell.
    """
    if len(set(readings(cell.strip()).values())) > 1:
        return (
            f"is ambiguous: the dates in column {name!r} could have the day or the month first. Give "
            "--data.day_first true or false, or write them with the year first"
        )
    return "is not a date or a time. Write it with the year first, or as 1 Mar 2024 or 14:30"
