"""Makes one attempt to fetch a range of bytes from a URL or from a shell command.

A failure that may be temporary raises `Outage`, and any other raises `ProSparError`. `Store`, in `store.py`,
calls these functions and tries again after an outage.
"""

import errno
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from prospar_lightning.errors import ProSparError

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

# This is the longest wait for a connection, or for the next packet.
TIMEOUT_SECONDS = 30
# This is the longest wait for a whole request, with a client that can limit only that.
REQUEST_SECONDS = 60
# A message quotes at most this many characters of the reason for a failure.
MAX_COMPLAINT = 300
# Each of these protocols needs the named extra of this package to be installed.
EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gs", "gcs": "gs"}
# The advice that ends a message about a shard's file that cannot be read.
RESTORE = "Restore it, or shard the data again."
# Request Timeout, Too Early and Too Many Requests are worth another try, as are all statuses from 500 up.
_TEMPORARY_STATUSES = (408, 425, 429)


class Outage(Exception):  # noqa: N818 (it is not named an error, because it may be temporary)
    """Reports a failure to read that may be temporary, so that the read is worth trying again.

    `answered` says whether the server responded at all. `retry_after` is the number of seconds for which it
    asked to be left alone. The message is the end of `reason`, on one line.
    """

    def __init__(self, reason: str, answered: bool = False, retry_after: float = 0) -> None:
        super().__init__(" ".join(reason.split()).rstrip(".")[-MAX_COMPLAINT:])
        self.answered = answered
        self.retry_after = retry_after


def is_web(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def from_command(location: str, offset: int, size: int) -> bytes:
    """Run the shell command in `location`, and return up to `size` bytes of its output from `offset`.

    `location` is "pipe:" followed by the command. A pipe cannot seek, so the bytes before `offset` are read
    and discarded. The exit code matters only if the output fell short, since a command may fail merely
    because its pipe was closed early.
    """
    with tempfile.TemporaryFile() as stderr:
        with subprocess.Popen(
            location.removeprefix("pipe:"), shell=True, stdout=subprocess.PIPE, stderr=stderr
        ) as process:
            assert process.stdout is not None
            while offset > 0:
                skipped = len(process.stdout.read(min(offset, 2**20)))
                if not skipped:
                    break
                offset -= skipped
            content = process.stdout.read(size)
        if len(content) < size and process.returncode:
            stderr.seek(max(0, stderr.tell() - MAX_COMPLAINT + 50))
            said = stderr.read().decode(errors="replace").strip() or "nothing"
            raise Outage(f"the command ended with code {process.returncode}, and said: {said}")
    return content


def from_url(url: str, offset: int, size: int, query: str = "", login: str = "") -> bytes:
    """Return up to `size` bytes from `offset` in the file at `url`, or fewer if the file ends first.

    `query` is appended to a web address, and `login`, as in `user:password@`, is put before the host. Both
    may be secrets, so they are left out of messages.
    """
    system, path = _file_system(url, login)
    if is_web(url):
        address = f"{path}?{query}" if query else path
        path = quote(address, safe="%/:?&=@+,;!$'()*[]")
    try:
        content = system.cat_file(path, start=offset, end=offset + size)
    except Exception as error:  # Each protocol's library has its own kinds of exception.
        # These errors mean that the range begins beyond the end of the file.
        if _status(error) == 416 or (getattr(error, "errno", None) == errno.EINVAL and "range" in str(error)):
            return b""
        raise _classify_failure(error, url, query, login) from None
    # A server may ignore the range and send the whole file.
    return content[offset : offset + size] if len(content) > size else content


def _file_system(url: str, login: str) -> tuple["AbstractFileSystem", str]:
    """Return the fsspec file system for the URL's host, and the URL's path within it.

    fsspec caches its file systems, so connections are reused from one call to the next.
    """
    import fsspec

    protocol = url.partition("://")[0].lower()
    options: dict[str, Any] = {"requests_timeout": REQUEST_SECONDS} if EXTRAS.get(protocol) == "gs" else {}
    if is_web(url):
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(sock_connect=TIMEOUT_SECONDS, sock_read=TIMEOUT_SECONDS)
        client = {"timeout": timeout, "trust_env": True, "headers": {"Accept-Encoding": "identity"}}
        # `encoded` keeps the URL from being quoted again, since a signed query must arrive as it was given.
        options = {"client_kwargs": client, "encoded": True}
    if protocol not in fsspec.available_protocols():
        raise ProSparError(f"Cannot read {url}: {protocol}:// is unknown. Use https://, s3:// or gs://.")
    try:
        return fsspec.core.url_to_fs(f"{protocol}://{login}{url.partition('://')[2]}", **options)
    except ImportError as error:
        extra = EXTRAS.get(protocol)
        advice = f"It needs the extra {extra!r}: pip install '.[{extra}]' in the project's folder."
        raise ProSparError(f"Cannot read {url}. {advice if extra else error}") from None
    except OSError as error:  # Some protocols connect as soon as their file system is made.
        raise _classify_failure(error, url, "", login) from None
    except Exception as error:
        raise ProSparError(f"Cannot read {url}: {error}. Check fsspec's settings for {protocol}.") from None


def _status(error: Exception) -> int:
    """Return the HTTP status that a library's exception carries, or 0 if it has none."""
    codes = (getattr(error, name, None) for name in ("status", "code"))
    return next((code for code in codes if isinstance(code, int)), 0)


def _classify_failure(error: Exception, url: str, query: str, login: str) -> Exception:
    """Return the exception to raise after reading `url` has failed with a library's `error`.

    It is an `Outage` if the failure may be temporary, so that the read is tried again, and otherwise a
    `ProSparError` for the user. The URL's `query` and `login` may be secrets, and are removed from the
    message.
    """
    status = _status(error)
    kind = type(error).__name__
    reason = f"HTTP status {status}" if status else str(error) or kind
    reason = reason.replace(f"?{query}", "") if query else reason
    reason = reason.replace(login, "")
    # gcsfs reports status 403 as a plain OSError, whose text begins with "Forbidden".
    refused = isinstance(error, PermissionError) or "Credentials" in kind or reason.startswith("Forbidden")
    if status in (401, 403) or refused:
        return ProSparError(
            f"Cannot read {url}: access was refused ({reason}). Check the credentials, and that a signed "
            "link has not expired."
        )
    if status in (404, 410) or isinstance(error, FileNotFoundError):
        return ProSparError(
            f"There is no {url}. The location must be a folder that prospar shard wrote, with all its files."
        )
    if status >= 500 or status in _TEMPORARY_STATUSES:
        return Outage(reason, True, _retry_after(getattr(error, "headers", None) or {}))
    if status or isinstance(error, ValueError):
        return ProSparError(f"Cannot read {url}: {reason}. Check the location.")
    # A payload error means that the server did answer, but its response broke off.
    return Outage(reason, answered="Payload" in kind)


def _retry_after(headers: Mapping[str, str]) -> float:
    """Return the seconds to wait that a Retry-After header asks for, or 0 if there is no valid one.

    The header holds either a number of seconds or a date.
    """
    text = headers.get("Retry-After", "").strip()
    with suppress(ValueError):
        return int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    return 0
