"""Tables that people lay out by hand: finding the header, and telling data rows from the rest."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from prospar_lightning.data.tables.base import Cells, Table, no_rows
from prospar_lightning.data.tables.numbers import detect_decimal, is_missing, is_number
from prospar_lightning.errors import ProSparError

Record = tuple[int, list[str]]  # a line number and its trimmed cells
COMMENT_MARKS = ("#", "%", "//")
SUMMARY_LABEL = re.compile(r"(?i)(grand |sub)?totals?:?|sum:?|average:?|mean:?")
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)")


def usual_width(records: list[Record]) -> int:
    """The commonest width among rows that hold a number; the greater of two that tie."""
    widths = Counter(
        len(cells) for _, cells in records if any(map(is_number, cells)) and not _commented(cells)
    )
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _commented(cells: list[str]) -> bool:
    return cells[0].startswith(COMMENT_MARKS) and not is_missing(cells[0])


class GridTable(Table):
    """Base of the text and spreadsheet readers."""

    unit = "line"
    header_line = 0  # lines up to this one are not data

    def study(self, head: list[Record], delimiter: str) -> None:
        """Set the names, the column kinds and the decimal mark from the first rows."""
        head = [(line, cells) for line, cells in head if any(cells)]
        given = self.options.header_row
        body = [record for record in head if record[0] > (given or 0)]
        self.width = usual_width(body)
        self.check_width(self.width)
        rows = [(line, cells) for line, cells in body if len(cells) == self.width and not _commented(cells)]
        numeric = [i for i in range(self.width) if any(is_number(cells[i]) for _, cells in rows)]
        first = next((line for line, cells in rows if self._looks_like_data(cells, numeric)), None)
        if first is None:
            raise no_rows(self.path)
        if given is None:
            header = self._find_header([record for record in head if record[0] <= first], rows)
        else:
            header = self._given_header(head, given, first)
        if header is None:
            self.name_by_position(self.width)
        else:
            # R writes no name over its row names.
            self.names = [""] + header if len(header) == self.width - 1 and not self._ragged(rows) else header
            self.names = (self.names + [""] * self.width)[: max(self.width, len(self.names))]
            self.width = len(self.names)
        data = [cells for line, cells in rows if line > self.header_line]
        self._classify(data)
        labels = Counter(cells[0] for cells in data)
        self.categories = {label for label, count in labels.items() if count > 1}
        self.decimal = self.decimal or detect_decimal(
            (c for cells in data for c in cells if is_number(c)), delimiter
        )

    @staticmethod
    def _looks_like_data(cells: list[str], numeric: list[int]) -> bool:
        numbers = sum(is_number(cells[i]) for i in numeric)
        return numbers > 0 and 2 * numbers >= sum(not is_missing(cells[i]) for i in numeric)

    @staticmethod
    def _ragged(rows: list[Record]) -> bool:
        """Whether the data rows end in a delimiter."""
        return not any(cells[-1] for _, cells in rows)

    def _given_header(self, head: list[Record], given: int, first: int) -> list[str] | None:
        # Rows of units may follow the header, or titles precede a table without one.
        skipped = [line for line, cells in head if given < line < first and not any(map(is_number, cells))]
        self.header_line = max([given, *skipped])
        if given == 0:
            return None
        header = dict(head).get(given)
        if header is None:
            raise ProSparError(f"{self.path}: --data.header_row is {given}, but that line is empty.")
        return self._uncommented(header) if len(header) > self.width else header

    def _find_header(self, top: list[Record], rows: list[Record]) -> list[str] | None:
        *above, (first_line, first) = top
        if self._is_numbered_header(first, rows) and not any(
            self._could_be_header(c, rows) for _, c in above
        ):
            self.header_line = first_line
            return first
        plain = [(line, cells) for line, cells in above if not _commented(cells)]
        candidates = [(line, cells) for line, cells in plain if self._could_be_header(cells, rows)]
        units = [line for line, cells in candidates[1:] if all(_UNIT.fullmatch(cell) for cell in cells)]
        candidates = [record for record in candidates if record[0] not in units]
        # A short title can pass for R's header, but not beside a header of full width.
        candidates = [record for record in candidates if len(record[1]) >= self.width] or candidates
        if len(candidates) > 1 and candidates[-2][0] + 1 == candidates[-1][0]:
            raise ProSparError(
                f"{self.path}: {self.unit}s {candidates[-2][0]} and {candidates[-1][0]} could each be the "
                "header. Name the right one with --data.header_row."
            )
        if candidates:
            self.header_line = max([candidates[-1][0], *units])
            return candidates[-1][1]
        # Rows of numbers above the first full row are damaged data, and must be reported as such.
        self.header_line = max((line for line, cells in plain if not all(map(is_number, cells))), default=0)
        if plain and sum(map(bool, plain[-1][1])) > 1 and plain[-1][0] + 1 == first_line:
            raise ProSparError(
                f"{self.path}, {self.unit} {plain[-1][0]}: {sum(map(bool, plain[-1][1]))} cells, but the "
                "rows "
                f"below have {self.width}. Mend it or, if it is only a title, give --data.header_row 0."
            )
        # NumPy and gnuplot put the names in the last comment.
        for _, cells in reversed(above):
            names = self._uncommented(cells)
            if _commented(cells) and len(names) == self.width and not any(map(is_number, names)):
                self.header_line = first_line - 1
                return names
        return None

    def _uncommented(self, cells: list[str]) -> list[str]:
        first = cells[0].lstrip("#%/ ")
        return cells[1:] if not first and len(cells) > self.width else [first, *cells[1:]]

    def _could_be_header(self, cells: list[str], rows: list[Record]) -> bool:
        filled = [i for i in range(self.width) if any(row[i] for _, row in rows[-50:])]
        if len(cells) == self.width - 1 and not self._ragged(rows):
            labels = [row[0] for _, row in rows]
            counted = all(not is_number(label) or label.isdigit() for label in labels)
            return (
                all(cells) and counted and len(set(labels)) == len(labels) and not any(map(is_number, cells))
            )
        if any(cells[self.width :]) or len(cells) <= max(filled, default=0):
            return False
        return all(cells[i] for i in filled[1:]) and not all(map(is_number, cells))

    def _is_numbered_header(self, cells: list[str], rows: list[Record]) -> bool:
        """pandas names the columns of a bare array 0, 1, 2, …"""
        names = cells[1:] if cells[0] == "" else cells
        if len(names) < 2 or names != [str(i) for i in range(len(names))]:
            return False
        whole = [all(row[i].lstrip("-").isdigit() for _, row in rows) for i in range(-len(names), 0)]
        if cells[0] == "" or not any(whole):
            return True
        raise ProSparError(
            f"{self.path}: the first row, {', '.join(names[:3])}…, could be names or data. "
            "Give --data.header_row 1 or --data.header_row 0."
        )

    def _classify(self, data: list[list[str]]) -> None:
        for i, name in enumerate(self.names):
            column = [cells[i] for cells in data if i < len(cells) and not is_missing(cells[i])]
            # An empty last column may be a target that is missing, so it is not passed over.
            if not column and (not name or not self.named or i < len(self.names) - 1):
                self.blank_columns.add(i)
            elif column and not any(map(is_number, column)):
                self.text_columns.add(i)

    def data_blocks(self, records: Iterable[Record], columns: list[int]) -> Iterator[Cells]:
        """Drop empty rows, comments and repeated headers, and check every other row's width."""
        lines: list[int] = []
        rows: list[list[str]] = []
        least = max(i + 1 for i in range(self.width) if i not in self.blank_columns)
        for line, cells in records:
            if line <= self.header_line or not any(cells) or cells == self.names:
                continue
            if _commented(cells) and not (0 in self.text_columns and self._holds_numbers(cells)):
                continue
            if len(cells) < least or any(cells[self.width :]):
                raise ProSparError(
                    f"{self.path}, {self.unit} {line}: {len(cells)} cells where the table has {self.width}. "
                    "Mend or remove that row, or check --data.delimiter."
                )
            if (
                0 in self.text_columns
                and SUMMARY_LABEL.fullmatch(cells[0])
                and cells[0] not in self.categories
            ):
                raise ProSparError(
                    f"{self.path}, {self.unit} {line}: {cells[0]!r} looks like a summary of the other rows. "
                    "Remove that row or, if it is a run, rename it."
                )
            lines.append(line)
            rows.append(cells)
            if len(rows) == self.block_rows:
                yield _cells(rows, lines, columns)
                lines, rows = [], []
        if rows:
            yield _cells(rows, lines, columns)

    def _holds_numbers(self, cells: list[str]) -> bool:
        """A label such as #12 starts a data row, not a comment."""
        return len(cells) == self.width and any(map(is_number, cells[1:]))


def _cells(rows: list[list[str]], lines: list[int], columns: list[int]) -> Cells:
    arrays = [pa.array([row[i] if i < len(row) else "" for row in rows], pa.string()) for i in columns]
    return Cells(arrays, np.array(lines))
