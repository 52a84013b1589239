"""Bytes of the files in a shard folder: on disk, anywhere that fsspec reaches, or from a command."""

import logging
import os
import random
import re
import time
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from prospar_lightning.data.shards import remote
from prospar_lightning.data.shards.manifest import MANIFEST
from prospar_lightning.errors import ProSparError

log = logging.getLogger(__name__)

# An outage is ridden out for less time than the other ranks wait for this one.
PATIENCE_SECONDS = 480
# A place that has never answered is more likely misspelt than down.
FIRST_CONTACT_SECONDS = 2
FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.2, 30
WORTH_MENTIONING_SECONDS = 3

_answered: set[str] = set()


def is_remote(location: str) -> bool:
    return re.match(r"pipe:|[a-zA-Z][a-zA-Z0-9+]+://", location) is not None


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
        # A query goes after each file's name. It may be a secret, so messages leave it out.
        self.query = urlsplit(location).query if remote.is_web(location) else ""
        location = location.partition("?")[0] if self.query else location
        self.location = location.removesuffix(MANIFEST).rstrip("/") or "."
        self.local = not is_remote(location)

    def describe(self, name: str) -> str:
        return self.location.replace("{}", name) if self.piped else f"{self.location}/{name}"

    def read(self, name: str, offset: int, size: int) -> bytes:
        """Up to `size` bytes from `offset`; fewer if the file ends."""
        where = self.describe(name)
        if not self.local:
            return self._read_patiently(where, offset, size)
        try:
            with Path(where).expanduser().open("rb") as file:
                file.seek(offset)
                return file.read(min(size, os.fstat(file.fileno()).st_size))
        except OSError as error:
            way_out = "Check who may read it." if isinstance(error, PermissionError) else remote.RESTORE
            raise ProSparError(f"Cannot read {where}: {error.strerror}. {way_out}") from None

    def _read_patiently(self, where: str, offset: int, size: int) -> bytes:
        fetch = remote.from_command if self.piped else partial(remote.from_url, query=self.query)
        started, pause = time.monotonic(), FIRST_RETRY_SECONDS
        while True:
            try:
                content = fetch(where, offset, size)
            except remote.Outage as outage:
                known = outage.answered or self.location in _answered
                # The spread keeps ranks from all coming back at once.
                wait = max(outage.retry_after, pause * random.SystemRandom().uniform(0.5, 1))
                waited = time.monotonic() - started
                if waited + wait > (PATIENCE_SECONDS if known else FIRST_CONTACT_SECONDS):
                    way_out = "Try again later; a fit resumes." if known else "Check the location."
                    raise ProSparError(
                        f"Cannot read {where}, after trying for {waited:.0f} s: {outage}. {way_out}"
                    ) from None
                if wait > WORTH_MENTIONING_SECONDS:
                    log.warning(f"Cannot read {where}: {outage}. Trying again in {wait:.0f} s.")
                time.sleep(wait)
                pause = min(2 * pause, LONGEST_RETRY_SECONDS)
            else:
                _answered.add(self.location)
                return content
