"""Helpers for files: writing one atomically, reading several as one, and protecting a command's inputs.

Checkpoints, exports and tables are written through `atomic_path`, so that a reader sees all of a file or none
of it.
"""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path

from prospar_lightning.errors import ProSparError


def cannot_write(path: Path, error: OSError) -> ProSparError:
    """Return the error to show a user when writing `path` has failed with `error`."""
    reason = os.strerror(error.errno) if error.errno else str(error)
    return ProSparError(f"Cannot write {path}: {reason}. Free some space or choose another place.")


@contextmanager
def atomic_path(path: str | Path, private: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` only if the block succeeds.

    The temporary file is in the same folder, so that renaming it is atomic. Missing folders are created.
    Only its owner may read a `private` file.
    """
    path = Path(path)
    temporary = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name[-100:]}")
    try:
        if path.exists() and not path.is_file():
            raise ProSparError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(0o600 if private else 0o666)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: str | Path, text: str, private: bool = False) -> None:
    """Write `text` to `path` atomically, in UTF-8. Only its owner may read a `private` file."""
    with atomic_path(path, private) as temporary:
        temporary.write_text(text, encoding="utf-8")


class Concatenation:
    """Reads several files as one sequence of bytes. Other ranks may have written the files."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths
        try:
            # These are the offsets at which the files start, followed by their total size.
            self.starts = [0, *accumulate(path.stat().st_size for path in paths)]
        except FileNotFoundError as error:
            raise _vanished_file_error(error) from None
        self.size = self.starts[-1]

    def read(self, start: int, stop: int) -> bytearray:
        """Return the bytes from offset `start` up to `stop`, or up to the end if that comes first."""
        content = bytearray(min(stop, self.size) - start)
        for path, file_start, file_stop in zip(self.paths, self.starts, self.starts[1:], strict=False):
            low = max(file_start, start)
            high = min(file_stop, stop)
            if low < high:
                try:
                    with path.open("rb") as file:
                        file.seek(low - file_start)
                        file.readinto(memoryview(content)[low - start : high - start])
                except FileNotFoundError as error:
                    raise _vanished_file_error(error) from None
        return content

    def remove(self) -> None:
        """Delete all the files that make up this sequence of bytes."""
        for path in self.paths:
            path.unlink()


def _vanished_file_error(error: FileNotFoundError) -> ProSparError:
    """Return the error to show a user when a file that was written earlier in the run cannot be found."""
    return ProSparError(f"{error.filename} has vanished. The run folder must be visible from every node.")


def refuse_overwriting(output: str | Path, *inputs: str | os.PathLike[str] | None) -> None:
    """Raise an error if `output` is one of the `inputs`. An output of "-" is standard output, and passes."""
    for source in inputs:
        if source is not None and str(output) != "-" and Path(source).resolve() == Path(output).resolve():
            raise ProSparError(
                f"--output {output} is also an input, which would be lost. Choose another name."
            )
