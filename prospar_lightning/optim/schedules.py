"""Which parameters train at which step, and at what learning rate."""

import math
from dataclasses import dataclass, replace

WARM_UP_STEPS = 30
# Trained weights go on at this share of the learning rate.
CONTINUED_RATE = 0.5
# The learning rate falls over this share of a run's steps.
DECAY_SHARE = 0.6
# In a run of unknown length, it starts to fall after this many steps.
STEPS_BEFORE_OPEN_DECAY = 200


def rate_factor(step: int, steps: float, decay_share: float = DECAY_SHARE) -> float:
    """Return the share of the peak learning rate at this step of a run: warm up, hold, then fall to zero.

    If the number of `steps` is infinite, the rate falls as one over the square root of the step instead.
    """
    if math.isinf(steps):
        return min((step + 1) / WARM_UP_STEPS, 1, math.sqrt(STEPS_BEFORE_OPEN_DECAY / (step + 1)))
    warm_up = (step + 1) / min(WARM_UP_STEPS, 1 + steps // 10)
    return max(0, min(warm_up, 1, (steps - step) / (decay_share * steps)))


@dataclass(frozen=True)
class Stage:
    """One part of one member trains from step `start` to step `stop`. Members train side by side."""

    member: str
    part: str
    start: int
    stop: int
    learning_rate: float
    expert_dropout: float = 0.0
    fresh: bool = True  # it starts from untrained weights
    shared: bool = False  # the part belongs to all members of the recipe, one for each target
    decay_share: float = DECAY_SHARE  # of the steps, over which the learning rate falls

    def rate_at(self, step: int) -> float:
        return self.learning_rate * rate_factor(step - self.start, self.stop - self.start, self.decay_share)


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch_size: int
    stages: list[Stage]
    release: int = 0  # held-out groups or patches are scored at this step, and are then trained on
    trimmed: int = 0  # steps cut from the end, because only dropped members would have trained in them

    def active(self, step: int) -> list[Stage]:
        return [stage for stage in self.stages if stage.start <= step < stage.stop]

    def keeping(self, stages: list[Stage]) -> "Schedule":
        """Only these stages, at the release. The run ends with the last of them."""
        steps = max([self.release + 1, *(stage.stop for stage in stages)])
        return replace(self, stages=stages, steps=steps, trimmed=self.steps - steps)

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
