"""Workbooks: Excel's .xlsx and .xls, and OpenDocument's .ods."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from itertools import islice

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import HEAD_ROWS, MAX_LINE_CHARACTERS, Cells, ReadOptions
from prospar_lightning.io.tables.numbers import is_number
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.written.block import Record
from prospar_lightning.io.tables.written.grid import GridTable

# The text is held whole, and so is a sheet, with all the empty cells up to its last row and column.
MAX_HELD_BYTES, MAX_CELLS = 2**27, 2**26
_FILLED = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Za-z]+)(\d+)[^>]*[^/>]>(?!</)""")


class ExcelTable(GridTable):
    unit = "row"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        if source.start(2) == b"PK" and (excess := _excess(source)):
            raise ProSparError(f"{self.path} has {excess}. Save the table alone, as CSV.")
        try:
            with source.open() as file, CalamineWorkbook.from_filelike(file) as book:
                plain = SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible
                shown = [s.name for s in book.sheets_metadata if (s.typ, s.visible) == plain]
                asked = [name for name in book.sheet_names if name == options.sheet]
                sheets = {name: book.get_sheet_by_name(name) for name in asked or shown}
        except CalamineError as error:
            problem = f"{self.path} is no workbook that can be read ({error})"
            raise ProSparError(f"{problem}. Save it as .xlsx or CSV, without a password.") from None
        heads = {name: list(islice(_records(sheet), HEAD_ROWS)) for name, sheet in sheets.items()}
        # Cover sheets and notes hold no table.
        counts = {name: sum(any(map(is_number, row.cells)) for row in head) for name, head in heads.items()}
        tables = [name for name, count in counts.items() if count >= min(2, max(counts.values()))]
        if len(tables) != 1 or options.sheet not in (None, tables[0]):
            raise ProSparError(
                f"{self.path} has the sheets {', '.join(tables) or '(none)'}. Choose one with --data.sheet."
            )
        self.kind, self.sheet, head = f"Excel, sheet {tables[0]!r}", sheets[tables[0]], heads[tables[0]]
        self.check_width(max((len(row.cells) for row in head), default=0))
        self.study(head, "")

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        doubtful: list[Record] = []
        yield from self.data_blocks(_records(self.sheet), columns, doubtful)
        self.note_footer(doubtful)


def _excess(source: Source) -> str | None:
    """What would fill the memory."""
    with zipfile.ZipFile(source.file) as archive:
        held = [
            part for part in archive.infolist() if re.search("(?i)sharedStr|styles|content", part.filename)
        ]
        if sum(part.file_size for part in held) > MAX_HELD_BYTES:
            return f"more text than the limit of {MAX_HELD_BYTES >> 20} MiB"
        for name in (name for name in archive.namelist() if name.endswith(".xml")):
            with archive.open(name) as file:
                tail, height, width = b"", 0, 0
                while block := file.read(4 * MAX_LINE_CHARACTERS):
                    if max(map(len, (block := tail + block).split(b"<"))) > MAX_LINE_CHARACTERS:
                        return f"a cell longer than the limit of {MAX_LINE_CHARACTERS:,} bytes"
                    tail, cells = block[block.rfind(b"<", 0, -200) :], _FILLED.findall(block)
                    height = max([height, *(int(row) for _, row in cells)])
                    width = max([width, *map(_column_number, {column for column, _ in cells})])
                if height * width > MAX_CELLS:
                    return f"a sheet that spans more than the limit of {MAX_CELLS:,} cells"
    return None


def _column_number(letters: bytes) -> int:
    return sum(letter % 32 * 26**place for place, letter in enumerate(reversed(letters)))


def _records(sheet: CalamineSheet) -> Iterator[Record]:
    """A cell that is merged down several rows counts in each."""
    starting, margin = defaultdict(list), [""] * (sheet.start or (0, 0))[1]
    carried: dict[int, tuple[int, str]] = {}  # by column: the last row, and the text
    for (first, column), (last, _) in sheet.merged_cell_ranges or []:
        starting[first].append((column, last))
    for row, values in enumerate(sheet.iter_rows() if sheet.start else []):
        cells = [*margin, *map(_text, values)]
        carried = {column: held for column, held in carried.items() if held[0] >= row}
        carried |= {i: (last, cells[i]) for i, last in starting.pop(row, []) if i < len(cells)}
        for column, (_, text) in carried.items() if any(cells) else []:
            cells[column] = text
        yield Record(row + 1, cells)


def _text(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, a true number cannot be mistaken for grouped thousands.
        return repr(value).removesuffix(".0") + "e0" * (f"{value:.3f}" == repr(value))
    return f"{value} 00:00:00" if type(value) is date else str(value).strip()
