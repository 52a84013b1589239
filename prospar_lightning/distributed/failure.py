"""What a rank does when it fails: explain the cause, and exit without waiting for the other ranks.

The `LeaveOnFailure` callback calls `abandon`. The command line calls `explain_error` and `leave`.
"""

import atexit
import os
import re
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from prospar_lightning.errors import ProSparError

# A message quotes at most this many characters of the original error.
MAX_CAUSE = 400
# This matches the text of any error from the libraries through which ranks communicate.
_COMMUNICATION_ERROR = re.compile(r"gloo|NCCL|c10d|TCPStore")
# This matches those errors that mean that another rank has died or does not answer.
_LOST_RANK = re.compile(
    r"Connection (closed|reset)|[Tt]imed? ?out|remote process exited|ncclRemoteError|Broken pipe"
)
# This matches those errors that mean that the ranks could never connect.
_NO_CONNECTION = re.compile(r"connectFullMesh|Unable to find (address|interface)|gloo.*Connection refused")
# The advice that ends every message about nodes that cannot reach each other.
NETWORK_ADVICE = (
    "Set GLOO_SOCKET_IFNAME to the network interface that joins the nodes, such as ib0 or eth0. "
    "The command 'ip address' lists them."
)
# This matches the text of an error from running out of memory, on the host or on a GPU.
_NO_MEMORY = re.compile(r"can't allocate memory|out of memory|ALLOC_FAILED")
# This matches the text of an error that concerns shared memory.
_NO_SHARED_MEMORY = re.compile(r"/dev/shm|shared memory|\bshm\b")

# This has an entry for each run that this process has abandoned: the function that kills the ranks which it
# started, or None if there is no such function.
_child_killers: list[Callable[[signal.Signals], None] | None] = []


def explain_error(error: RuntimeError, resume: Path | None) -> Exception:
    """Translate an out-of-memory or communication error from torch into one that a user can act on.

    Any other error is returned as it is. `resume` is the path where a fit saves its checkpoints. If that
    exists, the message about a lost rank advises resuming from it.
    """
    # The end of the message is kept, because NCCL's first line is the same for most faults. The cause comes
    # last, just before any C++ stack trace.
    lines = [line.strip() for line in str(error).partition("Exception raised from")[0].splitlines()]
    text = " ".join(filter(None, lines))
    cause = text if len(text) <= MAX_CAUSE else f"…{text[-MAX_CAUSE:]}"
    if _NO_SHARED_MEMORY.search(text):
        return ProSparError(
            f"Shared memory is full ({cause}). Free /dev/shm or, under Docker, add --shm-size 8g."
        )
    if _NO_MEMORY.search(text):
        return MemoryError()
    if not _COMMUNICATION_ERROR.search(text) and not type(error).__name__.startswith("Dist"):
        return error
    if _NO_CONNECTION.search(text):
        return ProSparError(f"The ranks could not connect to each other ({cause}). {NETWORK_ADVICE}")
    if _LOST_RANK.search(text) or "NCCL" not in text:
        advice = f"Resume from {resume}" if resume and resume.exists() else "Run the command again"
        return ProSparError(f"Another rank failed or did not answer ({cause}). {advice}.")
    return ProSparError(f"NCCL failed ({cause}). Run prospar selftest with NCCL_DEBUG=INFO set to see why.")


def abandon(kill_children: Callable[[signal.Signals], None] | None) -> None:
    """Record that this rank has failed, so that it will exit without waiting for the other ranks.

    After this call, `leave` or an uncaught exception ends the process abruptly. An orderly exit would destroy
    the process group, which under NCCL blocks until the other ranks time out. `kill_children` sends a signal
    to the ranks that this process started, and is called just before the exit.
    """
    if not _child_killers:
        # Exit handlers run in reverse order, so this runs before Lightning's, which was registered earlier.
        atexit.register(_leave_after_traceback)
    _child_killers.append(kill_children)


def leave(code: int) -> None:
    """Exit at once with `code` if this rank has failed in a run on several ranks, and otherwise do nothing.

    `abandon` records such a failure. The ranks that this process started are killed first. Python's exit
    handlers are skipped, because Lightning's would wait for the other ranks.
    """
    if not _child_killers:
        return
    try:
        sys.stdout.flush()
        sys.stderr.flush()
        for kill in filter(None, _child_killers):
            kill(getattr(signal, "SIGKILL", signal.SIGTERM))
    finally:
        os._exit(code)


def _leave_after_traceback() -> None:
    """End a failed rank at once with code 1, if Python is exiting on an uncaught exception.

    This is an exit handler. Python sets `sys.last_value` only after an uncaught exception.
    """
    if hasattr(sys, "last_value"):
        leave(1)
