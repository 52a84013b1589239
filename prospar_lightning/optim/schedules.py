"""Schedules, which say which parameters train at which step, and at what learning rate.

The automatic fit plans its training as a `Schedule` of `Stage`s. `ElboModule` uses only `rate_factor`.
"""

import math
from dataclasses import dataclass, replace

WARM_UP_STEPS = 30
# Weights that are already trained continue at this share of the learning rate.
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
    """The training of one part of one ensemble member, from step `start` up to but excluding step `stop`.

    Members train side by side, so their stages may overlap. `learning_rate` is the stage's peak rate.
    """

    member: str
    part: str
    start: int
    stop: int
    learning_rate: float
    expert_dropout: float = 0.0
    fresh: bool = True  # whether the stage starts from untrained weights
    shared: bool = False  # whether the part is shared by the recipe's members, one for each target
    decay_share: float = DECAY_SHARE  # the share of the steps over which the learning rate falls

    def rate_at(self, step: int) -> float:
        """Return this stage's learning rate at `step`, which counts from the start of the whole run."""
        return self.learning_rate * rate_factor(step - self.start, self.stop - self.start, self.decay_share)


@dataclass(frozen=True)
class Schedule:
    """The plan of a training run: its number of steps, its batch size and the stages of all members."""

    steps: int
    batch_size: int
    stages: list[Stage]
    release: int = 0  # the step at which held-out groups or patches are scored and join the training rows
    trimmed: int = 0  # steps cut from the end, because only dropped members would have trained in them

    def active(self, step: int) -> list[Stage]:
        """Return the stages that train at this step."""
        return [stage for stage in self.stages if stage.start <= step < stage.stop]

    def keeping(self, stages: list[Stage]) -> "Schedule":
        """Return a schedule with only these stages, which ends when the last of them does.

        This is called at the step `release`, once the members to keep are known, so the run lasts at least
        one step beyond that.
        """
        steps = max([self.release + 1, *(stage.stop for stage in stages)])
        return replace(self, stages=stages, steps=steps, trimmed=self.steps - steps)

    def stretched(self, steps: int, done: int = 0) -> "Schedule":
        """Return the same plan, stretched or shrunk to take `steps` steps in all.

        The first `done` steps have been taken, so what lies within them stays in place, and only the rest is
        rescaled.
        """
        if steps == self.steps or not self.stages:
            return self

        def rescaled(step: int) -> int:
            if step == self.steps:
                return steps
            if step <= done:
                return step
            return done + round((step - done) * (steps - done) / (self.steps - done))

        stages = [
            replace(stage, start=rescaled(stage.start), stop=rescaled(stage.stop)) for stage in self.stages
        ]
        # A `release` of 0 means that there is no such step, so a later one must not be rounded down to 0.
        release = rescaled(self.release) or min(1, self.release)
        return replace(self, steps=steps, stages=stages, release=release)
