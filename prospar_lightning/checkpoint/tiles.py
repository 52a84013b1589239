"""Keeping a model's stored training rows in files of their own, beside its checkpoints.

The model `nearest` predicts from the training rows, so its arrays grow with the table. In separate files
they are written once, not at every save, and are memory-mapped instead of read. The automatic fit builds the
files with a `DiskStore`. `training/saving.py` leaves the arrays out of `last.ckpt` with `externalize_rows`,
and `storage.py` puts them back with `map_external_rows`. See "Stored rows" in docs/formats.md.
"""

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
from prospar_lightning.team import ALONE, Team

# The files lie in this subfolder of the run folder, beside last.ckpt.
TILES = "checkpoints/tiles"
# This entry of a checkpoint gives the shape of each array in such a file, by its key in the `state_dict`.
REFERENCES = "tiles"
# Each job copies about this many bytes from the pieces to the finished file.
COPIED_BYTES = 2**24


class DiskStore(Store):
    """Builds large arrays of training rows in files in `folder`, so that they need not fit in memory.

    Callers append float64 records to named pieces, and then join pieces into an array. Until then, the pieces
    are files in a hidden subfolder. Use the store as a context manager, which deletes that subfolder when the
    work ends or fails. The processes of `team` share the work of joining.
    """

    def __init__(self, folder: Path, team: Team = ALONE) -> None:
        self.folder = folder
        self.team = team  # All of its ranks can reach the files, and so can share the work.
        self.waiting = folder / f".partial-{secrets.token_hex(4)}"

    def __exit__(self, *_: object) -> None:
        shutil.rmtree(self.waiting, ignore_errors=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Create the folder for temporary files, and report an `OSError` in the block as a failed write."""
        try:
            self.waiting.mkdir(parents=True, exist_ok=True)
            yield
        except OSError as error:
            raise cannot_write(self.folder, error) from None

    def append(self, name: str, records: np.ndarray) -> None:
        """Append `records` to the temporary file called `name`, as little-endian float64."""
        with self._writing(), (self.waiting / name).open("ab") as file:
            file.write(np.ascontiguousarray(records, "<f8").reshape(-1).data)

    def take(self, names: list[str], record: tuple[int, ...]) -> np.ndarray:
        """Read the temporary files in `names` into one array, and delete them.

        `record` is the shape of one record, so the array is (n, *record).
        """
        pieces = Concatenation([self.waiting / name for name in names])
        values = np.frombuffer(pieces.read(0, pieces.size), "<f8")
        pieces.remove()
        return values.reshape(-1, *record)

    def finish(self, names: list[str], record: tuple[int, ...]) -> Bulk:
        """Join the temporary files in `names` into one permanent file, and return it memory-mapped.

        `record` is the shape of one record, so the array is (n, *record). The ranks share the copying, in
        jobs that each fill one range of the file. The temporary files are then deleted, and the permanent one
        is named after the checksums of its content.
        """
        pieces = Concatenation([self.waiting / name for name in names])
        record_bytes = 8 * math.prod(record)
        # A chunk is the run of records that share a checksum, and each job copies whole chunks. Those are
        # whole pages of the file too, so no two nodes write to the same page.
        chunk_bytes = record_bytes * CHUNK
        chunks_per_job = -(-COPIED_BYTES // chunk_bytes)
        job_bytes = chunk_bytes * chunks_per_job
        path = self.waiting / "whole"
        with self._writing(), path.open("wb") as file:
            file.truncate(pieces.size)
        copy = partial(self._copy, pieces, path, job_bytes, record)
        sums = np.concatenate(list(self.team.map(copy, range(0, pieces.size, job_bytes))))
        pieces.remove()
        final = self.folder / file_name(sums)
        with atomic_path(final) as temporary:
            path.replace(temporary)
        return Bulk.of(mapped(final, (pieces.size // record_bytes, *record)), sums, final)

    def _copy(
        self, pieces: Concatenation, path: Path, size: int, record: tuple[int, ...], start: int
    ) -> np.ndarray:
        """Copy one range of bytes from the temporary files `pieces` to the same offset in the file `path`.

        The range begins at `start` and has up to `size` bytes. Returns the checksums of the copied records,
        each of which has the shape `record`.
        """
        content = pieces.read(start, start + size)
        with self._writing(), path.open("r+b") as file:
            file.seek(start)
            file.write(content)
        return checksums(np.frombuffer(content, "<f8").reshape(-1, *record))


def stored_row_keys(state: Mapping[str, Any]) -> list[str]:
    """Return the keys in a `state_dict` of the arrays of training rows that the model predicts from.

    A user's module may have extra state too, but only these arrays have checksums beside them.
    """
    return [key for key in state if key.endswith(SUFFIX) and key.removesuffix(SUFFIX) + "checksums" in state]


def _checksums_of(state: Mapping[str, Tensor], key: str) -> np.ndarray:
    """Return the checksums that a `state_dict` holds for the array of stored rows under `key`."""
    return state[key.removesuffix(SUFFIX) + "checksums"].numpy()


def externalize_rows(checkpoint: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Move a checkpoint's arrays of training rows to files in `folder`, so that saving it is quick.

    Returns a copy of the checkpoint that has only the shapes of those arrays. An array is not written again
    if its file is there already.
    """
    state = dict(checkpoint["state_dict"])
    references = {}
    for key in stored_row_keys(state):
        values = state.pop(key)
        path = folder / file_name(_checksums_of(state, key))
        if not path.is_file() or path.stat().st_size != values.nbytes:
            with atomic_path(path) as temporary, temporary.open("wb") as file:
                file.write(values.numpy().reshape(-1).data)
        references[key] = list(values.shape)
    return {**checkpoint, "state_dict": state, REFERENCES: references}


def remove_unused(checkpoint: Mapping[str, Any], folder: Path) -> None:
    """Delete the files of training rows in `folder` that this checkpoint's model does not use.

    They belong to candidates that model selection rejected. Whatever a killed run left half written is
    deleted too.
    """
    state = checkpoint["state_dict"]
    used = {folder / file_name(_checksums_of(state, key)) for key in stored_row_keys(state)}
    for path in set(folder.glob("*.tiles")) - used:
        path.unlink()
    for path in folder.glob(".partial-*"):
        shutil.rmtree(path, ignore_errors=True)


def map_external_rows(checkpoint: dict[str, Any], path: Path) -> dict[str, Any]:
    """Memory-map the training rows that a checkpoint keeps in separate files into its `state_dict`.

    The files are looked for beside `path`, from which the checkpoint was read. The checkpoint is changed in
    place and returned.
    """
    state = checkpoint["state_dict"]
    for key, shape in checkpoint.pop(REFERENCES, {}).items():
        file = path.parent / Path(TILES).name / file_name(_checksums_of(state, key))
        if not file.is_file() or file.stat().st_size != 8 * torch.Size(shape).numel():
            raise ProSparError(
                f"{path} keeps its training rows in {file}, which is missing or cut short. Copy the whole "
                "folder, or use the run's model.ckpt."
            )
        state[key] = mapped(file, tuple(shape))
    return checkpoint
