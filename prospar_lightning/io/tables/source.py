"""Access to the bytes of a table's file, which may be plain, compressed, piped in or on a server.

`opening.py` makes a `Source` for each file, and the format's reader reads from it.
"""

import bz2
import gzip
import lzma
import re
import sys
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from prospar_lightning.errors import ProSparError

# The file name that stands for standard input.
STANDARD_INPUT = "-"
# The largest size to which a compressed binary table may unpack. Its reader needs random access, so the table
# is unpacked to a temporary file.
MAX_UNPACKED_BYTES = 2**32
# The first bytes of a zip archive.
ZIP = b"PK\x03\x04"
# The functions that open gzip, xz, Zstandard and bzip2 files, by the files' first bytes.
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), "zstd"),
} | {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}


@dataclass(frozen=True)
class Source:
    """A file that can be read any number of times, and is decompressed as it is read."""

    name: str  # the name that messages use
    file: Path
    member: str | None = None  # the entry to read, if `file` is a zip archive

    def _unpacker(self) -> Callable[[Path], IO[bytes]] | None:
        """Return the function that opens this file if it is compressed, or else None."""
        with self.file.open("rb") as file:
            start = file.read(10)
        return next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)

    def open(self) -> IO[bytes]:
        """Open the decompressed content for reading, from its first byte."""
        if self.member is not None:
            with zipfile.ZipFile(self.file) as archive:
                return archive.open(self.member)
        unpack = self._unpacker()
        return unpack(self.file) if unpack else self.file.open("rb")

    def start(self, size: int) -> bytes:
        """Return the first `size` bytes of the decompressed content."""
        with self.open() as file:
            return file.read(size)

    def unpacked(self) -> "Source":
        """Return a source whose `file` is neither compressed nor in an archive, for readers that must seek.

        That is `self` if it already is so, and otherwise a temporary copy of the content.
        """
        if self.member is None and self._unpacker() is None:
            return self
        with self.open() as file:
            return Source(self.name, _copy_to_temporary_file(file, self.name, MAX_UNPACKED_BYTES))


@dataclass(frozen=True)
class Url:
    """The address of a WebDataset shard on a server. It is used in place of a `Path`, and read in order."""

    address: str

    @staticmethod
    def is_shard(location: object) -> bool:
        """Return whether `location` is the URL of a .tar, .tar.gz or .tgz file."""
        return (
            re.fullmatch(r"[a-zA-Z][a-zA-Z0-9+]+://[^?]*\.(tar|tar\.gz|tgz)(\?.*)?", str(location))
            is not None
        )

    def __fspath__(self) -> str:
        return self.address

    def __str__(self) -> str:
        """Return the address without any password or query, which may be secrets."""
        return re.sub(r"(?<=://)[^/]*@", "", self.address.partition("?")[0])


@dataclass(frozen=True)
class RemoteSource(Source):
    """A `Source` that streams its bytes from `url` through fsspec, and has no local file."""

    url: Url = Url("")

    def open(self) -> IO[bytes]:
        """Open the remote file for reading, from its first byte."""
        import fsspec

        # A block size of zero makes a web server send the whole file as one stream.
        streaming = {"block_size": 0} if self.url.address.startswith("http") else {}
        try:
            filesystem, path = fsspec.core.url_to_fs(self.url.address)
            return filesystem.open(path, "rb", **streaming)
        except Exception as error:  # Each store fails in its own ways, and may quote the address's secrets.
            raise ProSparError(
                f"Cannot open {self.name} ({type(error).__name__}). Check the address, and your access to it."
            ) from None


@cache
def _scratch() -> tempfile.TemporaryDirectory:
    """Return this process's folder for temporary copies, which is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="prospar-")


def _copy_to_temporary_file(stream: IO[bytes], name: str, limit: float) -> Path:
    """Copy a stream into a temporary file, and return its path.

    Raises an error about the file `name` if the copy grows beyond about `limit` bytes.
    """
    with tempfile.NamedTemporaryFile(dir=_scratch().name, delete=False) as copy:
        while block := stream.read(2**20):
            if copy.tell() > limit:
                raise ProSparError(
                    f"{name} unpacks to more than the limit of {int(limit) >> 30} GiB. Unpack it first."
                )
            copy.write(block)
    return Path(copy.name)


@cache
def _piped(stream: IO[bytes] | Path, name: str) -> Source:
    """Return a source that holds a copy of everything in a pipe.

    A pipe can be read only once, but a table is read several times. So the result is also cached.
    """
    with stream.open("rb") if isinstance(stream, Path) else stream as file:
        return Source(name, _copy_to_temporary_file(file, name, float("inf")))


def source_at(path: Path) -> Source:
    """Return the `Source` for a file, a folder, a named pipe, or "-" for standard input."""
    if str(path) == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise ProSparError("Nothing is piped to standard input. Give a file in place of '-'.")
        return _piped(sys.stdin.buffer, "standard input")
    if path.is_fifo():
        return _piped(path, str(path))
    if not path.is_file() and not path.is_dir():
        problem = "is a device, not a table" if path.exists() else "does not exist"
        raise ProSparError(f"{path} {problem}. Check the path.")
    return Source(str(path), path)
