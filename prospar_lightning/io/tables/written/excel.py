"""The reader of workbooks: Excel's .xlsx and .xls, and OpenDocument's .ods. `tables/opening.py` calls it."""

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
from prospar_lightning.io.tables.written.grid import CellTable

# The limit on the unpacked size of a workbook's text and styles, which are held in memory whole.
MAX_HELD_BYTES = 2**27
# The limit on a sheet's cells. It is held whole too, with all the empty cells up to its last row and column.
MAX_CELLS = 2**26
# The XML tag of a cell that is not empty. The groups are its column's letters and its row's number.
_FILLED = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Za-z]+)(\d+)[^>]*[^/>]>(?!</)""")


class ExcelTable(CellTable):
    """One sheet of a workbook: the one that --data.sheet names, or else the only visible one with a table."""

    unit = "row"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        excess = _excess(source) if source.start(2) == b"PK" else None
        if excess:
            raise ProSparError(
                f"The workbook {self.path} is too large to read safely: it has {excess}. Save only the "
                "sheet with your table, as CSV."
            )
        try:
            with source.open() as file, CalamineWorkbook.from_filelike(file) as book:
                plain = SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible
                shown = [s.name for s in book.sheets_metadata if (s.typ, s.visible) == plain]
                asked = [name for name in book.sheet_names if name == options.sheet]
                sheets = {name: book.get_sheet_by_name(name) for name in asked or shown}
        except CalamineError as error:
            problem = f"{self.path} is not a workbook that can be read ({error})"
            raise ProSparError(f"{problem}. Save it as .xlsx or CSV, without a password.") from None
        heads = {name: list(islice(_records(sheet), HEAD_ROWS)) for name, sheet in sheets.items()}
        # Cover sheets and notes hold no table, which shows in their having under two rows with numbers.
        counts = {name: sum(any(map(is_number, row.cells)) for row in head) for name, head in heads.items()}
        tables = [name for name, count in counts.items() if count >= min(2, max(counts.values()))]
        if len(tables) != 1 or options.sheet not in (None, tables[0]):
            raise ProSparError(
                f"{self.path} has the sheets {', '.join(tables) or '(none)'}. Choose one with --data.sheet."
            )
        self.kind = f"Excel, sheet {tables[0]!r}"
        self.sheet = sheets[tables[0]]
        head = heads[tables[0]]
        self.check_width(max((len(row.cells) for row in head), default=0))
        self.study(head, "")

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        possible_footer: list[Record] = []
        yield from self.data_blocks(_records(self.sheet), columns, possible_footer)
        self.note_footer(possible_footer)


def _excess(source: Source) -> str | None:
    """Check whether an .xlsx or .ods workbook is too large to load, before it is opened.

    Returns words for an error message, such as "more text than the limit of 128 MiB", or None if it is within
    all limits.

    The XML is scanned as a stream, so the check itself needs little memory.
    """
    with zipfile.ZipFile(source.file) as archive:
        held = [
            part for part in archive.infolist() if re.search("(?i)sharedStr|styles|content", part.filename)
        ]
        if sum(part.file_size for part in held) > MAX_HELD_BYTES:
            return f"more text than the limit of {MAX_HELD_BYTES >> 20} MiB"
        for name in (name for name in archive.namelist() if name.endswith(".xml")):
            with archive.open(name) as file:
                tail = b""
                height = 0
                width = 0
                while block := file.read(4 * MAX_LINE_CHARACTERS):
                    block = tail + block
                    if max(map(len, block.split(b"<"))) > MAX_LINE_CHARACTERS:
                        return f"a cell longer than the limit of {MAX_LINE_CHARACTERS:,} bytes"
                    # The last tags may be cut short, so they are scanned again with the next block.
                    tail = block[block.rfind(b"<", 0, -200) :]
                    cells = _FILLED.findall(block)
                    height = max([height, *(int(row) for _, row in cells)])
                    width = max([width, *map(_column_number, {column for column, _ in cells})])
                if height * width > MAX_CELLS:
                    return f"a sheet that spans more than the limit of {MAX_CELLS:,} cells"
    return None


def _column_number(letters: bytes) -> int:
    """Convert a column's letters to its number: A is 1, and AA is 27."""
    return sum(letter % 32 * 26**place for place, letter in enumerate(reversed(letters)))


def _records(sheet: CalamineSheet) -> Iterator[Record]:
    """Yield a sheet's rows as records of text. A cell that is merged down several rows counts in each."""
    # The reader leaves out the empty columns to the left of the first cell, so they are put back.
    margin = [""] * (sheet.start or (0, 0))[1]
    # For each row, this lists the column and the last row of the merged cells that start in it.
    starting = defaultdict(list)
    # For each column with a merged cell in the current row, this holds that cell's last row and its text.
    carried: dict[int, tuple[int, str]] = {}
    for (first, column), (last, _) in sheet.merged_cell_ranges or []:
        starting[first].append((column, last))
    for row, values in enumerate(sheet.iter_rows() if sheet.start else []):
        cells = [*margin, *map(_text, values)]
        carried = {column: held for column, held in carried.items() if held[0] >= row}
        carried |= {i: (last, cells[i]) for i, last in starting.pop(row, []) if i < len(cells)}
        if any(cells):
            for column, (_, text) in carried.items():
                cells[column] = text
        yield Record(row + 1, cells)


def _text(value: object) -> str:
    """Return a cell's value as text, so that it can be parsed like a cell of a text file."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        has_three_decimals = f"{value:.3f}" == repr(value)
        # With an exponent, a number such as 1.234 cannot be mistaken for grouped thousands.
        return f"{text}e0" if has_three_decimals else text
    return f"{value} 00:00:00" if type(value) is date else str(value).strip()
