"""Learning-rate schedules. `ElboModule` uses `rate_factor`, and the automatic fit trains in `Stage`s."""

import math
from dataclasses import dataclass

# The learning rate rises to its peak over this many steps, or over a tenth of a short run.
WARM_UP_STEPS = 30
# The learning rate falls over this share of a run's steps.
DECAY_SHARE = 0.6
# In a run of unknown length, the rate starts to fall after this many steps.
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
    """A range of steps in which one part of one model trains, and the learning-rate schedule for it.

    It runs from step `start` up to but excluding step `stop`. `member` names the model, which is one of those
    in the blend, and `part` names its parameters that train, such as "network" or "experts". Models train
    side by side, so their stages may overlap. `learning_rate` is the stage's peak rate.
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
    stride: int = 1  # The stage takes one in this many rows of each batch.
    rate_share: float = 1.0  # `learning_rate` as a share of the member's rate in its first round

    def rate_at(self, step: int) -> float:
        """Return this stage's learning rate at `step`, which counts from the start of the whole run."""
        return self.learning_rate * rate_factor(step - self.start, self.stop - self.start, self.decay_share)
