"""Arrays that grow with the table, such as the training rows that the nearest-rows model stores.

Such an array stays on the host, may be memory-mapped from a file, and is never copied. `gp/nearest/` builds
and searches these arrays, and `checkpoint/tiles.py` keeps them in files. A *record* is one entry along an
array's first axis.
"""

import hashlib
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from prospar_lightning.errors import ProSparError
from prospar_lightning.team import ALONE, Team

# This many records form a chunk, which has one checksum. A chunk is checked when it is first read.
CHUNK = 64
# In a state_dict, the key of each of these arrays ends with this.
SUFFIX = "_extra_state"


def checksums(values: np.ndarray) -> np.ndarray:
    """Return an int64 checksum for each chunk of the float64 records `values` (n, ...).

    A checksum is a weighted sum of the chunk's 64-bit words. The weights are odd, so a change in any one word
    changes the sum.
    """
    sums = np.empty(-(-len(values) // CHUNK), np.uint64)
    odd_weights = np.arange(1, 2 * values[:CHUNK].size, 2, dtype=np.uint64)
    for chunk in range(len(sums)):
        words = values[chunk * CHUNK : (chunk + 1) * CHUNK].reshape(-1).view(np.uint64)
        sums[chunk] = (words ^ (words >> np.uint64(32))) @ odd_weights[: len(words)]
    return sums.view(np.int64)


def file_name(sums: np.ndarray) -> str:
    """Return the name of the file for an array whose checksums are `sums`.

    The name follows from the content, so that the same array is never written twice.
    """
    return f"{hashlib.sha256(sums.tobytes()).hexdigest()[:16]}.tiles"


def mapped(path: Path, shape: tuple[int, ...]) -> Tensor:
    """Memory-map a file of float64 numbers as a tensor with the given `shape`.

    The map is read-only, because the system would reserve memory for a writable copy.
    """
    with warnings.catch_warnings(action="ignore"):
        return torch.from_numpy(np.memmap(path, "<f8", "r", shape=shape))


class Bulk(nn.Module):
    """Holds a large read-only float64 array, such as stored training rows, with checksums to detect damage.

    There is one checksum for each chunk of `CHUNK` entries along the first axis. The array is the module's
    extra state and not a buffer. It is therefore saved with the model, but is not moved to a device, cast to
    another precision, or synchronised between ranks.
    """

    checksums: Tensor

    def __init__(self, shape: list[int]) -> None:
        super().__init__()
        self.register_buffer("checksums", torch.zeros(-(-shape[0] // CHUNK), dtype=torch.int64))
        self.where = "The model"  # Error messages name this as the array's source.
        self.set_extra_state(torch.zeros((), dtype=torch.float64).expand(shape))

    @classmethod
    def of(cls, values: Tensor, sums: np.ndarray | None = None, file: Path | None = None) -> Self:
        """Return a `Bulk` that holds the float64 array `values` without copying it.

        `sums` are the checksums of the array's chunks, if they are already known. `file` is the file from
        which the array is memory-mapped, if any.
        """
        bulk = cls(list(values.shape))
        bulk.checksums.copy_(torch.from_numpy(checksums(values.numpy()) if sums is None else sums))
        bulk.values = values
        bulk.file = file
        bulk.where = str(file or bulk.where)
        return bulk

    def get_extra_state(self) -> Tensor:
        return self.values

    def set_extra_state(self, state: Tensor) -> None:
        """Take the array `state` from a `state_dict`, and note that no checksum of it is verified yet."""
        self.values = state
        self.file: Path | None = None
        self.checked = np.zeros(len(self.checksums), np.bool_)

    def damaged(self) -> ProSparError:
        """Return the error to raise when a part of the stored array does not match its checksum."""
        tiles = f"tiles/{file_name(self.checksums.cpu().numpy())}"
        beside = f" The rows are in {tiles} beside it, if that file exists." if self.file is None else ""
        return ProSparError(
            f"{self.where} has a damaged tile (a block of the training rows that the model stores).{beside} "
            "Copy the model's files again, or fit again."
        )

    def check(self) -> None:
        """Verify the whole array against its checksums, and raise an error if any part is damaged."""
        if not np.array_equal(checksums(self.values.numpy()), self.checksums.cpu().numpy()):
            raise self.damaged()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Let a copy of the model share the array, which is large and never changes."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, in which a memory-mapped array is replaced by its shape.

        The process that unpickles it maps the same file, so the array itself need not be sent.
        """
        without_values = {"values": tuple(self.values.shape), "checked": np.zeros_like(self.checked)}
        return super().__getstate__() | (without_values if self.file else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the module from a pickle, and memory-map its array if that is kept in a file."""
        remapped = {"values": mapped(state["file"], state["values"])} if state["file"] else {}
        super().__setstate__(state | remapped)


class Store:
    """Collects the pieces of large arrays under names while the arrays are being built, and then joins them.

    The search trees of the nearest-rows model are built in it. This class keeps the pieces in memory. As a
    context manager, it drops any pieces that are left at the end. The subclass `DiskStore`, in
    `checkpoint/tiles.py`, keeps the pieces in files instead.
    """

    team: Team = ALONE  # the processes that can reach the store

    def __init__(self) -> None:
        self.pieces: dict[str, list[np.ndarray]] = defaultdict(list)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pieces.clear()

    def append(self, name: str, records: np.ndarray) -> None:
        """Add the array `records` to the pieces that are collected under `name`, to be joined later."""
        self.pieces[name].append(records.ravel())

    def take(self, names: list[str], record: tuple[int, ...]) -> np.ndarray:
        """Remove the pieces that were appended under `names`, and return them joined into one array.

        `record` is the shape of one entry of that array, so the result has the shape (n, *record).
        """
        pieces = [piece for name in names for piece in self.pieces.pop(name)]
        return np.concatenate([np.empty(0), *pieces]).reshape(-1, *record)

    def finish(self, names: list[str], record: tuple[int, ...]) -> Bulk:
        """Remove the pieces that were appended under `names`, and join them for a model to keep.

        The result is a `Bulk`, which is a read-only array with checksums. Its shape is (n, *record).
        """
        return Bulk.of(torch.from_numpy(self.take(names, record)))


def bulks_in(model: nn.Module) -> set[Bulk]:
    """Return the submodules of a model that hold large read-only arrays, such as its training rows."""
    return {module for module in model.modules() if isinstance(module, Bulk)}
