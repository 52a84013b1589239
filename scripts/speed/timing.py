"""Timers that the speed benchmarks share. They need nothing of the package, and so suit any release."""

import os
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, Trainer

TURN_ENDS, STEPS_IN_A_TURN = "turn ends", 50


def give_way() -> float:
    """Under `against.py`, wait while the other checkout has a turn. Returns the seconds waited."""
    started = time.perf_counter()
    if "TAKING_TURNS" in os.environ:
        print(f"\n{TURN_ENDS}", flush=True)
        sys.stdin.readline()
    return time.perf_counter() - started


def seconds(jobs: dict[str, Callable[[], Any]], repeats: int = 5, rounds: int = 7) -> dict[str, float]:
    """Median times. The jobs take turns, so that a drifting machine treats them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            give_way()
            job()
            started = time.perf_counter()
            for _ in range(repeats):
                job()
            times[name].append((time.perf_counter() - started) / repeats)
    return {name: statistics.median(values) for name, values in times.items()}


class Stopwatch(Callback):
    """Seconds a step of the latest fit, with its validation, logging and checkpoints."""

    per_step, batch_rows = 0.0, 0

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any) -> None:
        if trainer.global_step == 1:  # which loads the kernels
            self.started = time.perf_counter()
            Stopwatch.batch_rows = len(getattr(batch, "inputs", batch))
        else:
            Stopwatch.per_step = (time.perf_counter() - self.started) / (trainer.global_step - 1)
        if trainer.global_step % STEPS_IN_A_TURN == 0:
            self.started += give_way()
