"""Reading and writing checkpoints. Needs torch but not Lightning."""

import copy
import mmap
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from prospar_lightning.checkpoint.compat.migrations import MIGRATIONS
from prospar_lightning.checkpoint.format import FORMAT_VERSION, KEY
from prospar_lightning.checkpoint.tiles import with_references
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import atomic_path
from prospar_lightning.gp.bulk import SUFFIX

MAPPED_BYTES = 2**24


def damaged(where: str | Path) -> ProSparError:
    return ProSparError(f"{where} is damaged, or is not a ProSpar checkpoint. Copy it again, or use another.")


@contextmanager
def well_formed(where: str | Path) -> Iterator[None]:
    try:
        yield
    except ProSparError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError):
        raise damaged(where) from None


def upgraded(checkpoint: Any, where: str | Path) -> dict[str, Any]:
    """The checkpoint in today's format."""
    entry = checkpoint.get(KEY) if isinstance(checkpoint, Mapping) else None
    if not isinstance(entry, Mapping) or not isinstance(entry.get("format_version"), int):
        raise ProSparError(f"{where} is not a ProSpar checkpoint. Give a model.ckpt written by prospar fit.")
    if entry["format_version"] > FORMAT_VERSION:
        raise ProSparError(
            f"{where} has format version {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade prospar-lightning."
        )
    with well_formed(where):
        for older in range(entry["format_version"], FORMAT_VERSION):
            checkpoint = MIGRATIONS[older](checkpoint)
    return checkpoint


def _load(file: Path) -> Any:
    """Large arrays of stored rows are mapped, and have checksums of their own for when they are read."""
    load = partial(torch.load, file, map_location="cpu", weights_only=True)
    with zipfile.ZipFile(file) as archive:
        entries, checkpoint, unread = archive.infolist(), None, set()
        if max(entry.file_size for entry in entries) > MAPPED_BYTES:
            checkpoint = _load_mapped(load)
            rows = {key: value for key, value in checkpoint["state_dict"].items() if key.endswith(SUFFIX)}
            unread = {value.nbytes for value in rows.values() if value.nbytes > MAPPED_BYTES}
            # The rest is copied, so that nothing writes to the file.
            checkpoint = copy.deepcopy(checkpoint, {id(value): value for value in rows.values()})
        for entry in (entry for entry in entries if entry.file_size not in unread):
            with archive.open(entry) as content:
                while content.read(2**24):  # which raises if the checksum is wrong
                    pass
    return checkpoint or load()


def _load_mapped(load: Callable[..., Any]) -> Any:
    try:
        return load(mmap=True)
    except RuntimeError:
        # A private map must fit in memory, in case it is written to.
        with torch.serialization.set_default_mmap_options(mmap.MAP_SHARED):
            return load(mmap=True)


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Load tensors and plain values only, after checking the checksums, which torch does not."""
    file = Path(path).expanduser()
    if not file.is_file():
        hint = f"Did you mean {file / 'model.ckpt'}?" if file.is_dir() else "Check the path."
        raise ProSparError(f"There is no checkpoint file {path}. {hint}")
    try:
        with warnings.catch_warnings(action="ignore"):  # about foreign files, which are refused anyway
            checkpoint = _load(file)
    except PermissionError:
        raise ProSparError(f"Cannot read {path}: permission denied. Check who may read it.") from None
    except Exception:  # each kind of damage fails differently
        raise damaged(path) from None
    checkpoint = upgraded(checkpoint, path)
    with well_formed(path):
        return with_references(checkpoint, file)


def write_checkpoint(checkpoint: Mapping[str, Any], path: str | Path) -> None:
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        try:
            torch.save(checkpoint, file)
        except RuntimeError as error:
            # torch hides a full disk behind its own complaint about the unfinished archive.
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None
