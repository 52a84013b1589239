"""An array in a file, whatever the format."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from prospar_lightning.io.tables.base import MAX_COLUMNS

Box = tuple[slice, ...]


class Variable(NamedTuple):
    """`read` takes a slice for each of the first axes. It gives unpacked values, and NaN for fill values."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Box], np.ndarray]
    dimensions: tuple[str, ...] = ()  # if its axes have names
    attributes: dict[str, Any] = {}  # noqa: RUF012 (never changed)
    chunks: tuple[int, ...] | None = None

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
        if len(self.shape) != 2:
            return list(self.dtype.names or [self.name])
        return [f"{self.name}{i + 1}" for i in range(min(self.shape[1], MAX_COLUMNS + 1))]

    def whole(self) -> np.ndarray:
        return self.read(tuple(slice(0, size) for size in self.shape))


Opener = Callable[[], AbstractContextManager[list[Variable]]]


def as_column(values: np.ndarray) -> pa.Array:
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return pa.array(np.char.decode(values, errors="replace") if values.dtype.kind == "S" else values)
