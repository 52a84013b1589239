"""Finding the block of numbers in a text file or a sheet, which may also hold titles, notes and settings.

This is the first step of `grid.CellTable.study`. `header.py` then finds names for the block's columns.
"""

import re
from collections import Counter
from typing import NamedTuple

from prospar_lightning.io.tables.numbers import is_missing, is_value

# The marks that start a comment line.
COMMENT_MARKS = ("#", "%", "//", "!")
# The most rows of settings, under names of their own, that may stand above a table's real header.
MOST_SETTINGS_ROWS = 3
# A horizontal rule, such as ----- or |===|===|.
_RULE = re.compile(r"[-=_+*~|:#%\s]*[-=_*~]{3}[-=_+*~|:#%\s]*")


class Record(NamedTuple):
    """One line of text or one row of a sheet, split into cells."""

    line: int  # the number of the line or row, from 1
    cells: list[str]  # the cells, without the white space around them
    text: str = ""  # the line as it was written. It is empty for a row of a sheet

    @property
    def next_line(self) -> int:
        """The number of the line after this row, allowing for line breaks inside its quoted cells."""
        return self.line + 1 + sum(cell.count("\n") for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(COMMENT_MARKS) and not is_missing(self.cells[0])

    @property
    def is_rule(self) -> bool:
        """Whether the record is a horizontal rule, such as a line of dashes.

        Several cells of stars are not a rule, since Fortran writes stars for a number that does not fit its
        field.
        """
        joined = " ".join(self.cells)
        return _RULE.fullmatch(joined) is not None and (len(self.cells) == 1 or "*" not in joined)


class NumberBlock(NamedTuple):
    """The part of a text file's or sheet's first lines that is a table of numbers, and the lines above it."""

    rows: list[Record]  # the records that have `width` cells, from the first data row on
    above: list[Record]  # the records before the first data row, among which the header is sought
    width: int  # the number of columns
    numeric: list[int]  # the columns that mostly hold numbers
    has_margin: bool  # whether notes stand to the right of the table, beyond an empty column


def usual_width(records: list[Record]) -> int:
    """Estimate a table's number of columns, as the commonest number of cells in the lines with a number.

    Comment lines do not count, and the greater number wins a tie. Returns 0 if no line has a number.
    """
    widths = Counter(
        len(record.cells) for record in records if any(map(is_value, record.cells)) and not record.is_comment
    )
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_block(head: list[Record], start: int) -> NumberBlock | None:
    """Find where the table of numbers lies among the first lines of a text file or a sheet.

    `head` holds those lines, split into cells and without the empty ones. Only the lines after line `start`
    can be data. Returns the data rows and the lines above them, or None if there is no row of numbers.
    """
    head = [record for record in head if not record.is_rule]
    body = [record for record in head if record.line > start and not record.is_comment]
    width = usual_width(body)
    margin = _margin(body)
    if margin:
        width = margin
        head = [record._replace(cells=record.cells[:margin]) for record in head if any(record.cells[:margin])]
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
    above = [record for record in head if record.line < first]
    return NumberBlock(rows, above, width, numeric, bool(margin))


def _mostly_values(column: list[str]) -> bool:
    """Return whether a column has numbers, in at least half of the cells that are not missing."""
    values = sum(map(is_value, column))
    return values > 0 and 2 * values >= sum(not is_missing(cell) for cell in column)


def _margin(body: list[Record]) -> int | None:
    """Return the position of the empty column that separates the table from notes on its right, or None.

    Cells beyond an empty column count as notes if they fill too few rows to be part of the table.
    """
    filled = Counter(i for record in body for i, cell in enumerate(record.cells) if cell)
    dense = [i for i, count in filled.items() if 2 * count > len(body)]
    gap = next(i for i in range(max(dense, default=0), 2**31) if not filled[i])
    return gap if dense and any(i > gap and count for i, count in filled.items()) else None


def _first_row(body: list[Record], width: int, numeric: list[int]) -> int | None:
    """Return the line number of a table's first data row, or None if no line looks like one.

    `body` holds the file's first lines, split into cells, which may begin with titles, settings and a header.

    The table has `width` columns, of which those at the positions `numeric` mostly hold numbers.
    """

    def values(record: Record) -> tuple[int, int]:
        """Return how many of a line's cells are numbers, and how many are not missing.

        If the line is as wide as the table, only the cells in the table's numeric columns count.
        """
        cells = [record.cells[i] for i in numeric] if len(record.cells) == width else record.cells
        return sum(map(is_value, cells)), sum(not is_missing(cell) for cell in cells)

    counts = [values(record) for record in body]
    full = [len(record.cells) == width and found > 0 for record, (found, _) in zip(body, counts, strict=True)]
    fitting = [i for i, (found, present) in enumerate(counts) if full[i] and found == present]
    fitting = fitting or [i for i, (found, present) in enumerate(counts) if full[i] and 2 * found >= present]
    if not fitting:
        return None
    first = fitting[0]
    # The first few rows of numbers are only settings if a new line of names follows them.
    for skipped in range(1, min(MOST_SETTINGS_ROWS, len(fitting) // 5) + 1):
        before = body[fitting[skipped] - 1]
        all_distinct = len(set(before.cells)) == len(before.cells) == width
        is_header = all_distinct and values(before) == (0, len(numeric))
        if is_header and all(before.cells != record.cells for record in body[:first]):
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
    """Return whether `body[index]` is a damaged data row: one that holds only numbers and missing values.

    A row of only dashes and empty cells is taken for a row of units instead.
    """
    cells = body[index].cells
    units = set(cells) <= {"", "-"}
    return not units and all(is_value(cell) or is_missing(cell) for cell in cells)
