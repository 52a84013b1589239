"""Maps a target to the scale on which it is modelled as normal, and back.

`auto/transforms/` chooses a `Warp` for each target and applies it to the rows. `Predictive` inverts it.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.elementwise import exp

# No value counts as nearer than this to where a warp is infinite.
SMALLEST_DISTANCE = 1e-300


class Warp(NamedTuple):
    """An increasing map of a target to the scale on which it is modelled as normal (Snelson et al. 2004).

    Without bounds, it changes nothing. With one bound, the warp is Box and Cox's (1964) transform of the
    distance from that bound plus `offset`. It raises that to `power`, or takes its logarithm if `power` is 0.
    With two bounds, the warp is the logit in a range that is wider by `offset` at each end.

    The inverse maps everything beyond a bound back onto that bound, so rows may lie exactly on it.

    An angle has a `period` and no bounds. Its warp changes nothing, but tells the scores to measure errors
    the shorter way round. `auto/transforms/angles.py` says how an angle is modelled.
    """

    low: float | None = None
    high: float | None = None
    offset: float = 0.0
    power: float = 0.0
    # The noise variance added to a row on a bound, which only says that the value lies there or beyond.
    doubt: float = 0.0
    period: float = 0.0
    start: float = 0.0  # An angle's predictions lie between this value and one period more.

    @property
    def bounded(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def radians_per_unit(self) -> float:
        return 2 * math.pi / self.period

    def nearest_equivalent(self, y: Tensor, centre: Tensor) -> Tensor:
        """Return an angle y moved by whole periods to lie nearest `centre`. Any other y is unchanged."""
        return y - self.period * ((y - centre) / self.period).round() if self.period else y

    def _distances(self, y: Tensor) -> list[tuple[int, Tensor]]:
        """Return, for each bound of the target, a sign and the distance of y from that bound plus `offset`.

        The sign is 1 for the lower bound and −1 for the upper one. A test row may lie beyond a bound that the
        fit has chosen. It counts as lying just inside.
        """
        bounds = (1, self.low), (-1, self.high)
        distances = [(sign, sign * (y - bound) + self.offset) for sign, bound in bounds if bound is not None]
        return [(sign, distance.clamp(min=SMALLEST_DISTANCE)) for sign, distance in distances]

    def __call__(self, y: Tensor) -> Tensor:
        """Transform the target y from its own units to the scale on which it is modelled."""
        terms = [sign * (u**self.power if self.power else u.log()) for sign, u in self._distances(y)]
        return sum(terms[1:], terms[0]) if terms else y

    def slope(self, y: Tensor) -> Tensor:
        """Return the derivative of the target's transform at y, which is the Jacobian for densities."""
        terms = [(self.power or 1) * u ** (self.power - 1) for _, u in self._distances(y)]
        return sum(terms[1:], terms[0]) if terms else torch.ones_like(y)

    def inverse(self, z: Tensor) -> Tensor:
        """Map z from the scale on which the target is modelled back to its own units, within its bounds."""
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
        """Return whether each target y lies on or beyond the bound `low` or `high`, up to rounding."""
        sides = [
            distance <= self.offset * (1 + 1e-9) + SMALLEST_DISTANCE for _, distance in self._distances(y)
        ]
        return reduce(torch.logical_or, sides, torch.zeros_like(y, dtype=torch.bool))

    def known_variance(self, noise_std: Tensor, y: Tensor) -> Tensor:
        """Convert the known noise of the targets y to a variance on the scale on which they are modelled.

        `noise_std` is its standard deviation in the target's own units. The conversion uses the transform's
        slope at y.
        """
        square = (noise_std * self.slope(y)).square() if self.bounded else noise_std.square()
        return square.log1p() if self.bounded and not self.power else square


# The warp that changes nothing.
IDENTITY = Warp()
# The plain logarithm, for a positive target.
LOGARITHM = Warp(low=0.0)


def by_target(warps: Sequence[Warp], function: Callable[..., Tensor], *values: Tensor) -> Tensor:
    """Apply `function(warp, *values)` to each target with its own transform, and return the results.

    `warps` holds the transforms, and `function` is usually one of their methods. A single warp serves all
    targets at once. With several, warp i gets entry i of the last axis of each of the `values`, and the
    results are stacked along that axis.
    """
    if len(warps) == 1:
        return function(warps[0], *values)
    return torch.stack(
        [function(warp, *(part[..., i] for part in values)) for i, warp in enumerate(warps)], -1
    )
