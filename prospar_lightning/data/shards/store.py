"""`Store`, which reads ranges of bytes from the files in a folder of shards, wherever that folder is.

The files may be on disk, at any URL that fsspec can read, or the output of a shell command. `ShardSet`, in
`reader.py`, does all its reading through a `Store`.
"""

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

# A read is retried for this long, which is less than the other ranks will wait for this one.
PATIENCE_SECONDS = 480
# A location that has never answered is retried only briefly, since it is more likely misspelt than down.
FIRST_CONTACT_SECONDS = 2
# The pause between tries starts at this length, and doubles each time.
FIRST_RETRY_SECONDS = 0.2
# The pause stops doubling at this length.
LONGEST_RETRY_SECONDS = 30
# The user is warned of any pause that is longer than this.
WORTH_MENTIONING_SECONDS = 3

# These are the remote locations from which this process has read successfully.
_answered: set[str] = set()


def is_remote(location: str) -> bool:
    """Return whether `location` is a URL or a `pipe:` command, rather than a local path."""
    return re.match(r"pipe:|[a-zA-Z][a-zA-Z0-9+]+://", location) is not None


class Store:
    """Reads bytes from the files in one folder of shards, and retries remote reads that fail temporarily.

    `location` is a folder, a URL, the file `manifest.json` within either, or `pipe:COMMAND` with `{}` where a
    file's name goes. A command is refused unless `allow_pipe` is true.
    """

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
        # A URL's query must follow each file's name. It may be a secret, so messages leave it out.
        self.query = urlsplit(location).query if remote.is_web(location) else ""
        location = location.partition("?")[0] if self.query else location
        # Nor do messages show a user and a password before the host.
        login = None if self.piped else re.match(r"[^/]+://([^/]*:[^/]*@)", location)
        self.login = login[1] if login else ""
        location = location.replace(self.login, "", 1)
        self.location = location.removesuffix(MANIFEST).rstrip("/") or "."
        self.local = not is_remote(location)

    def describe(self, name: str) -> str:
        """Return the path, URL or `pipe:` command of the file called `name`, without any query or login."""
        return self.location.replace("{}", name) if self.piped else f"{self.location}/{name}"

    def read(self, name: str, offset: int, size: int) -> bytes:
        """Return `size` bytes from `offset` in the file called `name`, or fewer if the file ends first."""
        where = self.describe(name)
        if not self.local:
            return self._read_with_retries(where, offset, size)
        try:
            with Path(where).expanduser().open("rb") as file:
                file.seek(offset)
                return file.read(min(size, os.fstat(file.fileno()).st_size))
        except OSError as error:
            advice = "Check who may read it." if isinstance(error, PermissionError) else remote.RESTORE
            raise ProSparError(f"Cannot read {where}: {error.strerror}. {advice}") from None

    def _read_with_retries(self, where: str, offset: int, size: int) -> bytes:
        """Fetch `size` bytes from `offset` of the URL or command `where`, retrying with exponential backoff.

        Only failures that may be temporary are retried. This gives up within `PATIENCE_SECONDS`, or within
        `FIRST_CONTACT_SECONDS` if the location has never answered.
        """
        from_url = partial(remote.from_url, query=self.query, login=self.login)
        fetch = remote.from_command if self.piped else from_url
        started = time.monotonic()
        pause = FIRST_RETRY_SECONDS
        while True:
            try:
                content = fetch(where, offset, size)
            except remote.Outage as outage:
                has_answered = outage.answered or self.location in _answered
                # The random jitter keeps the ranks from all trying again at the same moment.
                wait = max(outage.retry_after, pause * random.SystemRandom().uniform(0.5, 1))
                waited = time.monotonic() - started
                time_limit = PATIENCE_SECONDS if has_answered else FIRST_CONTACT_SECONDS
                if waited + wait > time_limit:
                    advice = (
                        "Try again later; a fit resumes if you add --ckpt_path last."
                        if has_answered
                        else "Check the location."
                    )
                    raise ProSparError(
                        f"Cannot read {where}, after trying for {waited:.0f} s: {outage}. {advice}"
                    ) from None
                if wait > WORTH_MENTIONING_SECONDS:
                    log.warning(f"Cannot read {where}: {outage}. Trying again in {wait:.0f} s.")
                time.sleep(wait)
                pause = min(2 * pause, LONGEST_RETRY_SECONDS)
            else:
                _answered.add(self.location)
                return content
