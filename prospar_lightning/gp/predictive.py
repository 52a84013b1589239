"""A predictive distribution per row, in the user's units."""

import math
from bisect import bisect
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.elementwise import exp, expm1, sqrt


def normal_quantile(level: float) -> float:
    """Half the width of the central interval, in standard deviations."""
    if not 0 < level < 1:
        raise ProSparError(
            f"The interval level is {level}; give a probability between 0 and 1, such as 0.95."
        )
    return NormalDist().inv_cdf((1 + level) / 2)


CURVE_LEVELS = (0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99)
CURVE_KNOTS = (0.0, *map(normal_quantile, CURVE_LEVELS))


def normal_crps(error: Tensor, std: Tensor) -> Tensor:
    z = error / std
    return std * (
        z * (2 * ndtr(z) - 1) + math.sqrt(2 / math.pi) * (-z * z / 2).exp() - 1 / math.sqrt(math.pi)
    )


class Predictive(NamedTuple):
    """y ~ N(location, scale²) or, if `logarithmic`, log y ~ N(location, scale²), with two refinements.

    `usual` is the share of the variance that is not there for being far from the data. Only that share
    raises the mean of a log-normal y, and only that share has the measured shape of errors, the `curve`:
    the half-width of each of the `CURVE_LEVELS`' intervals, in units of the scale. With several targets,
    each tensor has an axis for them: the last or, in the curve, the first.
    """

    location: Tensor
    scale: Tensor
    logarithmic: bool = False
    usual: Tensor | float = 1.0
    curve: Tensor | None = None

    @property
    def median(self) -> Tensor:
        return exp(self.location) if self.logarithmic else self.location

    @property
    def mean(self) -> Tensor:
        return exp(self.location + self.usual * self.scale**2 / 2) if self.logarithmic else self.location

    @property
    def std(self) -> Tensor:
        return self.mean * sqrt(expm1(self.scale**2)) if self.logarithmic else self.scale

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        normal = normal_quantile(level)
        measured: Tensor | float = normal
        if self.curve is not None:
            right = min(max(1, bisect(CURVE_KNOTS, normal)), len(CURVE_KNOTS) - 1)
            share = (normal - CURVE_KNOTS[right - 1]) / (CURVE_KNOTS[right] - CURVE_KNOTS[right - 1])
            measured = self.curve[..., right - 1].lerp(self.curve[..., right], share)
        half = (self.usual * measured**2 + (1 - self.usual) * normal**2) ** 0.5 * self.scale
        lower, upper = self.location - half, self.location + half
        return (lower.exp(), upper.exp()) if self.logarithmic else (lower, upper)

    def part(self, rows: Tensor, target: int) -> "Predictive":
        """Some rows, for one of the targets."""
        parts = self.location, self.scale, torch.as_tensor(self.usual).expand_as(self.scale)
        location, scale, usual = (values.reshape(len(values), -1)[rows, target] for values in parts)
        curve = None if self.curve is None else self.curve.reshape(-1, len(CURVE_KNOTS))[target]
        return Predictive(location, scale, self.logarithmic, usual, curve)

    def cpu(self) -> "Predictive":
        moved: dict[str, Any] = {
            name: part.cpu() for name, part in self._asdict().items() if isinstance(part, Tensor)
        }
        return self._replace(**moved)

    def standardize(self, y: Tensor) -> Tensor:
        return ((y.log() if self.logarithmic else y) - self.location) / self.scale
