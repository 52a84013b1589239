"""When a rank fails: saying why, and leaving without waiting for the others."""

import atexit
import os
import re
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from prospar_lightning.errors import ProSparError

MAX_CAUSE = 400
_OF_RANKS = re.compile(r"gloo|NCCL|c10d|TCPStore")
_LOST = re.compile(
    r"Connection (closed|reset)|[Tt]imed? ?out|remote process exited|ncclRemoteError|Broken pipe"
)
_NO_MEMORY = re.compile(r"can't allocate memory|out of memory|ALLOC_FAILED")
_NO_SHARED_MEMORY = re.compile(r"/dev/shm|shared memory|\bshm\b")

# How to end the ranks that this process started, once it has dropped out of a run.
_abandoned: list[Callable[[signal.Signals], None] | None] = []


def explained(error: RuntimeError, resume: Path | None) -> Exception:
    """The error that a user should see, which is the same one if it is of no known kind.

    `resume` is where a fit saves its checkpoints.
    """
    # NCCL's first line is the same for most faults. The cause comes last, before any C++ stack.
    lines = [line.strip() for line in str(error).partition("Exception raised from")[0].splitlines()]
    text = " ".join(filter(None, lines))
    cause = text if len(text) <= MAX_CAUSE else f"…{text[-MAX_CAUSE:]}"
    if _NO_SHARED_MEMORY.search(text):
        return ProSparError(
            f"Shared memory is full ({cause}). Free /dev/shm or, under Docker, add --shm-size 8g."
        )
    if _NO_MEMORY.search(text):
        return MemoryError()
    if not _OF_RANKS.search(text) and not type(error).__name__.startswith("Dist"):
        return error
    if _LOST.search(text) or "NCCL" not in text:
        way_out = f"Resume from {resume}" if resume and resume.exists() else "Run the command again"
        return ProSparError(f"Another rank failed or did not answer ({cause}). {way_out}.")
    return ProSparError(f"NCCL failed ({cause}). Run prospar selftest with NCCL_DEBUG=INFO set to see why.")


def abandon(kill_children: Callable[[signal.Signals], None] | None) -> None:
    """Note that this rank has left a run, in which the others may be waiting for it.

    An orderly exit would destroy the process group, which under NCCL blocks until they time out.
    """
    if not _abandoned:
        atexit.register(_after_a_traceback)  # runs before Lightning's handler, which was registered earlier
    _abandoned.append(kill_children)


def leave(code: int) -> None:
    """End the process here and now if it has abandoned a run."""
    if not _abandoned:
        return
    try:
        sys.stdout.flush()
        sys.stderr.flush()
        for kill in filter(None, _abandoned):
            kill(getattr(signal, "SIGKILL", signal.SIGTERM))
    finally:
        os._exit(code)


def _after_a_traceback() -> None:
    if hasattr(sys, "last_value"):
        leave(1)
