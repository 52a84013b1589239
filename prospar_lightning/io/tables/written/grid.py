"""The base class of the readers of delimited text and of workbooks.

`CellTable` finds the numbers with `block.py`, and their names with `header.py`. It then separates the data
rows from the comments, repeated headers and footers among them.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import Cells, Table, no_rows
from prospar_lightning.io.tables.numbers import detect_decimal, is_missing, is_number, is_value
from prospar_lightning.io.tables.written.block import Record, find_block
from prospar_lightning.io.tables.written.header import Finder

# The label of a row that summarises the others, such as "Total" or "Std. dev.".
SUMMARY_LABEL = (
    r"(?i)^((grand |sub)?totals?|sum|average|avg\.?|mean|median|variance"
    r"|st(an)?d(ard)?[ ._]{0,2}(dev(iation)?|error)?\.?|stdev(\.[sp])?):?$"
)
# The most lines that a footer may have. A longer run of such lines is checked as data.
MAX_FOOTER_LINES = 200


class CellTable(Table):
    """A table whose position and header must be found in a grid of text cells: a text file or a sheet."""

    unit = "line"
    first_line = 1  # the line on which the data start
    has_margin = False  # whether notes stand to the right of the table
    # The header's cells as they were written, by which a repeated header is recognised.
    header_cells: list[str] = []  # noqa: RUF012 (never changed)

    def study(self, head: list[Record], delimiter: str) -> None:
        """Work out the table's column names, its first data line, and which columns hold numbers.

        `head` holds the first lines of the text file or sheet, split into cells at `delimiter`, which is ""
        for a sheet. The results are stored in the table's attributes.
        """
        head = [record for record in head if any(record.cells)]
        given = self.options.header_row
        block = find_block(head, given or 0)
        if block is None:
            raise no_rows(self.path)
        self.check_width(block.width)
        finder = Finder(block, delimiter, f"{self.path}, {self.unit}")
        header = None
        if given:
            record = next((record for record in block.above if record.line == given), None)
            if record is None:
                raise ProSparError(
                    f"{self.path}: --data.header_row is {given}, but that {self.unit} is empty. Give the "
                    f"number of the {self.unit} that holds the column names, counting from 1."
                )
            header = finder.given(record)
        elif given is None:
            header = finder.find()
        self.has_margin = block.has_margin
        last_above = max([header.line if header else 0, *(record.line for record in block.above)])
        self.first_line = next((record.line for record in head if record.line > last_above), last_above + 1)
        if header is None:
            self.name_by_position(block.width)
        else:
            self.names = finder.distinct_names(header)
            self.header_line = header.line
            self.header_cells = next(record.cells for record in head if record.line == header.line)
        skipped = [
            record.line
            for record in block.above
            if not record.is_comment and record.line != self.header_line and any(map(is_number, record.cells))
        ]
        if skipped:
            self.say(
                f"the table starts at {self.unit} {self.first_line}, so the numbers in {self.unit} "
                f"{skipped[-1]} are ignored"
            )
        if block.has_margin:
            self.say(f"everything to the right of column {block.width} is ignored")
        self.learn_columns([row.cells for row in block.rows if row.line >= self.first_line], delimiter)

    def learn_columns(self, rows: list[list[str]], delimiter: str) -> None:
        """Mark the columns that are empty or hold text or true and false, and detect the decimal mark.

        `rows` holds the cells of the first data rows, and `delimiter` is the character between them.
        `self.names` must be set first.
        """
        self.width = len(self.names)
        rows = [cells for cells in rows if cells != self.header_cells]
        for i, name in enumerate(self.names):
            column = [cells[i] for cells in rows if i < len(cells) and not is_missing(cells[i])]
            # An empty last column with a name may be a target that is missing, so it is not ignored.
            if not column and (not name or not self.named or i < len(self.names) - 1):
                self.blank_columns.add(i)
            self.classify(i, column)
            # A single star in every row is a marker, and not a number that overflowed its field.
            if {cells[i] for cells in rows if i < len(cells)} == {"*"}:
                self.text_columns.add(i)
        labels = Counter(cells[i] for cells in rows for i in self.text_columns if i < len(cells))
        # A label that occurs several times is a category, even if it reads like a summary, as "mean" does.
        self.categories = {label for label, count in labels.items() if count > 1}
        self.decimal = self.decimal or detect_decimal(
            (c.rstrip("% ") for cells in rows for c in cells if is_value(c)), delimiter
        )

    def data_blocks(
        self, records: Iterable[Record], columns: list[int], possible_footer: list[Record]
    ) -> Iterator[Cells]:
        """Yield the given columns of the data rows among `records`, in blocks.

        Records that may be a footer wait in `possible_footer`, which is changed in place, until a data row
        after them shows that they are not. The caller passes the same list with each chunk of a file, and
        whatever remains in it at the end is the footer.
        """
        rows: list[Record] = []
        for record in records:
            if self.has_margin:
                record = record._replace(cells=record.cells[: self.width])
            if record.line < self.first_line or not any(record.cells) or self._is_aside(record):
                continue
            possible_footer.append(record)
            if not self._is_footer(record) or len(possible_footer) > MAX_FOOTER_LINES:
                rows += map(self._checked, possible_footer)
                possible_footer.clear()
            if len(rows) >= self.block_rows:
                yield _cells(rows, columns)
                rows = []
        if rows:
            yield _cells(rows, columns)

    def note_footer(self, footer: list[Record]) -> None:
        """Tell the user that the lines of text below the table, `footer`, are ignored, if there are any."""
        if footer:
            self.say(f"the text from {self.unit} {footer[0].line} on is ignored")

    def _is_aside(self, record: Record) -> bool:
        """Return whether a record among the data is a repeated header, a horizontal rule or a comment."""
        cells = record.cells
        if cells in (self.names, self.header_cells) or not is_number(cells[0]) and record.is_rule:
            return True
        # A label such as #12 starts a data row, not a comment.
        return record.is_comment and not (
            0 in self.text_columns and len(cells) == self.width and any(map(is_number, cells[1:]))
        )

    def _is_footer(self, record: Record) -> bool:
        """Return whether a record reads as words below the table, such as "End of data", and not as a row."""
        first, *rest = record.cells
        numeric_columns = self.width - len(self.text_columns | self.blank_columns)
        if numeric_columns > 1 and not any(map(is_value, record.cells)):
            return not all(map(is_missing, record.cells))
        if is_value(first) or is_missing(first):
            return False
        rows_have_labels = 0 in self.text_columns
        if len(record.cells) == self.width:
            return not any(rest) and self.width > 1 and (not rows_have_labels or first.count(" ") > 1)
        numbers = sum(map(is_value, rest))
        if rows_have_labels:
            return numbers == 0 and (any(rest) or " " in first)
        return 2 * numbers <= len(rest)

    def _checked(self, record: Record) -> Record:
        """Return a data row unchanged, or raise an error if it has the wrong width or is a summary row."""
        line, cells, _ = record
        if len(cells) != self.width:
            least = max(i + 1 for i in range(self.width) if i not in self.blank_columns)
            if len(cells) < least or any(cells[self.width :]):
                raise ProSparError(
                    f"{self.path}, {self.unit} {line}: {len(cells)} cells where the table has "
                    f"{self.width}. Correct or remove that row."
                )
        for i in self.text_columns:
            if i < len(cells) and cells[i] not in self.categories and re.match(SUMMARY_LABEL, cells[i]):
                raise ProSparError(
                    f"{self.path}, {self.unit} {line}: {cells[i]!r} looks like a summary of the other rows. "
                    "Remove that row or, if it is a run, rename it."
                )
        return record


def _cells(rows: list[Record], columns: list[int]) -> Cells:
    """Gather the given columns of `rows` into arrays of text. A short row is padded with empty cells."""
    arrays = [
        pa.array([row.cells[i] if i < len(row.cells) else "" for row in rows], pa.string()) for i in columns
    ]
    return Cells(arrays, np.array([row.line for row in rows]))
