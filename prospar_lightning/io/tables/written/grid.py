"""The last step: telling the rows of the block from the comments, repeated headers and footers among them."""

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

SUMMARY_LABEL = (
    r"(?i)^((grand |sub)?totals?|sum|average|avg\.?|mean|median|variance"
    r"|st(an)?d(ard)?[ ._]{0,2}(dev(iation)?|error)?\.?|stdev(\.[sp])?):?$"
)
MAX_FOOTER_LINES = 200


class GridTable(Table):
    """Base of the text and spreadsheet readers."""

    unit = "line"
    first_line = 1  # of the data
    has_margin = False
    header_cells: list[str] = []  # noqa: RUF012 (never changed)

    def study(self, head: list[Record], delimiter: str) -> None:
        """Find the block and its names in the first rows."""
        head, given = [record for record in head if any(record.cells)], self.options.header_row
        block = find_block(head, given or 0)
        if block is None:
            raise no_rows(self.path)
        self.check_width(block.width)
        finder, header = Finder(block, delimiter, f"{self.path}, {self.unit}"), None
        if given:
            record = next((record for record in block.above if record.line == given), None)
            if record is None:
                raise ProSparError(
                    f"{self.path}: --data.header_row is {given}, but that {self.unit} is empty."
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
            self.names, self.header_line = finder.told_apart(header), header.line
            self.header_cells = next(record.cells for record in head if record.line == header.line)
        if skipped := [
            r.line
            for r in block.above
            if not r.is_comment and r.line != self.header_line and any(map(is_number, r.cells))
        ]:
            self.say(
                f"the table starts at {self.unit} {self.first_line}, so the numbers in {self.unit} "
                f"{skipped[-1]} are passed over"
            )
        if block.has_margin:
            self.say(f"what stands to the right of column {block.width} is passed over")
        self.learn_columns([row.cells for row in block.rows if row.line >= self.first_line], delimiter)

    def learn_columns(self, rows: list[list[str]], delimiter: str) -> None:
        """Once the names are known: the columns' kinds, and the decimal mark."""
        self.width, rows = len(self.names), [cells for cells in rows if cells != self.header_cells]
        for i, name in enumerate(self.names):
            column = [cells[i] for cells in rows if i < len(cells) and not is_missing(cells[i])]
            # An empty last column may be a target that is missing, so it is not passed over.
            if not column and (not name or not self.named or i < len(self.names) - 1):
                self.blank_columns.add(i)
            self.classify(i, column)
            if {cells[i] for cells in rows if i < len(cells)} == {"*"}:  # a mark, and no overflow
                self.text_columns.add(i)
        labels = Counter(cells[i] for cells in rows for i in self.text_columns if i < len(cells))
        self.categories = {label for label, count in labels.items() if count > 1}
        self.decimal = self.decimal or detect_decimal(
            (c.rstrip("% ") for cells in rows for c in cells if is_value(c)), delimiter
        )

    def data_blocks(
        self, records: Iterable[Record], columns: list[int], doubtful: list[Record]
    ) -> Iterator[Cells]:
        """Lines that may be a footer wait in `doubtful`, until a row after them shows that they are not."""
        rows: list[Record] = []
        for record in records:
            if self.has_margin:
                record = record._replace(cells=record.cells[: self.width])
            if record.line < self.first_line or not any(record.cells) or self._is_aside(record):
                continue
            doubtful.append(record)
            if not self._is_footer(record) or len(doubtful) > MAX_FOOTER_LINES:
                rows += map(self._checked, doubtful)
                doubtful.clear()
            if len(rows) >= self.block_rows:
                yield _cells(rows, columns)
                rows = []
        if rows:
            yield _cells(rows, columns)

    def note_footer(self, footer: list[Record]) -> None:
        if footer:
            self.say(f"the text from {self.unit} {footer[0].line} on is passed over")

    def _is_aside(self, record: Record) -> bool:
        cells = record.cells
        if cells in (self.names, self.header_cells) or not is_number(cells[0]) and record.is_rule:
            return True
        # A label such as #12 starts a data row, not a comment.
        return record.is_comment and not (
            0 in self.text_columns and len(cells) == self.width and any(map(is_number, cells[1:]))
        )

    def _is_footer(self, record: Record) -> bool:
        """Words that are no row of the table, such as "End of data"."""
        first, *rest = record.cells
        if self.width - len(self.text_columns | self.blank_columns) > 1 and not any(
            map(is_value, record.cells)
        ):
            return not all(map(is_missing, record.cells))
        if is_value(first) or is_missing(first):
            return False
        if len(record.cells) == self.width:
            return not any(rest) and self.width > 1 and (0 not in self.text_columns or first.count(" ") > 1)
        return 2 * sum(map(is_value, rest)) <= len(rest) * (0 not in self.text_columns) and (
            any(rest) or 0 not in self.text_columns or " " in first
        )

    def _checked(self, record: Record) -> Record:
        line, cells, _ = record
        if len(cells) != self.width:
            least = max(i + 1 for i in range(self.width) if i not in self.blank_columns)
            if len(cells) < least or any(cells[self.width :]):
                raise ProSparError(
                    f"{self.path}, {self.unit} {line}: {len(cells)} cells where the table has "
                    f"{self.width}. Mend or remove that row."
                )
        for i in self.text_columns:
            if i < len(cells) and cells[i] not in self.categories and re.match(SUMMARY_LABEL, cells[i]):
                raise ProSparError(
                    f"{self.path}, {self.unit} {line}: {cells[i]!r} looks like a summary of the other rows. "
                    "Remove that row or, if it is a run, rename it."
                )
        return record


def _cells(rows: list[Record], columns: list[int]) -> Cells:
    arrays = [
        pa.array([row.cells[i] if i < len(row.cells) else "" for row in rows], pa.string()) for i in columns
    ]
    return Cells(arrays, np.array([row.line for row in rows]))
