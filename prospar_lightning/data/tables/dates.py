"""Dates and times as seconds: since 1970 in UTC or, for a time of day alone, since midnight."""

import re
from datetime import UTC, date, datetime, time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prospar_lightning.data.meanings import DAY
from prospar_lightning.data.tables.numbers import as_text, is_missing

# 01/02/2024 is a day in January or in February, so only forms that start with the year are read.
_DATE = re.compile(r"(\d{4})[-/](\d\d?)(?:[-/](\d\d?))?([T ].+)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")


def _seconds(cell: str) -> float:
    if _CLOCK.fullmatch(cell):
        clock = time.fromisoformat(cell if cell[1] != ":" else f"0{cell}")
        return datetime.combine(date(1970, 1, 1), clock, UTC).timestamp()
    parts = _DATE.fullmatch(cell)
    if parts is None:
        raise ValueError
    year, month, day, rest = parts.groups()
    clock_text = re.sub(r"^[T ]+(\d:)", r"T0\1", rest or "")
    moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day or 1:0>2}{clock_text}")
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def to_seconds(cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where missing or unreadable, and the positions of the unreadable ones."""
    try:
        if not pa.types.is_integer(cells.type):
            ticks = cells.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).to_numpy(zero_copy_only=False)
            return ticks / 1e6, np.empty(0, int)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        pass
    encoded = pc.utf8_trim_whitespace(as_text(cells).fill_null("")).dictionary_encode()
    values, unreadable = np.full(len(encoded.dictionary), np.nan), np.zeros(len(encoded.dictionary), bool)
    for i, cell in enumerate(encoded.dictionary.to_pylist()):
        try:
            values[i] = _seconds(cell)
        except ValueError:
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
