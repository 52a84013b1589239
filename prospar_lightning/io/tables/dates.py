"""Dates and times as seconds: since 1970 in UTC or, for a time of day alone, since midnight."""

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

_DATE = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?([T ].+)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")
# A whole year, with a month's name or followed by two further numbers.
_SPELLED = re.compile(
    r"(?i)(?=.*(?<![\d+:])(1[5-9]|2\d)\d\d(?!\d)).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"|\d{4}(\.\d\d?\.\d\d?|[01]\d[0-3]\d)(\b|T)"
)
EPOCH = "seconds since 1970-01-01"
_MODEL_YEARS = {"noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "360_day": 360}


def _seconds(cell: str, orders: Sequence[Order]) -> float:
    """Read one date. If it is all numbers with the year last, all of these `orders` must agree on it."""
    if numeric := NUMERIC_DATE.fullmatch(cell):
        (day_of_cell,) = {day for order, day in readings(cell).items() if order in orders}
        cell = f"{day_of_cell:%Y.%m.%d} {numeric[5] or ''}".strip()
    if _CLOCK.fullmatch(cell):
        cell = f"1970-01-01 {cell}"
    if parts := _DATE.fullmatch(cell):
        year, month, day, rest = parts.groups()
        clock = re.sub(r"^[T ]+(\d:)", r"T0\1", rest or "")
        moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day or 1:0>2}{clock}")
    elif _SPELLED.match(cell) and not re.search(r":\d\d ?(?![AP]M|UTC|GMT)[A-Z]{2,5}\b", cell):
        # Zones' names are ambiguous, so they are refused. So is a date that depends on which comes first.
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
    """Not so "days since launch", which is a plain number."""
    with suppress(ValueError, TypeError):
        return (
            " since " in str(attributes.get("units")).lower()
            and len(to_instants(np.zeros(1), attributes)) > 0
        )
    return False


def to_instants(offsets: np.ndarray, attributes: dict[str, Any]) -> np.ndarray:
    """From a CF time axis. Each year of a climate model's calendar is laid over the real one."""
    import cftime

    units, calendar = str(attributes["units"]).strip(), str(attributes.get("calendar", "standard")).lower()
    word, days = units.split()[0], _MODEL_YEARS.get(calendar)
    year = (days or 365.2425) * DAY
    # cftime refuses these units, whose lengths vary.
    step = {"month": year / 12, "year": year, "nanosecond": 1e-9}.get(word.lower().rstrip("s"))
    units = units.replace(word, "seconds", 1) if step else units
    with warnings.catch_warnings(action="ignore"):  # of the year 0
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
    """Return the values, with NaN where missing or unreadable, and the positions of the unreadable ones.

    If the cells are a part of a column, `of_column` gives the orders of day and month that all of it allows.
    """
    try:
        if not pa.types.is_integer(cells.type):
            ticks = cells.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).to_numpy(zero_copy_only=False)
            return ticks / 1e6, np.empty(0, int)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        pass
    encoded = pc.utf8_trim_whitespace(as_text(cells).fill_null("")).dictionary_encode()
    values, unreadable = np.full(len(encoded.dictionary), np.nan), np.zeros(len(encoded.dictionary), bool)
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
    """In ISO 8601, to the second, and no longer than the values need."""
    if np.isnan(seconds).any():
        written = iter(as_dates(seconds[~np.isnan(seconds)]))
        return ["" if np.isnan(value) else next(written) for value in seconds]
    stamps = np.round(seconds).astype("datetime64[s]")
    if len(seconds) and 0 <= seconds.min() <= seconds.max() < DAY:
        return [text.partition("T")[2] for text in np.datetime_as_string(stamps)]
    return np.datetime_as_string(stamps, "s" if (np.round(seconds) % DAY).any() else "D").tolist()


def why_unreadable(cell: str, name: str) -> str:
    """Return the end of a message that begins with this cell, of the column `name`, and says what to do."""
    if len(set(readings(cell.strip()).values())) > 1:
        return (
            f"is ambiguous: the dates in column {name!r} could have the day or the month first. Give "
            "--data.day_first true or false, or write them with the year first"
        )
    return "is not a date or a time. Write it with the year first, or as 1 Mar 2024 or 14:30"
