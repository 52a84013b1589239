"""Excel workbooks."""

import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import TYPE_CHECKING

from prospar_lightning.data.tables.base import HEAD_ROWS, MAX_LINE_CHARACTERS, Cells, ReadOptions
from prospar_lightning.data.tables.numbers import is_number
from prospar_lightning.data.tables.source import Source
from prospar_lightning.data.tables.written.block import Record
from prospar_lightning.data.tables.written.grid import GridTable
from prospar_lightning.errors import ProSparError

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

# Sheets are streamed. A workbook's other parts, its text above all, are held whole.
MAX_HELD_BYTES = 2**27
_CELL_ENDS = (b"c>", b"si>", b"/>")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')


class ExcelTable(GridTable):
    unit = "row"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        self.merged = self._scan()
        with self._workbook() as book:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible" or options.sheet]
            heads = {sheet.title: list(islice(self._records(sheet), HEAD_ROWS)) for sheet in sheets}
        # Cover sheets and notes hold no table.
        counts = {
            title: sum(any(map(is_number, record.cells)) for record in head) for title, head in heads.items()
        }
        tables = [
            title for title, count in counts.items() if options.sheet or count >= min(2, max(counts.values()))
        ]
        if options.sheet not in tables and (options.sheet or len(tables) != 1):
            raise ProSparError(
                f"{self.path} has the sheets {', '.join(tables) or '(none)'}. Choose one with --data.sheet."
            )
        self.sheet = options.sheet or tables[0]
        self.kind, self.padded_width = (
            f"Excel, sheet {self.sheet!r}",
            max((len(r.cells) for r in heads[self.sheet]), default=0),
        )
        self.check_width(self.padded_width)
        self.study(list(map(self._padded, heads[self.sheet])), "")

    def _scan(self) -> dict[str, set[str]]:
        """Each sheet's merged ranges, from a quick pass that also refuses what would fill the memory."""
        merged: dict[str, set[str]] = defaultdict(set)
        with zipfile.ZipFile(self.source.file) as archive:
            parts = [part for part in archive.infolist() if part.filename.endswith((".xml", ".rels"))]
            if (
                sum(
                    part.file_size
                    for part in parts
                    if "worksheets/sheet" not in part.filename
                    and "pivot" not in part.filename
                    and "calcChain" not in part.filename
                )
                > MAX_HELD_BYTES
            ):
                raise ProSparError(
                    f"{self.path} holds more text than the limit of {MAX_HELD_BYTES >> 20} MiB. Save "
                    "the sheet as CSV."
                )
            for part in (
                part for part in parts if "worksheets/" in part.filename or "sharedStrings" in part.filename
            ):
                with archive.open(part) as file:
                    tail, open_for = b"", 0
                    while block := file.read(2**16):
                        block = tail + block
                        end = max(block.rfind(mark) for mark in _CELL_ENDS)
                        open_for = len(block) - end if end >= 0 else open_for + len(block) - len(tail)
                        if open_for > MAX_LINE_CHARACTERS:
                            raise ProSparError(
                                f"{self.path} has a cell longer than the limit of "
                                f"{MAX_LINE_CHARACTERS:,} bytes. Remove it."
                            )
                        merged[part.filename].update(found.decode() for found in _MERGED.findall(block))
                        tail = block[-64:]
        return merged

    @contextmanager
    def _workbook(self) -> Iterator["Workbook"]:
        import openpyxl

        with self.source.open() as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles, which we do not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            with closing(book):
                yield book

    def _records(self, sheet: "Worksheet") -> Iterator[Record]:
        """A cell that is merged down several rows counts in each."""
        from openpyxl.utils import range_boundaries

        starting = defaultdict(list)
        carried: dict[int, tuple[int, str]] = {}  # by column: the last row, and the text
        for column, first, _, last in map(range_boundaries, self.merged[sheet._worksheet_path]):
            starting[first].append((column - 1, last))
        sheet.reset_dimensions()  # some writers state the wrong size
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            cells = list(map(_text, values))
            carried = {column: held for column, held in carried.items() if held[0] >= number}
            carried |= {
                column: (last, cells[column])
                for column, last in starting.pop(number, [])
                if column < len(cells)
            }
            for column, (_, text) in carried.items() if any(cells) else []:
                cells += [""] * (column + 1 - len(cells))
                cells[column] = text
            while cells and not cells[-1]:  # an empty cell may be formatted, however far out
                cells.pop()
            yield Record(number, cells)

    def _padded(self, record: Record) -> Record:
        return record._replace(cells=record.cells + [""] * (self.padded_width - len(record.cells)))

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        doubtful: list[Record] = []
        with self._workbook() as book:
            yield from self.data_blocks(map(self._padded, self._records(book[self.sheet])), columns, doubtful)
        self.note_footer(doubtful)


def _text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, a true number cannot be mistaken for grouped thousands.
        return repr(value) + "e0" * (f"{value:.3f}" == repr(value))
    return "" if value is None else str(value).strip()
