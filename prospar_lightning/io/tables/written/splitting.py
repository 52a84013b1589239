"""Splitting lines of text into cells, and detecting their delimiter, for `text.TextTable`."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import MAX_LINE_CHARACTERS, WHITE_SPACE
from prospar_lightning.io.tables.numbers import is_missing, is_number
from prospar_lightning.io.tables.written.block import COMMENT_MARKS, Record, usual_width

# The delimiters that can be detected. Of two that fit equally well, the earlier wins.
DELIMITERS = [";", "\t", "|", ",", WHITE_SPACE]
# The number of lines on which each delimiter is tried.
TRIED_LINES = 200
# A cell of a line that white space separates: quoted text, or else a run of other characters.
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
# The start of a comment that follows a number on the same line.
_REMARK = re.compile(r"(?<=[\d.])\s+(?:(?:#|//|!)(?:\s|\D*$)|%\s+[^\W\d])")
# A translation table that turns brackets into spaces.
_BRACKETS = str.maketrans("()[]{}", " " * 6)
# A line that holds only numbers, delimiters and brackets.
_ONLY_NUMBERS = re.compile(r"(?i)(?:[\d\s.,;eD+\-()\[\]{}]|nan|inf)*")

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_CHARACTERS))


class UnclosedQuoteError(ProSparError):
    """A quoted cell has no closing quote. `TextTable` puts the file's name before the message."""

    def __init__(self, line: int) -> None:
        super().__init__(f"line {line}: a quote is never closed. Correct that line.")


def split(line: str, delimiter: str) -> list[str]:
    """Split one line into cells. Quotes are respected only if the delimiter is white space."""
    if delimiter != WHITE_SPACE:
        return [cell.strip() for cell in line.split(delimiter)]
    if '"' not in line:
        return line.split()
    return [(quoted.replace('""', '"') or bare) for quoted, bare in _WORD.findall(line)]


def _bare(line: str, delimiter: str) -> str:
    """Return a line without any comment after its last number, or brackets that only group numbers."""
    remark = _REMARK.search(line)
    if remark and line.count('"', 0, remark.start()) % 2 == 0:
        before = split(line[: remark.start()], delimiter)
        after = split(line[remark.start() :], delimiter)
        if len(before) > 1 and is_number(before[-1]) and not is_missing(after[0]):
            line = line[: remark.start()]
    # Brackets must hold several numbers, since one alone in brackets may be an accountant's negative number.
    inner = r"\s" if delimiter.isspace() else re.escape(delimiter)
    if (
        ("(" in line or "[" in line or "{" in line)
        and _ONLY_NUMBERS.fullmatch(line)
        and re.search(rf"[(\[{{]\s*[^\s)\]}}]+{inner}+[^)\]}}]*\d", line)
    ):
        line = line.translate(_BRACKETS)
        return "\t".join(line.split()) if delimiter == "\t" else line
    return line


def records(first: int, chunk: str, delimiter: str, quote: str = '"') -> Iterator[Record]:
    """Split a chunk of text into records, numbering its lines from `first`.

    A record is one line, or several if a quoted cell holds line breaks.
    """
    lines = enumerate(chunk.split("\n"), first)
    for number, text in lines:
        commented = text.lstrip().startswith(COMMENT_MARKS)
        line = text if commented else _bare(text, delimiter)
        if delimiter == WHITE_SPACE or quote not in line or commented and line.count(quote) % 2:
            yield Record(number, split(line, delimiter), text)
        else:
            yield Record(number, _quoted_cells(number, line, lines, delimiter, quote), text)


def _quoted_cells(
    number: int, line: str, lines: Iterator[tuple[int, str]], delimiter: str, quote: str
) -> list[str]:
    """Split a CSV `line` that contains quotes into cells.

    If a quoted cell holds line breaks, its further lines are taken from the iterator `lines`. `number` is the
    line's number, for the error that an unclosed quote raises.
    """

    def continued() -> Iterator[str]:
        yield line + "\n"
        for _, more in lines:
            yield more + "\n"
        raise UnclosedQuoteError(number)

    try:
        cells = next(csv.reader(continued(), delimiter=delimiter, quotechar=quote, skipinitialspace=True))
    except csv.Error:
        raise UnclosedQuoteError(number) from None
    return [cell.strip() for cell in cells]


def detect_delimiter(head: str) -> str:
    """Detect the character that separates a text file's columns, from the start of the file, `head`.

    Each usual delimiter is tried. The best is the one that puts the most digits into cells that are valid
    numbers.
    """
    scores = {delimiter: _score(head, delimiter) for delimiter in DELIMITERS}
    tabs = scores["\t"]
    spaces = scores[WHITE_SPACE]
    aligned_by_hand = not tabs.has_header and (spaces.has_header or spaces.digits > 1.5 * tabs.digits)
    tabs_fit = tabs.digits and tabs.has_several_columns and not aligned_by_hand
    if tabs_fit or any(scores[mark].digits and scores[mark].has_several_columns for mark in ";|"):
        del scores[WHITE_SPACE]  # White space would only cut labels such as "run 7" in two.
    return max(scores, key=lambda delimiter: scores[delimiter])


class _Score(NamedTuple):
    """How well a delimiter splits the start of a file. Scores are compared field by field."""

    digits: int  # the number of digits in cells that are numbers
    has_header: bool  # whether the last line without numbers has a cell for each column
    has_several_columns: bool


def _score(head: str, delimiter: str) -> _Score:
    """Split the first lines of `head` at `delimiter`, and measure how much the result is like a table."""
    found: list[Record] = []
    with suppress(UnclosedQuoteError):  # The error is reported later, once the delimiter is known.
        filled = (record for record in records(1, head, delimiter) if any(record.cells))
        usable = (
            record
            for record in filled
            if not record.is_comment or (len(record.cells) > 1 and delimiter != WHITE_SPACE)
        )
        found.extend(islice(usable, TRIED_LINES))
    numbers = "".join(cell for record in found for cell in record.cells if is_number(cell))
    width = usual_width(found)
    # A line "x" above a line "1,5" is one column with decimal commas.
    words = [record.cells for record in found if not any(map(is_number, record.cells))]
    has_header = bool(words) and len(words[-1]) == width and not (width == 1 and "," in words[-1][0])
    return _Score(sum(map(str.isdigit, numbers)), has_header, width > 1)
