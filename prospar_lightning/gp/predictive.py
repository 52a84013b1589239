"""A predictive distribution per row, in the user's units."""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.elementwise import exp, expm1, sqrt
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM, Warp, by_target


def normal_quantile(level: float) -> float:
    """Half the width of the central interval, in standard deviations."""
    if not 0 < level < 1:
        raise ProSparError(
            f"The interval level is {level}; give a probability between 0 and 1, such as 0.95."
        )
    return NormalDist().inv_cdf((1 + level) / 2)


CURVE_LEVELS = (0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99)
CURVE_KNOTS = (0.0, *map(normal_quantile, CURVE_LEVELS))
# Integrals over a standard normal number take it out to this size. Moments take so many nodes.
FARTHEST, MOMENT_NODES = 6.0, 49


def is_normal(curve: Tensor) -> bool:
    return curve.allclose(curve.new_tensor(CURVE_KNOTS))


def normal_crps(error: Tensor, std: Tensor) -> Tensor:
    z = error / std
    return std * (
        z * (2 * ndtr(z) - 1) + math.sqrt(2 / math.pi) * (-z * z / 2).exp() - 1 / math.sqrt(math.pi)
    )


def normal_nodes(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights, along a new first axis. Even spacing copes with kinks, unlike Gauss's."""
    nodes = [FARTHEST * (2 * i / (count - 1) - 1) for i in range(count)]
    weights = [math.exp(-z * z / 2) for z in nodes]
    table = like.new_tensor([nodes, [weight / sum(weights) for weight in weights]]).view(
        2, count, *[1] * like.ndim
    )
    return table[0], table[1]


class Predictive(NamedTuple):
    """y = warp⁻¹(location + scale × h(z)), with z standard normal. Everything follows from this `quantile`.

    h is the measured shape of the errors. The `curve` has it at the `CURVE_KNOTS`, and it runs straight
    between and beyond them. `usual` is the share of the variance that is not there for being far from the
    data. Only that share has the shape, and only that share moves the mean of a warped y. With several
    targets, each tensor has an axis for them: the last or, in the curve, the first.
    """

    location: Tensor
    scale: Tensor
    warps: Sequence[Warp] = (IDENTITY,)
    usual: Tensor | float = 1.0
    curve: Tensor | None = None
    shaped: bool = True  # see `Transforms`

    @property
    def logarithmic(self) -> bool:
        return self.warps[0] == LOGARITHM

    @property
    def median(self) -> Tensor:
        return by_target(self.warps, Warp.inverse, self.location)

    @property
    def mean(self) -> Tensor:
        if len(self.warps) > 1:
            return self.each_target(lambda own, _: own.mean)
        if self.logarithmic:
            return exp(self.location + self.usual * self.scale**2 / 2)
        if not self.warps[0].bounded:
            return self.location
        z, weights = normal_nodes(MOMENT_NODES, self.location)
        values = self._replace(scale=self.scale * (self.usual + 1e-12) ** 0.5, usual=1.0).quantile(z)
        # Rounding must not take it out of the range.
        return (weights * values).sum(0).clamp(self.warps[0].low, self.warps[0].high)

    @property
    def std(self) -> Tensor:
        """That of a normal h, which has the same 95% interval."""
        if len(self.warps) > 1:
            return self.each_target(lambda own, _: own.std)
        if self.logarithmic:
            return self.mean * sqrt(expm1(self.scale**2))
        if not self.warps[0].bounded:
            return self.scale
        z, weights = normal_nodes(MOMENT_NODES, self.location)
        values = self._replace(curve=None).quantile(z)
        spread = (weights * (values - (weights * values).sum(0)).square()).sum(0)
        return (spread + 1e-30).sqrt()

    def shape(self, z: Tensor) -> Tensor:
        """h(z)."""
        if self.curve is None:
            return z
        measured, size = torch.zeros_like(z), z.abs()
        for i, (left, right) in enumerate(zip(CURVE_KNOTS, CURVE_KNOTS[1:], strict=False)):
            share = ((size - left) / (right - left)).clamp(0, 1 if right < CURVE_KNOTS[-1] else None)
            measured = measured + share * (self.curve[..., i + 1] - self.curve[..., i])
        return z.sign() * (self.usual * measured**2 + (1 - self.usual) * size**2) ** 0.5

    def quantile(self, z: Tensor) -> Tensor:
        """The y that lies at this standard normal number."""
        return by_target(self.warps, Warp.inverse, self.location + self.scale * self.shape(z))

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        z = self.scale.new_full((), normal_quantile(level))
        return self.quantile(-z), self.quantile(z)

    def for_scores(self) -> "Predictive":
        """The distribution that draws and scores follow. It has no curve if that is normal."""
        shaped = self.shaped and self.curve is not None and not is_normal(self.curve)
        return self if shaped else self._replace(curve=None)

    def each_target(self, function: Callable[["Predictive", int], Tensor]) -> Tensor:
        return torch.stack([function(self.part(slice(None), i), i) for i in range(len(self.warps))], dim=-1)

    def part(self, rows: Tensor | slice, target: int | None = None) -> "Predictive":
        """Some rows, for all targets or for one."""
        parts = self.location, self.scale, self.usual + torch.zeros_like(self.scale)
        if target is None or self.location.ndim == 1:
            return self._replace(location=parts[0][rows], scale=parts[1][rows], usual=parts[2][rows])
        location, scale, usual = (values[rows, target] for values in parts)
        curve = None if self.curve is None else self.curve[target]
        return Predictive(location, scale, [self.warps[target % len(self.warps)]], usual, curve, self.shaped)

    def cpu(self) -> "Predictive":
        moved: dict[str, Any] = {
            name: part.cpu() for name, part in self._asdict().items() if isinstance(part, Tensor)
        }
        return self._replace(**moved)

    def standardize(self, y: Tensor) -> Tensor:
        """h(z) at y."""
        return (by_target(self.warps, Warp.__call__, y) - self.location) / self.scale
