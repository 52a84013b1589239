"""Timers that the speed benchmarks share."""

import statistics
import time
from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, Trainer


def seconds(jobs: dict[str, Callable[[], Any]], repeats: int = 5, rounds: int = 7) -> dict[str, float]:
    """Return the seconds that one call of each job takes, as the median over `rounds` rounds.

    In each round, each job is called once to warm up and then timed over `repeats` calls. The jobs take
    turns, so that a drift in the machine's speed affects them alike.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            job()
            started = time.perf_counter()
            for _ in range(repeats):
                job()
            times[name].append((time.perf_counter() - started) / repeats)
    return {name: statistics.median(values) for name, values in times.items()}


class Stopwatch(Callback):
    """A callback that times the steps of a fit, including its validation, logging and checkpoints.

    The results of the latest fit are kept on the class, because the command line creates the instance.
    """

    per_step = 0.0  # the mean number of seconds that a step takes
    batch_rows = 0  # the number of rows in the first batch

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any) -> None:
        """Update the mean time of a step. The first step is left out, because it loads compiled code."""
        if trainer.global_step == 1:
            self.started = time.perf_counter()
            Stopwatch.batch_rows = len(getattr(batch, "inputs", batch))
        else:
            Stopwatch.per_step = (time.perf_counter() - self.started) / (trainer.global_step - 1)
