"""`Rows`, a view of shuffled rows that can be read by position, whether they are in memory or in shards.

A `Dataset` keeps its training and validation rows in this form, and the loaders in `loader.py` read them. The
readers here are classes rather than closures, so that a `Rows` can be pickled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

# A model is initialised from a sample of the training rows, which takes at most this many bytes.
SAMPLE_BYTES = 2**25
# That sample has at most this many rows.
MAX_SAMPLE_ROWS = 2**19


def sample_rows(width: int) -> int:
    """Return how many training rows, at most, are sampled to initialise a model.

    The limit falls as `width`, the number of float64 columns, grows, so that the sample's memory is bounded.
    """
    return min(MAX_SAMPLE_ROWS, SAMPLE_BYTES // (8 * width))


@dataclass(frozen=True)
class Rows:
    """A range of a table's rows that can be read by position, whether they are in memory or in shard files.

    It covers the rows from `first` up to, but not including, `last`, which the function `reader` fetches. The
    table is divided into segments, each of which is best read from front to back. A segment is one shard, or
    the whole of an array in memory.
    """

    reader: Callable[[int, int], np.ndarray]  # returns the store's rows from a start up to a stop
    segment_starts: list[int]  # the position in the store of each segment's first row
    first: int
    last: int

    def __len__(self) -> int:
        return self.last - self.first

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the rows from `start` up to `stop`, counted from this view's first row, as a matrix."""
        return self.reader(self.first + start, self.first + stop)

    def segments(self) -> np.ndarray:
        """Return the start and stop of each stretch of rows that is stored together, as (segments, 2).

        A segment is one shard file, or a whole array in memory. Positions count from this view's first row.
        """
        edges = np.unique(np.clip([*self.segment_starts, self.last], self.first, self.last)) - self.first
        return np.column_stack([edges[:-1], edges[1:]])

    def split(self, count: int) -> tuple["Rows", "Rows"]:
        """Return a view of all but the last `count` rows, and a view of those last rows."""
        return replace(self, last=self.last - count), replace(self, first=self.last - count)

    def only(self, kept: np.ndarray) -> "Rows":
        """Return a view of just the rows at the positions `kept`, which must be in ascending order."""
        starts = np.searchsorted(kept, self.segments()[:, 0]).tolist()
        return Rows(_SubsetReader(self, kept), starts, 0, len(kept))

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Rows":
        """Return a view that applies `change` to each matrix of rows as it is read."""
        return replace(self, reader=_MappedReader(self.reader, change))


@dataclass(frozen=True)
class _SubsetReader:
    """Reads a subset of `rows`, given by the ascending positions `kept`, as if it were a table of its own.

    Each call reads the whole range that the wanted rows span, and drops the others.
    """

    rows: Rows
    kept: np.ndarray

    def __call__(self, start: int, stop: int) -> np.ndarray:
        wanted = self.kept[start:stop]
        if not len(wanted):
            return self.rows.read(0, 0)
        spanned = self.rows.read(wanted[0], wanted[-1] + 1)
        return spanned[wanted - wanted[0]]


@dataclass(frozen=True)
class _MappedReader:
    """Reads rows with another reader, and applies `change` to them."""

    reader: Callable[[int, int], np.ndarray]
    change: Callable[[np.ndarray], np.ndarray]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self.change(self.reader(start, stop))


@dataclass(frozen=True)
class _ArrayReader:
    """Reads rows from a matrix in memory, without copying them."""

    values: np.ndarray

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self.values[start:stop]


def in_memory(values: np.ndarray) -> Rows:
    """Return a view of the rows of a matrix, as a single segment. The matrix is not copied."""
    return Rows(_ArrayReader(values), [0], 0, len(values))
