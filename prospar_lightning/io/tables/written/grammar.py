"""The `Dialect` that describes a text format with its own grammar, and helpers for recognising one.

`dialects.py` and `tecplot.py` build a `Dialect`, and `text.TextTable` reads the file according to it.
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import WHITE_SPACE
from prospar_lightning.io.tables.written.block import Record

# A stream of lines, each with its line number.
Lines = Iterator[tuple[int, str]]


class DialectError(ProSparError):
    """A file breaks the rules of its format.

    The message starts with the line number, and `TextTable` puts the file's name before it.
    """


class Dialect(NamedTuple):
    """How to read one file in a text format that has its own grammar, such as ARFF or Tecplot."""

    name: str  # the format's name, as the user is shown it
    names: list[str]  # the columns' names
    header_line: int  # the line on which the names start
    first_line: int  # the line on which the data may start
    delimiter: str = WHITE_SPACE
    asides: tuple[str, ...] = ()  # the prefixes of lines among the data that are not rows
    quote: str = '"'
    # Whether the names are only captions, which are dropped unless there is one for each column.
    names_may_be_short: bool = False
    # A function that turns the file's lines into rows, for formats in which a row is not simply a line.
    rows: Callable[[Lines], Iterator[Record]] | None = None


def find(lines: list[str], pattern: str) -> int | None:
    """Return the number, from 1, of the first line whose start matches `pattern`, or None if none does."""
    matcher = re.compile(pattern)
    return next((number for number, line in enumerate(lines, 1) if matcher.match(line)), None)


def opening(lines: list[str], marks: str) -> str:
    """Return the first line that is neither empty nor a comment, or "" if there is none.

    A comment is a line that starts with one of the characters in `marks`.
    """
    return next((line for line in lines if line and line[0] not in marks), "")
