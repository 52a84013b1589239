"""`Table`, the base class of every file format's reader, and `ReadOptions`, which say how to read a file.

The readers in `written/` and `stored/` subclass `Table`. `roles.py` and `reader.py` use it.
"""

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

# The number of first rows from which a reader works out a table's layout and the types of its columns.
HEAD_ROWS = 1000
# The number of cells that are kept of a text column, to judge later what kind of text it holds.
SAMPLE_CELLS = 50
# The largest number of columns that a table may have.
MAX_COLUMNS = 10_000
# The largest length of a line of a text file.
MAX_LINE_CHARACTERS = 1_000_000
# The number of cells to aim for in a block of rows.
BLOCK_CELLS = 2**19
# The delimiter that stands for any run of white space.
WHITE_SPACE = " "


@dataclass(frozen=True)
class ReadOptions:
    """The options that say how to read a table. Those that describe its layout are detected when left out.

    Args:
        delimiter: What separates columns: one character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: The text encoding, such as cp1251.
        header_row: The line that holds the column names, from 1. 0 if there is none.
        sheet: Which part of a file to read: a workbook's sheet, a layer, arrays as a,b, or a file in a zip.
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
        """Raise an error for any option whose value cannot work."""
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
        """The words and numbers that --data.missing_values declares to mean a missing value, as text.

        It is None if the option was not given, and [] if it is "none".
        """
        given = self.missing_values
        if given is None:
            return None
        words = [str(word).strip() for word in (given if isinstance(given, list) else str(given).split(","))]
        return [word for word in words if word.lower() not in ("none", "")]

    @property
    def separator(self) -> str | None:
        """The character that `delimiter` stands for, or None if no delimiter was given."""
        return {"tab": "\t", "\\t": "\t", "space": WHITE_SPACE}.get(self.delimiter or "", self.delimiter)


class Cells(NamedTuple):
    """Some columns of a block of a table's rows, as read from the file and not yet converted to numbers."""

    columns: list[pa.Array]
    positions: np.ndarray  # each row's line or row number, for messages


class Table(ABC):
    """An open file, seen as named columns of cells. Each file format has a subclass.

    A subclass sets `names`, marks the columns that hold no numbers, and implements `cells`. It sets the other
    attributes if its format has that information. Where an attribute holds integers, they are the positions
    of columns in `names`.
    """

    kind = "a table"  # the format, as `prospar inspect` describes it
    unit = "row"  # the word with which messages point to a row, such as "line" in a text file

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source = source
        self.path = source.name  # the file's name in messages
        self.options = options
        self.names: list[str] = []
        self.named = True  # whether the names come from the file, and are not column1, column2 and so on
        self.header_line: int | None = None
        self.rows: int | None = None  # the number of rows, if the file states it
        self.decimal = options.decimal
        self.text_columns: set[int] = set()
        self.flag_columns: set[int] = set()  # the columns that hold the words true and false
        self.list_columns: set[int] = set()
        self.blank_columns: set[int] = set()
        self.aside: dict[int, str] = {}  # further columns that are not inputs, each with the reason
        self.samples: dict[int, list[str]] = {}  # the first cells of each text column
        # The values of the columns that are constant within each file, such as a Parquet partition's key.
        self.folder_values: dict[str, set[str | None]] = {}
        self.target_unclear = False  # whether the order of the columns fails to show which is the target
        self.given_targets: list[str] = []  # the columns that came separately, as the targets
        self.declares_gaps = False  # whether the file itself marks cells that hold no data
        self.globe: list[str] = []  # the longitude and the latitude, if they span the whole globe
        self.crs: str | None = None  # the coordinate reference system, if the file names one
        self.place: list[str] = []  # the columns that the file itself calls a map's x and y
        self.counted: list[str] = []  # the columns that only count a grid's cells along a dimension
        self.axes: tuple[str, ...] = ()  # the names of the axes, if the file holds a grid
        self.dated: list[str] = []  # the columns that the file itself calls dates
        self.labelled: list[str] = []  # the columns that the file itself calls categories
        # The caller of `cells` sets the next two.
        self.read_as_numbers: set[str] = (
            set()
        )  # the columns to read as the stored numbers, even if they are dates
        self.in_order = False  # whether the rows must come in order
        self._said: set[str] = set()
        self._date_orders: dict[int, tuple[Order, ...]] = {}

    def say(self, note: str, level: int = logging.INFO) -> None:
        """Log a note after the file's name, such as a choice made for the user. No note is logged twice."""
        if note not in self._said:
            self._said.add(note)
            log.log(level, f"{self.path}: {note}.")

    def classify(self, column: int, cells: list[str]) -> None:
        """Mark a column as holding text, or true and false, if its first `cells` show that it does."""
        declared = self.options.missing_words or []
        cells = [cell for cell in cells if not is_missing(cell) and cell not in declared]
        if cells and all(map(is_flag, cells)):
            self.flag_columns.add(column)
        elif cells and not any(is_value(cell) and not is_flag(cell) for cell in cells):
            self.text_columns.add(column)
            self.samples[column] = cells[:SAMPLE_CELLS]

    def date_orders(self, column: int) -> tuple[Order, ...]:
        """Return the orders of day, month and year that all dates of a column allow.

        Unless --data.day_first gives the order, the first call for a column reads the whole column.
        """
        if self.options.day_first is not None:
            return (DAY_FIRST if self.options.day_first else MONTH_FIRST,)
        if column not in self._date_orders:
            blocks = (
                as_text(block.columns[0]).drop_null().unique().to_pylist() for block in self.cells([column])
            )
            self._date_orders[column] = possible_orders(cell.strip() for block in blocks for cell in block)
        return self._date_orders[column]

    def name_by_position(self, width: int) -> None:
        """Name the `width` columns of a table without a header column1, column2 and so on."""
        self.check_width(width)
        self.names = [f"column{i + 1}" for i in range(width)]
        self.named = False

    def check_width(self, width: int) -> None:
        """Raise an error if `width` is more columns than a table may have."""
        if width > MAX_COLUMNS:
            raise ProSparError(
                f"{self.path} has {width:,} columns; the limit is {MAX_COLUMNS:,}. "
                "Each run must be a row: is the table transposed?"
            )

    @property
    def block_rows(self) -> int:
        """The number of rows to read in one block, which is smaller for a wide table."""
        return max(1, min(2**16, BLOCK_CELLS // max(1, len(self.names))))

    @abstractmethod
    def cells(self, columns: list[int]) -> Iterator[Cells]:
        """Yield the cells of the columns at these positions, block by block, from the first row on."""


def no_rows(path: Path | str) -> ProSparError:
    """Return the error for a table that has no usable rows."""
    return ProSparError(f"{path} has no rows of numbers. Give a table with one run per row.")
