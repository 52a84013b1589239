"""Shuffled rows that can be read by position, whether in memory or in shards."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

SAMPLE_BYTES = 2**25
MAX_SAMPLE_ROWS = 2**19


def sample_rows(width: int) -> int:
    """How many rows the start of a model may use."""
    return min(MAX_SAMPLE_ROWS, SAMPLE_BYTES // (8 * width))


@dataclass(frozen=True)
class Rows:
    """Rows first to last of a store. Its segments (shards) are best read from front to back."""

    reader: Callable[[int, int], np.ndarray]
    segment_starts: list[int]
    first: int
    last: int

    def __len__(self) -> int:
        return self.last - self.first

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.reader(self.first + start, self.first + stop)

    def segments(self) -> np.ndarray:
        """Each segment's (start, stop), counted from this set's first row."""
        edges = np.unique(np.clip([*self.segment_starts, self.last], self.first, self.last)) - self.first
        return np.column_stack([edges[:-1], edges[1:]])

    def split(self, count: int) -> tuple["Rows", "Rows"]:
        """All but the last `count` rows, and those."""
        return replace(self, last=self.last - count), replace(self, first=self.last - count)

    def only(self, kept: np.ndarray) -> "Rows":
        """The rows at these ascending positions."""
        starts = np.searchsorted(kept, self.segments()[:, 0]).tolist()
        return Rows(_SubsetReader(self, kept), starts, 0, len(kept))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Rows":
        return replace(self, reader=_MappedReader(self.reader, change))


@dataclass(frozen=True)
class _SubsetReader:
    rows: Rows
    kept: np.ndarray

    def __call__(self, start: int, stop: int) -> np.ndarray:
        wanted = self.kept[start:stop]
        return (
            self.rows.read(wanted[0], wanted[-1] + 1)[wanted - wanted[0]]
            if len(wanted)
            else self.rows.read(0, 0)
        )


@dataclass(frozen=True)
class _MappedReader:
    reader: Callable[[int, int], np.ndarray]
    change: Callable[[np.ndarray], np.ndarray]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self.change(self.reader(start, stop))


@dataclass(frozen=True)
class _ArrayReader:
    values: np.ndarray

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self.values[start:stop]


def in_memory(values: np.ndarray) -> Rows:
    return Rows(_ArrayReader(values), [0], 0, len(values))
