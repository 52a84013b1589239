"""What every file format's reader provides, and the options that settle an ambiguous file."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError, require_at_least, require_one_of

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
        sheet: The workbook's sheet, or the array in an .npz file.
        drop_missing: Drop and count rows with missing or infinite values, instead of stopping.
    """

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    drop_missing: bool = False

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
    def separator(self) -> str | None:
        return {"tab": "\t", "\\t": "\t", "space": WHITE_SPACE}.get(self.delimiter or "", self.delimiter)


class Cells(NamedTuple):
    """A block of rows as the file holds them."""

    columns: list[pa.Array]
    positions: np.ndarray  # each row's line or row number, for messages


class Table(ABC):
    """An open file. Subclasses set `names`, and `text_columns` for those that hold no numbers."""

    unit = "row"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options
        self.names: list[str] = []
        self.named = True
        self.text_columns: set[int] = set()
        self.index_columns: set[int] = set()
        self.blank_columns: set[int] = set()
        self.decimal = options.decimal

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
        """The given columns, block by block, in file order."""


def no_rows(path: Path | str) -> ProSparError:
    return ProSparError(f"{path} has no rows of numbers. Give a table with one run per row.")
