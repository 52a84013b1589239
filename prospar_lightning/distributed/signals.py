"""Record the signals that ask a run to stop, without acting on them.

`training/saving.py` reads `received` between steps, when all ranks can agree on what to do.
"""

import signal
import threading
from types import FrameType

# SLURM sends this signal shortly before the job's time limit.
TIME_LIMIT = getattr(signal, "SIGUSR1", signal.SIGTERM)
# These are the signals that have arrived so far, in order.
received: list[int] = []


def _record_signal(number: int, _: FrameType | None) -> None:
    """Append a signal's number to `received`. A second Ctrl-C raises `KeyboardInterrupt` instead."""
    if number == signal.SIGINT and number in received:
        raise KeyboardInterrupt  # The user will not wait for the step to end.
    received.append(number)


def watch(*numbers: int) -> None:
    """Install handlers that only note these signals in the list `received`, so a run can stop between steps.

    Outside the main thread this does nothing, since Python allows only that thread to set a handler.
    """
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            signal.signal(number, _record_signal)
