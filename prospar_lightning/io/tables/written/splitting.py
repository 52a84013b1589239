"""Cutting lines into cells, and finding out what separates them."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import MAX_LINE_CHARACTERS, WHITE_SPACE
from prospar_lightning.io.tables.numbers import is_missing, is_number
from prospar_lightning.io.tables.written.block import COMMENT_MARKS, Record, usual_width

DELIMITERS = [";", "\t", "|", ",", WHITE_SPACE]  # of two that fit equally well, the earlier wins
TRIED_LINES = 200
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_REMARK = re.compile(r"(?<=[\d.])\s+(?:(?:#|//|!)(?:\s|\D*$)|%\s+[^\W\d])")
_BRACKETS = str.maketrans("()[]{}", " " * 6)
_ONLY_NUMBERS = re.compile(r"(?i)(?:[\d\s.,;eD+\-()\[\]{}]|nan|inf)*")

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_CHARACTERS))


class UnclosedQuoteError(ProSparError):
    def __init__(self, line: int) -> None:
        super().__init__(f"line {line}: a quote is never closed. Mend that line.")


def split(line: str, delimiter: str) -> list[str]:
    """A line that has no quoted delimiter."""
    if delimiter == WHITE_SPACE:
        return (
            [(quoted.replace('""', '"') or bare) for quoted, bare in _WORD.findall(line)]
            if '"' in line
            else line.split()
        )
    return [cell.strip() for cell in line.split(delimiter)]


def _bare(line: str, delimiter: str) -> str:
    """Without a remark after its last number, or brackets that only group numbers."""
    if (remark := _REMARK.search(line)) and line.count('"', 0, remark.start()) % 2 == 0:
        before, after = split(line[: remark.start()], delimiter), split(line[remark.start() :], delimiter)
        if len(before) > 1 and is_number(before[-1]) and not is_missing(after[0]):
            line = line[: remark.start()]
    # One number alone in brackets may be an accountant's negative.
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
    """The one that leaves the most digits in cells that are numbers."""

    def merit(delimiter: str) -> tuple[int, bool, bool]:
        found: list[Record] = []
        with suppress(UnclosedQuoteError):  # it is reported once the delimiter is known
            filled = (record for record in records(1, head, delimiter) if any(record.cells))
            found.extend(
                islice(
                    (
                        record
                        for record in filled
                        if not record.is_comment or len(record.cells) > 1 and delimiter != WHITE_SPACE
                    ),
                    TRIED_LINES,
                )
            )
        numbers = "".join(cell for record in found for cell in record.cells if is_number(cell))
        width = usual_width(found)
        # "x" over "1,5" is one column with decimal commas.
        words = [record.cells for record in found if not any(map(is_number, record.cells))]
        named = bool(words) and len(words[-1]) == width and not (width == 1 and "," in words[-1][0])
        return sum(map(str.isdigit, numbers)), named, width > 1

    merits = {delimiter: merit(delimiter) for delimiter in DELIMITERS}
    digits, named, several = merits["\t"]
    aligned_by_hand = not named and (merits[WHITE_SPACE][1] or merits[WHITE_SPACE][0] > 1.5 * digits)
    if (
        digits
        and several
        and not aligned_by_hand
        or any(merits[mark][0] and merits[mark][2] for mark in ";|")
    ):
        del merits[WHITE_SPACE]  # it would only cut labels such as "run 7" in two
    return max(merits, key=lambda delimiter: merits[delimiter])
