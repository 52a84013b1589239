"""The readers of NumPy's .npy and .npz files, which `tables/opening.py` calls.

Only the headers are parsed, and the values are read as raw bytes, so nothing is unpickled.
"""

import math
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO

import numpy as np

from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.arrays import ArraysTable, open_arrays
from prospar_lightning.io.tables.stored.variables import Variable


def _variable(name: str, file: IO[bytes]) -> Variable:
    """Parse the header of an open .npy file, and return a variable that reads its rows on demand."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, by_column, dtype = np.lib.format.read_array_header_2_0(file)
    width = math.prod(shape[1:])
    origin = file.tell()

    def run(first: int, count: int) -> np.ndarray:
        """Read `count` consecutive values from the .npy file, starting at the flat position `first`."""
        file.seek(origin + first * dtype.itemsize)
        return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)

    def read(where: tuple[slice, ...]) -> np.ndarray:
        """Read the rows in the one slice of `where`, whether the array is stored by row or by column."""
        (rows,) = where
        count = rows.stop - rows.start
        if by_column:
            columns = [run(column * shape[0] + rows.start, count) for column in range(width)]
            return np.stack(columns, axis=1).reshape(count, *shape[1:], order="F")
        return run(rows.start * width, count * width).reshape(count, *shape[1:])

    return Variable(name, shape, np.dtype(object) if dtype.hasobject else dtype, read)


def open_npy(source: Source, options: ReadOptions) -> Table:
    """Open the one array of a .npy file as a table."""

    @contextmanager
    def opener() -> Iterator[list[Variable]]:
        with source.open() as file:
            yield [_variable(options.sheet or "", file)]

    return ArraysTable(source, options, (), "NumPy", opener, ordered=True)


def open_npz(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Open the arrays of a .npz file as a table. `wanted` names any columns that the caller needs."""

    @contextmanager
    def opener() -> Iterator[list[Variable]]:
        with zipfile.ZipFile(source.file) as archive, ExitStack() as files:
            yield [
                _variable(name.removesuffix(".npy"), files.enter_context(archive.open(name)))
                for name in archive.namelist()
            ]

    return open_arrays(source, options, wanted, "NumPy arrays", opener, ordered=True)
