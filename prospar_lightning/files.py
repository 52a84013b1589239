"""Writing files so that a reader sees all of one or none of it."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path

from prospar_lightning.errors import ProSparError


def cannot_write(path: Path, error: OSError) -> ProSparError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return ProSparError(f"Cannot write {path}: {reason}. Free some space or choose another place.")


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path to write. It replaces `path` only if the block succeeds."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise ProSparError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    temporary = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name[-100:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: str | Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


class Concatenation:
    """Files, which other ranks may have written, read as one."""

    def __init__(self, paths: Sequence[Path]) -> None:
        try:
            self.paths, self.starts = paths, [0, *accumulate(path.stat().st_size for path in paths)]
        except FileNotFoundError as error:
            raise _not_shared(error) from None
        self.size = self.starts[-1]

    def read(self, start: int, stop: int) -> bytearray:
        content = bytearray(min(stop, self.size) - start)
        for path, first, last in zip(self.paths, self.starts, self.starts[1:], strict=False):
            if (low := max(first, start)) < (high := min(last, stop)):
                try:
                    with path.open("rb") as file:
                        file.seek(low - first)
                        file.readinto(memoryview(content)[low - start : high - start])
                except FileNotFoundError as error:
                    raise _not_shared(error) from None
        return content

    def remove(self) -> None:
        for path in self.paths:
            path.unlink()


def _not_shared(error: FileNotFoundError) -> ProSparError:
    return ProSparError(f"{error.filename} has vanished. The run folder must be visible from every node.")


def refuse_overwriting(output: str | Path, *inputs: str | os.PathLike[str] | None) -> None:
    for source in inputs:
        if source is not None and str(output) != "-" and Path(source).resolve() == Path(output).resolve():
            raise ProSparError(
                f"--output {output} is also an input, which would be lost. Choose another name."
            )
