"""The first step in reading a table that people lay out: finding its block of numbers."""

import re
from collections import Counter
from typing import NamedTuple

from prospar_lightning.io.tables.numbers import is_missing, is_value

COMMENT_MARKS = ("#", "%", "//", "!")
# So many rows of settings, under names of their own, may stand above a table's real header.
MOST_SETTINGS_ROWS = 3
_RULE = re.compile(r"[-=_+*~|:#%\s]*[-=_*~]{3}[-=_+*~|:#%\s]*")


class Record(NamedTuple):
    line: int
    cells: list[str]  # trimmed
    text: str = ""

    @property
    def next_line(self) -> int:
        """The line after this record, whose quoted cells may hold line breaks."""
        return self.line + 1 + sum(cell.count("\n") for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(COMMENT_MARKS) and not is_missing(self.cells[0])

    @property
    def is_rule(self) -> bool:
        """A line of dashes or the like. Stars alone are numbers that did not fit their field."""
        joined = " ".join(self.cells)
        return _RULE.fullmatch(joined) is not None and (len(self.cells) == 1 or "*" not in joined)


class NumberBlock(NamedTuple):
    rows: list[Record]  # of full width, from the first on
    above: list[Record]
    width: int
    numeric: list[int]  # the columns that mostly hold numbers
    has_margin: bool  # whether notes stand to its right, beyond an empty column


def usual_width(records: list[Record]) -> int:
    """The commonest width among rows that hold a number; the greater of two that tie."""
    widths = Counter(
        len(record.cells) for record in records if any(map(is_value, record.cells)) and not record.is_comment
    )
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_block(head: list[Record], start: int) -> NumberBlock | None:
    """Among records that are not empty. It begins after line `start`."""
    head = [record for record in head if not record.is_rule]
    body = [record for record in head if record.line > start and not record.is_comment]
    width, margin = usual_width(body), _margin(body)
    if margin:
        width, head = (
            margin,
            [record._replace(cells=record.cells[:margin]) for record in head if any(record.cells[:margin])],
        )
        body = [record for record in head if record.line > start and not record.is_comment]
    full = [record for record in body if len(record.cells) == width]
    with_values = [record.cells for record in full if any(map(is_value, record.cells))]
    numeric = [i for i in range(width) if _mostly_values([cells[i] for cells in with_values])]
    if numeric and numeric[0]:
        # In a first column of text, #1 is a label and starts no comment.
        full = [r for r in head if r.line > start and len(r.cells) == width]
        full = [r for r in full if not r.is_comment or all(is_value(r.cells[i]) for i in numeric)]
        body = sorted(body + [record for record in full if record.is_comment])
    first = _first_row(body, width, numeric)
    if first is None:
        return None
    rows = [record for record in full if record.line >= first]
    return NumberBlock(rows, [record for record in head if record.line < first], width, numeric, bool(margin))


def _mostly_values(column: list[str]) -> bool:
    values = sum(map(is_value, column))
    return values > 0 and 2 * values >= sum(not is_missing(cell) for cell in column)


def _margin(body: list[Record]) -> int | None:
    """The first empty column, if what stands beyond it fills too few rows to be part of the table."""
    filled = Counter(i for record in body for i, cell in enumerate(record.cells) if cell)
    dense = [i for i, count in filled.items() if 2 * count > len(body)]
    gap = next(i for i in range(max(dense, default=0), 2**31) if not filled[i])
    return gap if dense and any(i > gap and count for i, count in filled.items()) else None


def _first_row(body: list[Record], width: int, numeric: list[int]) -> int | None:
    def values(record: Record) -> tuple[int, int]:
        """How many of its cells in numeric columns are numbers, and how many are not missing."""
        cells = [record.cells[i] for i in numeric] if len(record.cells) == width else record.cells
        return sum(map(is_value, cells)), sum(not is_missing(cell) for cell in cells)

    counts = [values(record) for record in body]
    full = [len(record.cells) == width and found > 0 for record, (found, _) in zip(body, counts, strict=True)]
    fitting = [i for i, (found, present) in enumerate(counts) if full[i] and found == present]
    fitting = fitting or [i for i, (found, present) in enumerate(counts) if full[i] and 2 * found >= present]
    if not fitting:
        return None
    first = fitting[0]
    for skipped in range(1, min(MOST_SETTINGS_ROWS, len(fitting) // 5) + 1):
        before = body[fitting[skipped] - 1]
        names = len(set(before.cells)) == len(before.cells) == width and values(before) == (0, len(numeric))
        if names and all(before.cells != record.cells for record in body[:first]):
            first = fitting[skipped]
    # Rows just above that are mostly numbers are damaged data, and must be reported as such.
    while (
        first
        and 2 * counts[first - 1][0] >= counts[first - 1][1]
        and (full[first - 1] or _is_broken(body, first - 1))
    ):
        first -= 1
    return body[first].line


def _is_broken(body: list[Record], index: int) -> bool:
    """Whether a row of the wrong width is one of the table's: numbers or gaps throughout."""
    cells = body[index].cells
    units = set(cells) <= {"", "-"}
    return not units and all(is_value(cell) or is_missing(cell) for cell in cells)
