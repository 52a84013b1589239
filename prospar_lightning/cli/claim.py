"""Reserving a run folder, so that two fits never write into the same one.

`prospar fit` and `prospar submit` hold a `Claim`, with which `run_folder.py` takes a folder. A claim is a
numbered file in the folder, and the file with the highest number counts. File locks would not do, because
many cluster file systems lock files within one node only. Creating a file is atomic on all of them.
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

# The name of a claim's file is this prefix and a number.
PREFIX = ".claim-"
# A running fit updates the modification time of its claim at this interval.
RENEW_SECONDS = 15
# A claim that has not been renewed for this long has lapsed, and another run may take the folder.
LAPSE_SECONDS = 120
# The environment variable that holds the run's identifier. Lightning starts its ranks with this process's
# environment, so they recognise the claim as their own.
INHERITED = "PROSPAR_RUN"


class Holder(NamedTuple):
    """The process that has claimed a folder, as the claim's file records it."""

    run: str  # an identifier that all ranks of the run share
    host: str
    pid: int


def _this_host() -> str:
    """Return the host's name and, on Linux, its namespace of process numbers.

    Containers may share a host's name, but not its process numbers.
    """
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _has_ended(holder: Holder) -> bool:
    """Return whether the process that claimed a run folder is known to have ended.

    Only its own host can tell, so the answer is False for a process on another host.
    """
    if holder.host != _this_host() or os.name != "posix":
        return False
    try:
        os.kill(holder.pid, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _last_number(folder: Path) -> int:
    """Return the highest N among the folder's files named .claim-N, or 0 if it has none.

    Such a file reserves the folder for one run, and only the one with the highest number counts.
    """
    numbers = (path.name.removeprefix(PREFIX) for path in folder.glob(f"{PREFIX}*"))
    return max((int(number) for number in numbers if number.isdigit()), default=0)


def _living_holder(path: Path) -> Holder | None:
    """Return the process that reserved a run folder with the claim file at `path`, if that still holds.

    Returns None if the file is absent, if it has not been renewed for `LAPSE_SECONDS`, or if the process has
    ended.
    """
    holder = Holder("", "another host", 0)
    try:
        # Try for two seconds, because the file may have been created but not yet written.
        for _ in range(20):
            with suppress(ValueError, TypeError):
                holder = Holder(**json.loads(path.read_text()))
                break
            time.sleep(0.1)
        lapsed = time.time() - path.stat().st_mtime > LAPSE_SECONDS
    except FileNotFoundError:
        return None
    return None if lapsed or _has_ended(holder) else holder


def holder_of(folder: Path) -> Holder | None:
    """Return the process that has reserved a run folder for its fit, or None if the folder is free."""
    return _living_holder(folder / f"{PREFIX}{_last_number(folder)}")


class Claim:
    """A context manager that reserves a folder for one fit, so that no other fit writes into it.

    Call `take` inside the context. It creates a claim file in the folder, which holds for all ranks of this
    run. Rank 0 keeps the file fresh from a background thread, and removes it when the context ends.
    """

    def __init__(self) -> None:
        self.inherited = os.environ.get(INHERITED)
        self.run = self.inherited or launch_id() or secrets.token_hex(8)
        self.first_rank = global_rank() == 0
        self.path: Path | None = None  # the claim's file, once a folder has been taken
        self.made: list[Path] = []  # the folders that were created to hold that file, innermost first
        self.released = threading.Event()

    def holds(self, folder: Path) -> bool:
        """Return whether the folder is reserved for this run, by this process or by another of its ranks."""
        holder = holder_of(folder)
        return holder is not None and holder.run == self.run

    def take(self, folder: Path) -> Holder | None:
        """Try to reserve the folder for this run, by creating a claim file in it.

        Returns None on success. If another run has reserved the folder, returns that run's process.
        """
        try:
            while True:
                number = _last_number(folder)
                holder = _living_holder(folder / f"{PREFIX}{number}")
                if holder and holder.run != self.run:
                    return holder
                if holder is None:
                    # A lapsed claim is not removed, but superseded by the next number. Of several runs that
                    # try at once, only one can create that file.
                    number += 1
                path = folder / f"{PREFIX}{number}"
                if holder or self._create(path):
                    self._keep(path)
                    return None
        except OSError as error:
            raise cannot_write(folder, error) from None

    def _create(self, path: Path) -> bool:
        """Create the file at `path` that reserves a folder for this run, and any missing folders above it.

        Returns False if another process created the file first.
        """
        self.made = [folder for folder in path.parents if not folder.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileExistsError), path.open("x") as file:
            json.dump(Holder(self.run, _this_host(), os.getpid())._asdict(), file)
            return True
        return False

    def _keep(self, path: Path) -> None:
        """Remember `path` as the file that reserves this run's folder.

        Rank 0 also starts a thread that touches the file regularly, which shows other runs that this one is
        alive.
        """
        self.path = path.resolve()
        if self.first_rank:
            threading.Thread(target=self._renew, args=[self.path], daemon=True).start()

    def _renew(self, path: Path) -> None:
        """Touch the claim file at `path` regularly, which shows other runs that the folder is in use."""
        while not self.released.wait(RENEW_SECONDS):
            with suppress(OSError):
                os.utime(path)

    def __enter__(self) -> Self:
        os.environ[INHERITED] = self.run
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        """Give the folder up, so that another run may take it. A second call does nothing."""
        if self.released.is_set():
            return
        self.released.set()
        if self.inherited is None:
            del os.environ[INHERITED]
        if self.path and self.first_rank:
            with suppress(OSError):
                # This run's own file goes last, so that the folder stays claimed until the end.
                for path in sorted(self.path.parent.glob(f"{PREFIX}*"), key=lambda path: path == self.path):
                    path.unlink()
                for folder in self.made:
                    folder.rmdir()  # This succeeds only if the run left the folder empty.
