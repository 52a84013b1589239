"""How a model is trained, with nothing left to choose."""

from dataclasses import dataclass, replace
from typing import Literal

Part = Literal["network", "experts"]


@dataclass(frozen=True)
class Stage:
    """One part of one member trains from step `start` to step `stop`. Members train side by side."""

    member: str
    part: Part
    start: int
    stop: int
    learning_rate: float
    expert_dropout: float = 0.0
    stride: int = 1  # it takes every stride-th row of a batch
    fresh: bool = True  # it starts from untrained weights


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch_size: int
    stages: list[Stage]
    release: int = 0  # held-out groups or patches judge the model at this step, and are then trained on

    def active(self, step: int) -> list[Stage]:
        return [stage for stage in self.stages if stage.start <= step < stage.stop]

    def stretched(self, steps: int, done: int = 0) -> "Schedule":
        """The same plan in `steps` steps.

        What lies within the `done` steps stays, and what is left scales.
        """
        if steps == self.steps or not self.stages:
            return self

        def moved(step: int) -> int:
            if step == self.steps:
                return steps
            return (
                step if step <= done else done + round((step - done) * (steps - done) / (self.steps - done))
            )

        stages = [replace(stage, start=moved(stage.start), stop=moved(stage.stop)) for stage in self.stages]
        return replace(self, steps=steps, stages=stages, release=moved(self.release) or min(1, self.release))
