"""The chance that a target lies above a limit, below one, or between two."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.outcomes import Counts, HeavyTailed
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.warps import Warp, by_target


class Limits(NamedTuple):
    """The event that a value is strictly above one limit and strictly below another, if it is finite."""

    above: float
    below: float

    @classmethod
    def checked(cls, above: float | None, below: float | None, prefix: str = "") -> "Limits":
        """Return the user's limits. Messages put `prefix` before the options' names."""
        if above is None and below is None:
            raise ProSparError(f"Give a limit as {prefix}above or {prefix}below, or both for a range.")
        try:
            limits = cls(
                float(-math.inf if above is None else above), float(math.inf if below is None else below)
            )
        except (TypeError, ValueError):
            raise ProSparError(f"{prefix}above and {prefix}below must each be one number.") from None
        if not limits.above < limits.below:
            raise ProSparError(
                f"No value is above {limits.above:g} and below {limits.below:g}. With both limits, "
                f"{prefix}above must be the smaller."
            )
        return limits

    def __str__(self) -> str:
        parts = [f"{word} {limit:g}" for word, limit in self._asdict().items() if math.isfinite(limit)]
        return " and ".join(parts)

    def hold(self, values: np.ndarray) -> np.ndarray:
        return (values > self.above) & (values < self.below)

    def probability(self, prediction: Predictive) -> Tensor:
        """Return the probability of the event for each row of a prediction."""
        if isinstance(prediction, Counts | HeavyTailed):
            above, below = prediction.location.new_tensor(self)
            if isinstance(prediction, Counts):
                above, below = above.floor(), below.ceil() - 1
            return (prediction.at_most(below) - prediction.at_most(above)).relu()
        low = _normal_score(prediction.for_scores(), self.above, is_lower_limit=True)
        high = _normal_score(prediction.for_scores(), self.below, is_lower_limit=False)
        # A small probability keeps its digits if it is taken from the nearer tail.
        low, high = torch.where(low > 0, -high, low), torch.where(low > 0, -low, high)
        return (log_ndtr(high).exp() - log_ndtr(low).exp()).clamp(min=0)


def _normal_score(prediction: Predictive, limit: float, is_lower_limit: bool) -> Tensor:
    """Return the standard normal value at which the prediction passes a limit.

    A bounded target has a probability of lying exactly on its bound, and of lying nowhere beyond it.
    """
    y = torch.full_like(prediction.location, limit)
    if math.isinf(limit):
        return y

    def within_range(warp: Warp, z: Tensor) -> Tensor:
        if warp.low is not None and (limit < warp.low or (limit == warp.low and not is_lower_limit)):
            return torch.full_like(z, -math.inf)
        if warp.high is not None and (limit > warp.high or (limit == warp.high and is_lower_limit)):
            return torch.full_like(z, math.inf)
        return z

    return by_target(prediction.warps, within_range, prediction.normal_score(y))
