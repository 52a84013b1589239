"""What a reader of one text format tells the text table, and what such readers share."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import WHITE_SPACE
from prospar_lightning.io.tables.written.block import Record

Lines = Iterator[tuple[int, str]]


class DialectError(ProSparError):
    """Its message starts with the line."""


class Dialect(NamedTuple):
    name: str
    names: list[str]
    header_line: int
    first_line: int  # of the data
    delimiter: str = WHITE_SPACE
    asides: tuple[str, ...] = ()  # how other lines among the data start
    quote: str = '"'
    names_may_be_short: bool = False  # they are captions, and are dropped unless there is one for each column
    rows: Callable[[Lines], Iterator[Record]] | None = None  # where a row is not simply a line


def find(lines: list[str], pattern: str) -> int | None:
    """The number of the first line that starts so."""
    matcher = re.compile(pattern)
    return next((number for number, line in enumerate(lines, 1) if matcher.match(line)), None)


def opening(lines: list[str], marks: str) -> str:
    """The first line that is no comment."""
    return next((line for line in lines if line and line[0] not in marks), "")
