"""A file's bytes, whether it is packed, plain, or comes down a pipe."""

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

STANDARD_INPUT = "-"
# A binary table must be unpacked to a temporary file, since its reader jumps about.
MAX_UNPACKED_BYTES = 2**32
ZIP = b"PK\x03\x04"
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), "zstd"),
} | {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}


@dataclass(frozen=True)
class Source:
    name: str  # for messages
    file: Path
    member: str | None = None  # of a zip archive

    def _unpacker(self) -> Callable[[Path], IO[bytes]] | None:
        with self.file.open("rb") as file:
            start = file.read(10)
        return next((unpack for magic, unpack in _UNPACKERS.items() if start.startswith(magic)), None)

    def open(self) -> IO[bytes]:
        if self.member is not None:
            with zipfile.ZipFile(self.file) as archive:
                return archive.open(self.member)
        return unpack(self.file) if (unpack := self._unpacker()) else self.file.open("rb")

    def start(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    def unpacked(self) -> "Source":
        if self.member is None and self._unpacker() is None:
            return self
        with self.open() as file:
            return Source(self.name, _spooled(file, self.name, MAX_UNPACKED_BYTES))


@dataclass(frozen=True)
class Url:
    """A WebDataset shard on a server. It stands where a `Path` does, and is read from front to back."""

    address: str

    @staticmethod
    def is_shard(location: object) -> bool:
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
    url: Url = Url("")

    def open(self) -> IO[bytes]:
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
    """It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="prospar-")


def _spooled(stream: IO[bytes], name: str, limit: float) -> Path:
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
    """A pipe can be read only once, and a table is read several times."""
    with stream.open("rb") if isinstance(stream, Path) else stream as file:
        return Source(name, _spooled(file, name, float("inf")))


def source_at(path: Path) -> Source:
    if str(path) == STANDARD_INPUT:
        if sys.stdin is None or sys.stdin.isatty():
            raise ProSparError("Nothing is piped to standard input. Give a file in place of '-'.")
        return _piped(sys.stdin.buffer, "standard input")
    if path.is_fifo():
        return _piped(path, str(path))
    if not path.is_file() and not path.is_dir():
        raise ProSparError(
            f"{path} {'is a device, not a table' if path.exists() else 'does not exist'}. Check the path."
        )
    return Source(str(path), path)
