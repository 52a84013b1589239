"""Claiming a run folder, so that two fits never write into one.

Many cluster file systems lock files within one node only. Creating a file is atomic on all of them.
"""

import json
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from prospar_lightning.distributed.launch import global_rank, launch_id
from prospar_lightning.files import cannot_write

PREFIX = ".claim-"
# A living run touches its claim this often, and a claim that nobody touches lapses.
RENEW_SECONDS, LAPSE_SECONDS = 15, 120
# Lightning starts its ranks with this process's environment, so they know the claim as theirs.
INHERITED = "PROSPAR_RUN"


class Holder(NamedTuple):
    run: str
    host: str
    pid: int


def _this_host() -> str:
    """Containers may share a host's name, but not its process numbers."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _has_ended(holder: Holder) -> bool:
    if holder.host != _this_host() or os.name != "posix":
        return False
    try:
        os.kill(holder.pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _last_number(folder: Path) -> int:
    numbers = (path.name.removeprefix(PREFIX) for path in folder.glob(f"{PREFIX}*"))
    return max((int(number) for number in numbers if number.isdigit()), default=0)


def _living_holder(path: Path) -> Holder | None:
    holder = Holder("", "another host", 0)
    try:
        for _ in range(20):  # it may have been created, and not yet written
            with suppress(ValueError, TypeError):
                holder = Holder(**json.loads(path.read_text()))
                break
            time.sleep(0.1)
        lapsed = time.time() - path.stat().st_mtime > LAPSE_SECONDS
    except FileNotFoundError:
        return None
    return None if lapsed or _has_ended(holder) else holder


def holder_of(folder: Path) -> Holder | None:
    return _living_holder(folder / f"{PREFIX}{_last_number(folder)}")


class Claim:
    """A context, within which `take` may claim one folder for all ranks of this run."""

    def __init__(self) -> None:
        self.inherited = os.environ.get(INHERITED)
        self.run = self.inherited or launch_id() or secrets.token_hex(8)
        self.first_rank = global_rank() == 0
        self.path: Path | None = None
        self.made: list[Path] = []
        self.released = threading.Event()

    def holds(self, folder: Path) -> bool:
        return (holder := holder_of(folder)) is not None and holder.run == self.run

    def take(self, folder: Path) -> Holder | None:
        """The other run that has the folder, or None if it is now ours."""
        try:
            while True:
                number = _last_number(folder)
                holder = _living_holder(folder / f"{PREFIX}{number}")
                if holder and holder.run != self.run:
                    return holder
                # A lapsed claim is outbid, not removed, so that only one of several rivals can win.
                path = folder / f"{PREFIX}{number + (holder is None)}"
                if holder or self._create(path):
                    self._keep(path)
                    return None
        except OSError as error:
            raise cannot_write(folder, error) from None

    def _create(self, path: Path) -> bool:
        self.made = [folder for folder in path.parents if not folder.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError), path.open("x") as file:
            json.dump(Holder(self.run, _this_host(), os.getpid())._asdict(), file)
            return True
        return False

    def _keep(self, path: Path) -> None:
        self.path = path.resolve()
        if self.first_rank:
            threading.Thread(target=self._renew, args=[self.path], daemon=True).start()

    def _renew(self, path: Path) -> None:
        while not self.released.wait(RENEW_SECONDS):
            with suppress(OSError):
                os.utime(path)

    def __enter__(self) -> Self:
        os.environ[INHERITED] = self.run
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        if self.released.is_set():
            return
        self.released.set()
        if self.inherited is None:
            del os.environ[INHERITED]
        if self.path and self.first_rank:
            with suppress(OSError):
                for path in sorted(self.path.parent.glob(f"{PREFIX}*"), key=lambda path: path == self.path):
                    path.unlink()
                for folder in self.made:
                    folder.rmdir()  # only if the run left nothing
