"""From a target to the scale on which it is modelled as normal, and back."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.elementwise import exp


class Warp(NamedTuple):
    """A rising function of a target in a range (Snelson et al. 2004). Without bounds, it changes nothing.

    With one bound, it is Box and Cox's (1964) `power` of the distance from it, plus an `offset`. With two, it
    is the logit in a range that is wider by that offset. All beyond a bound maps back onto it, so rows may
    lie there.
    """

    low: float | None = None
    high: float | None = None
    offset: float = 0.0
    power: float = 0.0
    doubt: float = 0.0  # the variance of a row on a bound, which only says that it lies there or beyond

    @property
    def bounded(self) -> bool:
        return self.low is not None or self.high is not None

    def _distances(self, y: Tensor) -> list[tuple[int, Tensor]]:
        """From each bound, with the sign of its slope."""
        bounds = (1, self.low), (-1, self.high)
        return [(sign, sign * (y - bound) + self.offset) for sign, bound in bounds if bound is not None]

    def __call__(self, y: Tensor) -> Tensor:
        terms = [sign * (u**self.power if self.power else u.log()) for sign, u in self._distances(y)]
        return sum(terms[1:], terms[0]) if terms else y

    def slope(self, y: Tensor) -> Tensor:
        terms = [(self.power or 1) * u ** (self.power - 1) for _, u in self._distances(y)]
        return sum(terms[1:], terms[0]) if terms else torch.ones_like(y)

    def inverse(self, z: Tensor) -> Tensor:
        if self == LOGARITHM:
            return exp(z)
        if self.low is not None and self.high is not None:
            width = self.high - self.low + 2 * self.offset
            return (self.low - self.offset + width * z.sigmoid()).clamp(self.low, self.high)
        for sign, bound in (1, self.low), (-1, self.high):
            if bound is not None:
                distance = (sign * z).relu() ** (1 / self.power) if self.power else (sign * z).exp()
                return bound + sign * (distance - self.offset).relu()
        return z

    def on_bound(self, y: Tensor) -> Tensor:
        sides = [distance <= self.offset * (1 + 1e-9) for _, distance in self._distances(y)]
        return reduce(torch.logical_or, sides, torch.zeros_like(y, dtype=torch.bool))

    def known_variance(self, noise_std: Tensor, y: Tensor) -> Tensor:
        """What known noise at this y adds on the warped scale."""
        square = (noise_std * self.slope(y)).square() if self.bounded else noise_std.square()
        return square.log1p() if self.bounded and not self.power else square


IDENTITY, LOGARITHM = Warp(), Warp(low=0.0)


def by_target(warps: Sequence[Warp], function: Callable[..., Tensor], *values: Tensor) -> Tensor:
    """Applies a method of `Warp`. One warp serves all targets; several take one each of the last axis."""
    if len(warps) == 1:
        return function(warps[0], *values)
    return torch.stack(
        [function(warp, *(part[..., i] for part in values)) for i, warp in enumerate(warps)], -1
    )
