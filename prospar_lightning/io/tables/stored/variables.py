"""`Variable`, which describes an array in a file in the same way for every format.

The readers of NumPy, HDF5, NetCDF, MATLAB, Zarr and raster files produce `Variable`s, and `ArraysTable` and
`FieldTable` turn them into rows.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from prospar_lightning.io.tables.base import MAX_COLUMNS

# A rectangular part of an array, as a slice for each axis.
Box = tuple[slice, ...]


class Variable(NamedTuple):
    """An array in a file, which is read one part at a time.

    `read` takes a slice for each of the first axes. It returns the values with any packing (a scale and an
    offset) undone, and with NaN in place of the file's fill values.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    dimensions: tuple[str, ...] = ()  # the names of the axes, if they have any
    attributes: dict[str, Any] = {}  # noqa: RUF012 (never changed)
    chunks: tuple[int, ...] | None = None  # the shape of the chunks in which the file stores the array

    @classmethod
    def constant(cls, name: str, value: Any, attributes: dict[str, Any] | None = None) -> "Variable":
        """Return a variable that has one value and no dimensions."""
        array = np.array(value)
        return cls(name, (), array.dtype, lambda _: array, (), attributes or {})

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    @property
    def columns(self) -> list[str]:
        """The names of the table columns that the array gives. A matrix x gives x1, x2 and so on."""
        if len(self.shape) != 2:
            return list(self.dtype.names or [self.name])
        return [f"{self.name}{i + 1}" for i in range(min(self.shape[1], MAX_COLUMNS + 1))]

    def whole(self) -> np.ndarray:
        """Read the whole array."""
        return self.read(tuple(slice(0, size) for size in self.shape))


# A function that opens a file as a context manager. The variables can be read until the context ends.
Opener = Callable[[], AbstractContextManager[list[Variable]]]


def as_column(values: np.ndarray) -> pa.Array:
    """Convert values (n,) to an Arrow array, in this machine's byte order and with bytes decoded as text."""
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return pa.array(np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values)
