"""What every file format's reader provides, and the options that settle an ambiguous file."""

import codecs
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError, require_at_least, require_one_of
from prospar_lightning.io.tables.date_order import DAY_FIRST, MONTH_FIRST, Order, possible_orders
from prospar_lightning.io.tables.numbers import as_text, is_flag, is_missing, is_value
from prospar_lightning.io.tables.source import Source

log = logging.getLogger(__name__)

HEAD_ROWS, SAMPLE_CELLS = 1000, 50
MAX_COLUMNS = 10_000
MAX_LINE_CHARACTERS = 1_000_000
BLOCK_CELLS = 2**19
WHITE_SPACE = " "


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. Each is detected when left out.

    Args:
        delimiter: What separates columns: one character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: The text encoding, such as cp1251.
        header_row: The line that holds the column names, from 1. 0 if there is none.
        sheet: Which part of a file to read: a workbook's sheet, a layer, arrays as a,b, or a member of a zip.
        missing_values: Numbers or words that stand for a missing value, as -9999,1e31; or none.
        drop_missing: Drop and count rows with missing or infinite values, instead of stopping.
        day_first: Whether 01/02/2024 is the 1st of February, if no other date of its column shows that.
        crs: The reference system of x and y, as EPSG:32633, if the file does not name it.
        x_key: In WebDataset shards that another tool wrote, the key that holds a sample's inputs, as x.npy.
        y_key: The key that holds its target. The columns are then named x1, x2 and so on, and y.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    missing_values: str | float | list[str | float] | None = None
    drop_missing: bool = False
    x_key: str | None = None
    y_key: str | None = None
    day_first: bool | None = None
    crs: str | None = None

    def __post_init__(self) -> None:
        require_one_of("--data.decimal", self.decimal, [".", ","])
        require_at_least("--data.header_row", self.header_row, 0)
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ProSparError(f"--data.delimiter is {self.delimiter!r}; give one character, tab or space.")
        try:
            codecs.lookup(self.encoding or "utf-8")
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ProSparError(
                f"--data.encoding {self.encoding!r} is unknown; try utf-8 or cp1252."
            ) from None

    @property
    def missing_words(self) -> list[str] | None:
        if (given := self.missing_values) is None:
            return None
        words = [str(word).strip() for word in (given if isinstance(given, list) else str(given).split(","))]
        return [word for word in words if word.lower() not in ("none", "")]

    @property
    def separator(self) -> str | None:
        return {"tab": "\t", "\\t": "\t", "space": WHITE_SPACE}.get(self.delimiter or "", self.delimiter)


class Cells(NamedTuple):
    """A block of rows as the file holds them."""

    columns: list[pa.Array]
    positions: np.ndarray  # each row's line or row number, for messages


class Table(ABC):
    """An open file. Subclasses set `names`, and say which columns hold no numbers."""

    kind, unit = "a table", "row"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.path, self.options = source, source.name, options
        self.names: list[str] = []
        self.named = True
        self.header_line: int | None = None
        self.rows: int | None = None  # if the file says
        self.decimal = options.decimal
        self.text_columns: set[int] = set()
        self.flag_columns: set[int] = set()  # true and false, in words
        self.list_columns: set[int] = set()
        self.blank_columns: set[int] = set()
        self.aside: dict[int, str] = {}  # further columns that are no inputs, each with the reason
        self.samples: dict[int, list[str]] = {}  # of the text columns
        self.folder_values: dict[str, set[str | None]] = {}  # of the columns that have one for each file
        self.target_unclear = False  # whether the order of the columns says nothing
        self.given_targets: list[str] = []  # the columns that came separately, as the targets
        self.declares_gaps = False  # whether the file itself marks cells that hold no data
        self.globe: list[str] = []  # the longitude and the latitude, if they go right round
        self.crs: str | None = None  # the coordinate reference system, if the file names one
        self.place: list[str] = []  # the columns that the file itself calls a map's x and y
        self.counted: list[str] = []  # the columns that only count a grid's cells along a dimension
        self.axes: tuple[str, ...] = ()  # of a grid
        self.dated: list[str] = []  # the columns that the file itself calls dates
        self.labelled: list[str] = []  # and categories
        # Set by whoever reads: the dates that are wanted as raw offsets, and whether the rows' order matters.
        self.undated: set[str] = set()
        self.in_order = False
        self._said: set[str] = set()
        self._date_orders: dict[int, tuple[Order, ...]] = {}

    def say(self, note: str, level: int = logging.INFO) -> None:
        """Tell the user of something that was decided for them, once."""
        if note not in self._said:
            self._said.add(note)
            log.log(level, f"{self.path}: {note}.")

    def classify(self, column: int, cells: list[str]) -> None:
        """From its first cells, as text."""
        declared = self.options.missing_words or []
        cells = [cell for cell in cells if not is_missing(cell) and cell not in declared]
        if cells and all(map(is_flag, cells)):
            self.flag_columns.add(column)
        elif cells and not any(is_value(cell) and not is_flag(cell) for cell in cells):
            self.text_columns.add(column)
            self.samples[column] = cells[:SAMPLE_CELLS]

    def date_orders(self, column: int) -> tuple[Order, ...]:
        """Return the orders of day, month and year that a column's dates allow. It is read once for that."""
        if self.options.day_first is not None:
            return (DAY_FIRST if self.options.day_first else MONTH_FIRST,)
        if column not in self._date_orders:
            blocks = (
                as_text(block.columns[0]).drop_null().unique().to_pylist() for block in self.cells([column])
            )
            self._date_orders[column] = possible_orders(cell.strip() for block in blocks for cell in block)
        return self._date_orders[column]

    def name_by_position(self, width: int) -> None:
        self.check_width(width)
        self.names, self.named = [f"column{i + 1}" for i in range(width)], False

    def check_width(self, width: int) -> None:
        if width > MAX_COLUMNS:
            raise ProSparError(
                f"{self.path} has {width:,} columns; the limit is {MAX_COLUMNS:,}. "
                "Each run must be a row: is the table transposed?"
            )

    @property
    def block_rows(self) -> int:
        return max(1, min(2**16, BLOCK_CELLS // max(1, len(self.names))))

    @abstractmethod
    def cells(self, columns: list[int]) -> Iterator[Cells]:
        """The given columns, block by block."""


def no_rows(path: Path | str) -> ProSparError:
    return ProSparError(f"{path} has no rows of numbers. Give a table with one run per row.")
