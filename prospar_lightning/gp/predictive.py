"""A predictive distribution per row, in the user's units."""

import math
from statistics import NormalDist
from typing import NamedTuple

from torch import Tensor
from torch.special import ndtr

from prospar_lightning.errors import ProSparError


def normal_quantile(level: float) -> float:
    """Half the width of the central interval, in standard deviations."""
    if not 0 < level < 1:
        raise ProSparError(
            f"The interval level is {level}; give a probability between 0 and 1, such as 0.95."
        )
    return NormalDist().inv_cdf((1 + level) / 2)


def normal_crps(error: Tensor, std: Tensor) -> Tensor:
    z = error / std
    return std * (
        z * (2 * ndtr(z) - 1) + math.sqrt(2 / math.pi) * (-z * z / 2).exp() - 1 / math.sqrt(math.pi)
    )


class Predictive(NamedTuple):
    """y ~ N(location, scale²) or, if `logarithmic`, log y ~ N(location, scale²)."""

    location: Tensor
    scale: Tensor
    logarithmic: bool = False

    @property
    def mean(self) -> Tensor:
        return (self.location + self.scale.square() / 2).exp() if self.logarithmic else self.location

    @property
    def std(self) -> Tensor:
        return self.mean * self.scale.square().expm1().sqrt() if self.logarithmic else self.scale

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        half = normal_quantile(level) * self.scale
        lower, upper = self.location - half, self.location + half
        return (lower.exp(), upper.exp()) if self.logarithmic else (lower, upper)

    def standardize(self, y: Tensor) -> Tensor:
        return ((y.log() if self.logarithmic else y) - self.location) / self.scale
