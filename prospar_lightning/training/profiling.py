"""Removing the overhead of Lightning's default profiler, which measures nothing.

`ProSparModule` calls `drop_idle_profiler` on its Trainer.
"""

from contextlib import AbstractContextManager, nullcontext

from lightning.pytorch import Trainer
from lightning.pytorch.profilers import PassThroughProfiler


class _NoProfiler(PassThroughProfiler):
    """A profiler that measures nothing, and is cheaper than Lightning's, as it reuses one null context."""

    nothing = nullcontext()

    def profile(self, action_name: str) -> AbstractContextManager:
        return self.nothing


def drop_idle_profiler(trainer: Trainer) -> None:
    """Replace the Trainer's default profiler with a cheaper one. A profiler that the user chose stays.

    Lightning's default does nothing either, but it runs a generator around every hook of every callback.
    """
    if type(trainer.profiler) is PassThroughProfiler:  # type: ignore[attr-defined]
        trainer.profiler = _NoProfiler()  # type: ignore[attr-defined]
