"""Stored rows in files of their own, so that they are written once, and mapped rather than read."""

import math
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.errors import ProSparError
from prospar_lightning.files import Concatenation, atomic_path, cannot_write
from prospar_lightning.gp.bulk import CHUNK, SUFFIX, Bulk, Store, checksums, file_name, mapped
from prospar_lightning.team import Team, team

# Within the run folder, beside last.ckpt.
TILES = "checkpoints/tiles"
# A checkpoint's entry for the tensors that it leaves to such files: their shapes, by key.
REFERENCES = "tiles"
# By one job, from the pieces to the whole.
COPIED_BYTES = 2**24


class DiskStore(Store):
    """Pieces wait in a hidden folder, which goes when the work ends or fails."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.waiting = folder, folder / f".partial-{secrets.token_hex(4)}"

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self.waiting, ignore_errors=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            self.waiting.mkdir(parents=True, exist_ok=True)
            yield
        except OSError as error:
            raise cannot_write(self.folder, error) from None

    def team(self) -> Team:
        return team()

    def append(self, name: str, records: np.ndarray) -> None:
        with self._writing(), (self.waiting / name).open("ab") as file:
            file.write(np.ascontiguousarray(records, "<f8").reshape(-1).data)

    def take(self, names: list[str], record: tuple[int, ...]) -> np.ndarray:
        pieces = Concatenation([self.waiting / name for name in names])
        values = np.frombuffer(pieces.read(0, pieces.size), "<f8")
        pieces.remove()
        return values.reshape(-1, *record)

    def finish(self, names: list[str], record: tuple[int, ...]) -> Bulk:
        pieces, size = Concatenation([self.waiting / name for name in names]), 8 * math.prod(record)
        # Whole chunks are whole pages too, so no two nodes write to one.
        step, path = size * CHUNK * -(-COPIED_BYTES // (size * CHUNK)), self.waiting / "whole"
        with self._writing(), path.open("wb") as file:
            file.truncate(pieces.size)
        copy = partial(self._copy, pieces, path, step, record)
        sums = np.concatenate(list(team().map(copy, range(0, pieces.size, step))))
        pieces.remove()
        with atomic_path(final := self.folder / file_name(sums)) as temporary:
            path.replace(temporary)
        return Bulk.of(mapped(final, (pieces.size // size, *record)), sums, final)

    def _copy(
        self, pieces: Concatenation, path: Path, size: int, record: tuple[int, ...], start: int
    ) -> np.ndarray:
        content = pieces.read(start, start + size)
        with self._writing(), path.open("r+b") as file:
            file.seek(start)
            file.write(content)
        return checksums(np.frombuffer(content, "<f8").reshape(-1, *record))


def _sums(state: Mapping[str, Tensor], key: str) -> np.ndarray:
    return state[key.removesuffix(SUFFIX) + "checksums"].numpy()


def by_reference(checkpoint: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The checkpoint without its stored rows, which are put in `folder` unless they are there already."""
    state, references = dict(checkpoint["state_dict"]), {}
    for key in [key for key in state if key.endswith(SUFFIX)]:
        values, path = state.pop(key), folder / file_name(_sums(state, key))
        if not path.is_file() or path.stat().st_size != values.nbytes:
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                file.write(values.numpy().reshape(-1).data)
        references[key] = list(values.shape)
    return {**checkpoint, "state_dict": state, REFERENCES: references}


def remove_unused(checkpoint: Mapping[str, Any], folder: Path) -> None:
    """Rows of candidates that lost the race, and whatever a killed run left half written."""
    state = checkpoint["state_dict"]
    used = {folder / file_name(_sums(state, key)) for key in state if key.endswith(SUFFIX)}
    for path in set(folder.glob("*.tiles")) - used:
        path.unlink()
    for path in folder.glob(".partial-*"):
        shutil.rmtree(path, ignore_errors=True)


def with_references(checkpoint: dict[str, Any], path: Path) -> dict[str, Any]:
    """The checkpoint at `path`, with the rows that it refers to mapped into it."""
    state = checkpoint["state_dict"]
    for key, shape in checkpoint.pop(REFERENCES, {}).items():
        file = path.parent / Path(TILES).name / file_name(_sums(state, key))
        if not file.is_file() or file.stat().st_size != 8 * torch.Size(shape).numel():
            raise ProSparError(
                f"{path} keeps its training rows in {file}, which is missing or cut short. Copy the whole "
                "folder, or use the run's model.ckpt."
            )
        state[key] = mapped(file, tuple(shape))
    return checkpoint
