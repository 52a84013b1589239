"""Which parameters train at which step, and at what learning rate."""

from dataclasses import dataclass, replace

WARM_UP_STEPS = 30
# Trained weights go on at this share of the learning rate.
CONTINUED_RATE = 0.5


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
    decay_share: float = 0.6  # of the steps, over which the learning rate falls

    def rate_at(self, step: int) -> float:
        """Warm up, hold, then fall linearly to zero."""
        length = self.stop - self.start
        warm = (step - self.start + 1) / min(WARM_UP_STEPS, 1 + length // 10)
        return self.learning_rate * min(warm, 1, (self.stop - step) / (self.decay_share * length))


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
