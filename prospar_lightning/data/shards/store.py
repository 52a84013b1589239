"""Bytes of the files in a shard folder: on disk, behind HTTP, or from a command."""

import http.client
import os
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path
from typing import IO

from prospar_lightning.errors import ProSparError

HTTP_ATTEMPTS = 5
HTTP_TIMEOUT_SECONDS = 30
FIRST_RETRY_SECONDS = 0.2


def is_remote(location: str) -> bool:
    return location.startswith(("http://", "https://", "pipe:"))


def _read_from(stream: IO[bytes], skip: int, size: int) -> bytes:
    while skip > 0 and (skipped := len(stream.read(min(skip, 2**20)))):
        skip -= skipped
    return stream.read(size)


class Store:
    def __init__(self, location: str, allow_pipe: bool = False) -> None:
        self.piped = location.startswith("pipe:")
        if self.piped and not allow_pipe:
            raise ProSparError(
                f"{location!r} would run a shell command. Allow that with --data.allow_pipe true."
            )
        if self.piped and "{}" not in location:
            raise ProSparError(
                f"{location!r} needs {{}} where the file name goes, as in 'pipe:cat shards/{{}}'."
            )
        self.location = location.removesuffix("manifest.json").rstrip("/") or "."
        self.local = not is_remote(location)

    def describe(self, name: str) -> str:
        return self.location.replace("{}", name) if self.piped else f"{self.location}/{name}"

    def read(self, name: str, offset: int, size: int) -> bytes:
        """Up to `size` bytes from `offset`; fewer if the file ends."""
        where = self.describe(name)
        try:
            if self.piped:
                return self._read_pipe(where.removeprefix("pipe:"), offset, size)
            if not self.local:
                return self._read_http(where, offset, size)
            with Path(where).expanduser().open("rb") as file:
                file.seek(offset)
                return file.read(min(size, os.fstat(file.fileno()).st_size))
        except (OSError, ValueError, http.client.HTTPException) as error:
            reason = getattr(error, "strerror", None) or getattr(error, "reason", None) or error
            raise ProSparError(
                f"Cannot read {where}: {reason}. Restore it, or shard the data again."
            ) from None

    @staticmethod
    def _read_pipe(command: str, offset: int, size: int) -> bytes:
        with subprocess.Popen(
            command, shell=True, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            assert process.stdout is not None
            content = _read_from(process.stdout, offset, size)
        if len(content) < size and process.returncode:
            raise OSError(f"the command ended with code {process.returncode}")
        return content

    @staticmethod
    def _read_http(url: str, offset: int, size: int) -> bytes:
        request = urllib.request.Request(url, headers={"Range": f"bytes={offset}-{offset + size - 1}"})
        for attempt in range(1, HTTP_ATTEMPTS + 1):
            try:
                with urllib.request.urlopen(request, timeout=HTTP_TIMEOUT_SECONDS) as response:
                    # A server may ignore the range and send the whole file.
                    content = _read_from(response, 0 if response.status == 206 else offset, size)
                    if len(content) < size and response.length:
                        raise ConnectionError("the connection was dropped")
                    return content
            except (OSError, http.client.HTTPException) as error:
                status = error.code if isinstance(error, urllib.error.HTTPError) else 500
                if status == 416:
                    break
                if attempt == HTTP_ATTEMPTS or status < 500 and status not in (408, 429):
                    raise
                time.sleep(FIRST_RETRY_SECONDS * 2 ** (attempt - 1))
        return b""
