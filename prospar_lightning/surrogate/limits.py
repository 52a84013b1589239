"""The probability that a target lies above a limit, below one, or between two.

`Surrogate.probability`, `Propagation.probability` and the options --above and --below all use `Limits`.
"""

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
    """The event that a value is strictly greater than `above` and strictly less than `below`.

    A limit that the user did not give is infinite.
    """

    above: float
    below: float

    @classmethod
    def checked(cls, above: float | None, below: float | None, prefix: str = "") -> "Limits":
        """Check the limits that the user gave for the probability of a target, and return them as `Limits`.

        At least one of `above` and `below` is needed. Error messages put `prefix`, such as "--", before those
        names.
        """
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
        """Return a mask of the `values` that lie strictly between the limits."""
        return (values > self.above) & (values < self.below)

    def probability(self, prediction: Predictive) -> Tensor:
        """Return the probability, (n,) or (n, t), that each predicted value lies between the limits."""
        if isinstance(prediction, Counts | HeavyTailed):
            above, below = prediction.location.new_tensor(self)
            if isinstance(prediction, Counts):
                above = above.floor()
                below = below.ceil() - 1
            return (prediction.at_most(below) - prediction.at_most(above)).relu()
        low = _normal_score(prediction.for_scores(), self.above, is_lower_limit=True)
        high = _normal_score(prediction.for_scores(), self.below, is_lower_limit=False)
        # An interval in the upper tail is mirrored into the lower one, where a small probability keeps its
        # digits.
        mirrored = low > 0
        start = torch.where(mirrored, -high, low)
        end = torch.where(mirrored, -low, high)
        return (log_ndtr(end).exp() - log_ndtr(start).exp()).clamp(min=0)


def _normal_score(prediction: Predictive, limit: float, is_lower_limit: bool) -> Tensor:
    """Return the z, for each prediction, such that Φ(z) is the probability of lying below the `limit`.

    A bounded target may lie exactly on its bound with a positive probability, and never lies beyond it.
    Limits are strict, so `is_lower_limit` decides on which side a bound that equals the limit counts.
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
