"""Writing files so that a reader sees all of one or none of it."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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


def refuse_overwriting(output: str | Path, *inputs: str | Path | None) -> None:
    for source in inputs:
        if source is not None and str(output) != "-" and Path(source).resolve() == Path(output).resolve():
            raise ProSparError(
                f"--output {output} is also an input, which would be lost. Choose another name."
            )
