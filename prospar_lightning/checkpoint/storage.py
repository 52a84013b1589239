"""Reading and writing checkpoint files.

The Trainer's `CheckpointFiles` plugin, `Surrogate` and warm starts all go through this module. It needs torch
but not Lightning, so that a model can be loaded for prediction without the time that Lightning takes to
import.
"""

import copy
import mmap
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from prospar_lightning.checkpoint.compat.migrations import MIGRATIONS
from prospar_lightning.checkpoint.format import FORMAT_VERSION, KEY
from prospar_lightning.checkpoint.tiles import map_external_rows, stored_row_keys
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import atomic_path

# Arrays of stored training rows with more bytes than this are memory-mapped instead of read.
MAPPED_BYTES = 2**24


def damaged(where: str | Path) -> ProSparError:
    """Return the error for a checkpoint that cannot be read. `where` names it in the message."""
    return ProSparError(f"{where} is damaged, or is not a ProSpar checkpoint. Copy it again, or use another.")


@contextmanager
def reporting_damage(where: str | Path) -> Iterator[None]:
    """Report the errors that malformed content causes within this context as a damaged checkpoint.

    A `ProSparError` passes through unchanged, since it already has a message for the user.
    """
    try:
        yield
    except ProSparError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError):
        raise damaged(where) from None


def upgraded(checkpoint: Any, where: str | Path) -> dict[str, Any]:
    """Return the checkpoint in the current format, after applying each migration that it needs.

    Raises an error, which names it as `where`, if it is not a ProSpar checkpoint or is of a later format.
    """
    entry = checkpoint.get(KEY) if isinstance(checkpoint, Mapping) else None
    if not isinstance(entry, Mapping) or not isinstance(entry.get("format_version"), int):
        raise ProSparError(f"{where} is not a ProSpar checkpoint. Give a model.ckpt written by prospar fit.")
    if entry["format_version"] > FORMAT_VERSION:
        raise ProSparError(
            f"{where} has format version {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade prospar-lightning."
        )
    with reporting_damage(where):
        for version in range(entry["format_version"], FORMAT_VERSION):
            checkpoint = MIGRATIONS[version](checkpoint)
    return checkpoint


def _load(file: Path) -> Any:
    """Load a checkpoint onto the CPU, and verify the checksums of the zip archive that holds it.

    Arrays of stored training rows that are larger than `MAPPED_BYTES` are memory-mapped and not read. They
    are not verified here, because they have checksums of their own, which are checked as the rows are used.
    """
    load = partial(torch.load, file, map_location="cpu", weights_only=True)
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        checkpoint = None
        mapped_sizes: set[int] = set()  # Entries that stay mapped are recognised by their sizes in bytes.
        if max(entry.file_size for entry in entries) > MAPPED_BYTES:
            checkpoint = _load_mapped(load)
            state = checkpoint["state_dict"]
            rows = {key: state[key] for key in stored_row_keys(state)}
            distinct = {value.data_ptr(): value.nbytes for value in rows.values()}
            mapped = Counter(size for size in distinct.values() if size > MAPPED_BYTES)
            # If some other entry has the same size, they cannot be told apart, and so all are verified.
            in_archive = Counter(entry.file_size for entry in entries)
            mapped_sizes = {size for size, count in mapped.items() if in_archive[size] == count}
            # Everything but the stored rows is copied out of the map, so that nothing writes to the file.
            checkpoint = copy.deepcopy(checkpoint, {id(value): value for value in rows.values()})
        for entry in (entry for entry in entries if entry.file_size not in mapped_sizes):
            with archive.open(entry) as content:
                while content.read(2**24):  # Reading to the end raises an error if the checksum is wrong.
                    pass
    return checkpoint or load()


def _load_mapped(load: Callable[..., Any]) -> Any:
    """Return a checkpoint with its tensors memory-mapped. `load` is `torch.load`, bound to the file.

    The map is private (copy-on-write) if possible, and otherwise shared.
    """
    try:
        return load(mmap=True)
    except RuntimeError:
        # A private map must fit in memory, in case it is written to.
        with torch.serialization.set_default_mmap_options(mmap.MAP_SHARED):
            return load(mmap=True)


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Read a checkpoint file, and return its content in the current format.

    Only tensors and plain values are unpickled. The file's checksums are verified, which torch does not do.
    Training rows that the checkpoint keeps in separate files are mapped into its `state_dict`.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        hint = f"Did you mean {file / 'model.ckpt'}?" if file.is_dir() else "Check the path."
        raise ProSparError(f"There is no checkpoint file {path}. {hint}")
    try:
        # torch warns about files from other programs, which are refused anyway.
        with warnings.catch_warnings(action="ignore"):
            checkpoint = _load(file)
    except PermissionError:
        raise ProSparError(f"Cannot read {path}: permission denied. Check who may read it.") from None
    except Exception:  # Each kind of damage raises a different exception.
        raise damaged(path) from None
    checkpoint = upgraded(checkpoint, path)
    with reporting_damage(path):
        return map_external_rows(checkpoint, file)


def write_checkpoint(checkpoint: Mapping[str, Any], path: str | Path) -> None:
    """Write a checkpoint under a temporary name, and rename it to `path` once it is complete."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        try:
            torch.save(checkpoint, file)
        except RuntimeError as error:
            # torch hides a full disk behind its own complaint about the unfinished archive.
            cause = error.__context__ if isinstance(error.__context__, OSError) else error
            raise cause from None
