"""Not profiling, at no cost."""

from contextlib import AbstractContextManager, nullcontext

from lightning.pytorch import Trainer
from lightning.pytorch.profilers import PassThroughProfiler


class _NoProfiler(PassThroughProfiler):
    nothing = nullcontext()

    def profile(self, action_name: str) -> AbstractContextManager:
        return self.nothing


def drop_idle_profiler(trainer: Trainer) -> None:
    """Lightning's default does nothing too, but through a generator round every hook of every callback."""
    if type(trainer.profiler) is PassThroughProfiler:  # type: ignore[attr-defined]
        trainer.profiler = _NoProfiler()  # type: ignore[attr-defined]
