"""Arrays that grow with the table: kept on the host, perhaps mapped from a file, and never copied."""

import hashlib
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from prospar_lightning.errors import ProSparError
from prospar_lightning.team import Team

# Records that share a checksum. Each such chunk is checked when it is first read.
CHUNK = 64
# How the keys of these arrays end in a state_dict.
SUFFIX = "_extra_state"


def checksums(values: np.ndarray) -> np.ndarray:
    """Of float64 records (n, ...). The words' weights are odd, so a change in any one of them shows."""
    sums = np.empty(-(-len(values) // CHUNK), np.uint64)
    odd = np.arange(1, 2 * values[:CHUNK].size, 2, dtype=np.uint64)
    for chunk in range(len(sums)):
        words = values[chunk * CHUNK : (chunk + 1) * CHUNK].reshape(-1).view(np.uint64)
        sums[chunk] = (words ^ (words >> np.uint64(32))) @ odd[: len(words)]
    return sums.view(np.int64)


def file_name(sums: np.ndarray) -> str:
    """Of an array's own file. It follows from the content, so that a file is never written twice."""
    return f"{hashlib.sha256(sums.tobytes()).hexdigest()[:16]}.tiles"


def mapped(path: Path, shape: tuple[int, ...]) -> Tensor:
    """Read-only, since the system would reserve memory for a writable copy."""
    with warnings.catch_warnings(action="ignore"):
        return torch.from_numpy(np.memmap(path, "<f8", "r", shape=shape))


class Bulk(nn.Module):
    """A read-only array of float64 records. As extra state it is saved, but not moved, cast or synced."""

    checksums: Tensor

    def __init__(self, shape: list[int]) -> None:
        super().__init__()
        self.register_buffer("checksums", torch.zeros(-(-shape[0] // CHUNK), dtype=torch.int64))
        self.where = "The model"  # for messages
        self.set_extra_state(torch.zeros((), dtype=torch.float64).expand(shape))

    @classmethod
    def of(cls, values: Tensor, sums: np.ndarray | None = None, file: Path | None = None) -> Self:
        bulk = cls(list(values.shape))
        bulk.checksums.copy_(torch.from_numpy(checksums(values.numpy()) if sums is None else sums))
        bulk.values, bulk.file, bulk.where = values, file, str(file or bulk.where)
        return bulk

    def get_extra_state(self) -> Tensor:
        return self.values

    def set_extra_state(self, state: Tensor) -> None:
        self.values = state
        self.file: Path | None = None
        self.checked = np.zeros(len(self.checksums), np.bool_)

    def damaged(self) -> ProSparError:
        return ProSparError(f"{self.where} has a damaged tile of training rows. Copy it again, or fit again.")

    def check(self) -> None:
        """All chunks at once."""
        if not np.array_equal(checksums(self.values.numpy()), self.checksums.cpu().numpy()):
            raise self.damaged()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Other ranks map the same file."""
        unread = {"values": tuple(self.values.shape), "checked": np.zeros_like(self.checked)}
        return super().__getstate__() | (unread if self.file else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            state | ({"values": mapped(state["file"], state["values"])} if state["file"] else {})
        )


class Store:
    """Where arrays are put together from pieces. This one is in memory."""

    def __init__(self) -> None:
        self.pieces: dict[str, list[np.ndarray]] = defaultdict(list)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.pieces.clear()

    def team(self) -> Team:
        """Of the processes that can reach it."""
        return Team()

    def append(self, name: str, records: np.ndarray) -> None:
        self.pieces[name].append(records.ravel())

    def take(self, names: list[str], record: tuple[int, ...]) -> np.ndarray:
        """All that was appended under these names, which are then forgotten."""
        pieces = [piece for name in names for piece in self.pieces.pop(name)]
        return np.concatenate([np.empty(0), *pieces]).reshape(-1, *record)

    def finish(self, names: list[str], record: tuple[int, ...]) -> Bulk:
        """The same, to keep."""
        return Bulk.of(torch.from_numpy(self.take(names, record)))


def bulks_in(model: nn.Module) -> set[Bulk]:
    return {module for module in model.modules() if isinstance(module, Bulk)}
