"""One try at a range of bytes from a URL or a command, and whether a failure may pass."""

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

# For a connection or a packet; and for a whole request, where only that can be limited.
TIMEOUT_SECONDS, REQUEST_SECONDS = 30, 60
MAX_COMPLAINT = 300
EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gs", "gcs": "gs"}
RESTORE = "Restore it, or shard the data again."
_PASSING_STATUSES = (408, 425, 429)


class Outage(Exception):  # noqa: N818 (it may pass)
    def __init__(self, reason: str, answered: bool = False, retry_after: float = 0) -> None:
        super().__init__(" ".join(reason.split()).rstrip(".")[-MAX_COMPLAINT:])
        self.answered, self.retry_after = answered, retry_after


def is_web(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def from_command(location: str, offset: int, size: int) -> bytes:
    with tempfile.TemporaryFile() as complaints:
        with subprocess.Popen(
            location.removeprefix("pipe:"), shell=True, stdout=subprocess.PIPE, stderr=complaints
        ) as process:
            assert process.stdout is not None
            while offset > 0 and (skipped := len(process.stdout.read(min(offset, 2**20)))):
                offset -= skipped
            content = process.stdout.read(size)
        if len(content) < size and process.returncode:
            complaints.seek(max(0, complaints.tell() - MAX_COMPLAINT + 50))
            said = complaints.read().decode(errors="replace").strip() or "nothing"
            raise Outage(f"the command ended with code {process.returncode}, and said: {said}")
    return content


def from_url(url: str, offset: int, size: int, query: str = "") -> bytes:
    system, path = _file_system(url)
    path = quote(url + f"?{query}" * bool(query), safe="%/:?&=@+,;!$'()*[]") if is_web(url) else path
    try:
        content = system.cat_file(path, start=offset, end=offset + size)
    except Exception as error:  # each protocol's library has its own kinds
        if _status(error) == 416 or getattr(error, "errno", None) == errno.EINVAL and "range" in str(error):
            return b""
        raise _sorted(error, url, query) from None
    # A server may ignore the range and send the whole file.
    return content[offset : offset + size] if len(content) > size else content


def _file_system(url: str) -> tuple["AbstractFileSystem", str]:
    """For the URL's host, and the path within it. fsspec keeps the connections."""
    import fsspec

    protocol = url.partition("://")[0].lower()
    options: dict[str, Any] = {"requests_timeout": REQUEST_SECONDS} if EXTRAS.get(protocol) == "gs" else {}
    if is_web(url):
        from aiohttp import ClientTimeout

        timeout = ClientTimeout(sock_connect=TIMEOUT_SECONDS, sock_read=TIMEOUT_SECONDS)
        client = {"timeout": timeout, "trust_env": True, "headers": {"Accept-Encoding": "identity"}}
        options = {"client_kwargs": client, "encoded": True}  # a signed query must arrive as it was given
    if protocol not in fsspec.available_protocols():
        raise ProSparError(f"Cannot read {url}: {protocol}:// is unknown. Use https://, s3:// or gs://.")
    try:
        return fsspec.core.url_to_fs(protocol + url[len(protocol) :], **options)
    except ImportError as error:
        extra = EXTRAS.get(protocol)
        way_out = f"It needs the extra {extra!r}: pip install '.[{extra}]' in the project's folder."
        raise ProSparError(f"Cannot read {url}. {way_out if extra else error}") from None
    except OSError as error:  # some protocols connect at once
        raise _sorted(error, url, "") from None
    except Exception as error:
        raise ProSparError(f"Cannot read {url}: {error}. Check fsspec's settings for {protocol}.") from None


def _status(error: Exception) -> int:
    codes = (getattr(error, name, None) for name in ("status", "code"))
    return next((code for code in codes if isinstance(code, int)), 0)


def _sorted(error: Exception, url: str, query: str) -> Exception:
    status, kind = _status(error), type(error).__name__
    reason = f"HTTP status {status}" if status else str(error) or kind
    reason = reason.replace(f"?{query}", "") if query else reason
    # gcsfs gives a 403 as a plain OSError.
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
    if status >= 500 or status in _PASSING_STATUSES:
        return Outage(reason, True, _retry_after(getattr(error, "headers", None) or {}))
    if status or isinstance(error, ValueError):
        return ProSparError(f"Cannot read {url}: {reason}. Check the location.")
    return Outage(reason, answered="Payload" in kind)


def _retry_after(headers: Mapping[str, str]) -> float:
    """The header holds seconds or a date."""
    text = headers.get("Retry-After", "").strip()
    with suppress(ValueError):
        return int(text) if text.isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    return 0
