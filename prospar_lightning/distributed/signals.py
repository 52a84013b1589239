"""Signals only leave a note here. Training acts on it between steps, when all ranks can agree."""

import signal
import threading
from types import FrameType

# SLURM sends this shortly before the time limit.
TIME_LIMIT = getattr(signal, "SIGUSR1", signal.SIGTERM)
received: list[int] = []


def _note(number: int, _: FrameType | None) -> None:
    if number == signal.SIGINT and number in received:
        raise KeyboardInterrupt  # a second Ctrl-C does not wait
    received.append(number)


def watch(*numbers: int) -> None:
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            signal.signal(number, _note)
