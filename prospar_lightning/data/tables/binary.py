"""Parquet, NumPy and Excel files."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from prospar_lightning.data.tables.base import Cells, ReadOptions, Table
from prospar_lightning.data.tables.grid import GridTable, Record
from prospar_lightning.data.tables.numbers import as_text, is_number
from prospar_lightning.data.tables.text import HEAD_LINES
from prospar_lightning.errors import ProSparError


def _choose(path: Path, kind: str, names: list[str], wanted: str | None) -> str:
    if wanted in names or (wanted is None and len(names) == 1):
        return wanted or names[0]
    raise ProSparError(f"{path} has the {kind} {', '.join(names) or '(none)'}. Choose one with --data.sheet.")


class ParquetTable(Table):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with self._open() as file:
            schema = file.schema_arrow
            self.check_width(len(schema))
            first = next(file.iter_batches(HEAD_LINES), None)
        self.names = schema.names
        saved_index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.index_columns = {i for i, name in enumerate(self.names) if name in saved_index}
        self.text_columns = {i for i, column in enumerate(first or []) if not self._holds_numbers(column)}

    def _open(self) -> pyarrow.parquet.ParquetFile:
        # Buffered, or Arrow would load a whole row group, however large.
        return pyarrow.parquet.ParquetFile(
            self.path, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
        )

    @staticmethod
    def _holds_numbers(column: pa.Array) -> bool:
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
        return any(kind(column.type) for kind in kinds) or any(
            is_number(cell.strip()) for cell in as_text(column).drop_null().to_pylist()
        )

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        wanted, row = [self.names[i] for i in columns], 1
        with self._open() as file:
            for batch in file.iter_batches(
                self.block_rows, columns=list(dict.fromkeys(wanted)), use_threads=False
            ):
                yield Cells([batch[name] for name in wanted], np.arange(row, row + len(batch)))
                row += len(batch)


class NumpyTable(Table):
    """A matrix or record array in .npy, or the arrays of an .npz side by side. Nothing is unpickled."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        self.members = [""]
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                self.members = [name.removesuffix(".npy") for name in archive.namelist()]
            if options.sheet is not None:
                self.members = [_choose(path, "arrays", self.members, options.sheet)]
        # The target defaults to the last column, however the arrays were ordered.
        self.members.sort(key=lambda member: member.lower() == "y")
        lengths = set()
        for member in self.members:
            with self._array(member) as (_, shape, _, dtype):
                lengths.add(shape[0])
                self.check_width(len(self.names) + math.prod(shape[1:]))
                numbered = [f"{member}{i + 1}" for i in range(shape[1])] if len(shape) == 2 else [member]
                for name in dtype.names or numbered:
                    if (dtype[name] if dtype.names else dtype).kind not in "biuf":
                        self.text_columns.add(len(self.names))
                    self.names.append(name)
        if len(lengths) != 1:
            raise ProSparError(f"{path}: its arrays differ in length. Choose one with --data.sheet.")
        if len(self.members) == 1 and not dtype.names:
            self.name_by_position(len(self.names))

    @contextmanager
    def _array(self, member: str) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
        with zipfile.ZipFile(self.path).open(f"{member}.npy") if member else self.path.open("rb") as file:
            old = np.lib.format.read_magic(file) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            shape, by_column, dtype = read_header(file)
            if dtype.hasobject or dtype.kind == "c" or len(shape) not in ((1,) if dtype.names else (1, 2)):
                raise ProSparError(
                    f"{self.path}: an array of shape {shape} and type {dtype} is not a table. "
                    "Save a two-dimensional array of real numbers, or choose one with --data.sheet."
                )
            yield file, shape, by_column, dtype

    def _blocks(self, member: str) -> Iterator[list[np.ndarray]]:
        with self._array(member) as (file, shape, by_column, dtype):
            width, origin = math.prod(shape[1:]), file.tell()

            def read(first: int, count: int) -> np.ndarray:
                file.seek(origin + first * dtype.itemsize)
                return np.frombuffer(file.read(count * dtype.itemsize), dtype, count).astype(
                    dtype.newbyteorder("=")
                )

            for start in range(0, shape[0], self.block_rows):
                rows = min(self.block_rows, shape[0] - start)
                if by_column:
                    yield [read(column * shape[0] + start, rows) for column in range(width)]
                else:
                    block = read(start * width, rows * width)
                    yield (
                        [block[name] for name in dtype.names]
                        if dtype.names
                        else list(block.reshape(rows, -1).T)
                    )

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        row = 1
        for parts in zip(*map(self._blocks, self.members), strict=True):
            arrays = [array for part in parts for array in part]
            yield Cells([pa.array(arrays[i]) for i in columns], np.arange(row, row + len(arrays[0])))
            row += len(arrays[0])


class ExcelTable(GridTable):
    unit = "row"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        super().__init__(path, options)
        with self._workbook() as book:
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible" or options.sheet]
            heads = {sheet.title: list(islice(self._records(sheet), HEAD_LINES)) for sheet in sheets}
        # Cover sheets and notes hold no table.
        counts = {
            title: sum(any(map(is_number, cells)) for _, cells in head) for title, head in heads.items()
        }
        tables = [
            title for title, count in counts.items() if options.sheet or count >= min(2, max(counts.values()))
        ]
        self.sheet = _choose(path, "sheets", tables, options.sheet)
        self.width = max((len(cells) for _, cells in heads[self.sheet]), default=0)
        self.study([self._padded(record) for record in heads[self.sheet]], "")

    @contextmanager
    def _workbook(self) -> Iterator[Any]:
        import openpyxl

        with self.path.open("rb") as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles, which we do not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                yield book

    @staticmethod
    def _records(sheet: Any) -> Iterator[Record]:
        sheet.reset_dimensions()  # some writers state the wrong size
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            # With an exponent, a true number cannot be mistaken for grouped thousands.
            cells = [repr(v) + "e0" * (f"{v:.3f}" == repr(v)) if isinstance(v, float) else v for v in values]
            yield number, ["" if cell is None else str(cell).strip() for cell in cells]

    def _padded(self, record: Record) -> Record:
        return record[0], record[1] + [""] * (self.width - len(record[1]))

    def cells(self, columns: list[int]) -> Iterator[Cells]:
        with self._workbook() as book:
            yield from self.data_blocks(map(self._padded, self._records(book[self.sheet])), columns)
