"""The predictive distribution of each row, in the user's units.

`auto/blend/` builds a `Predictive` from the calibrated mean and variance. The means, standard deviations and
intervals that a user gets, and the scores in `scores.py`, are all computed from it.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.special import ndtr

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.elementwise import exp, expm1, sqrt
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM, Warp, by_target


def normal_quantile(level: float) -> float:
    """Return the half-width, in standard deviations, of the central normal interval with coverage `level`."""
    if not 0 < level < 1:
        raise ProSparError(
            f"The interval level is {level}; give a probability between 0 and 1, such as 0.95."
        )
    return NormalDist().inv_cdf((1 + level) / 2)


# The shape of the errors is measured at the central intervals with these coverages.
CURVE_LEVELS = (0.1, 0.3, 0.5, 0.65, 0.8, 0.9, 0.95, 0.99)
# The knots of that shape are zero and those intervals' half-widths under a standard normal distribution.
CURVE_KNOTS = (0.0, *map(normal_quantile, CURVE_LEVELS))
# Integrals over a standard normal variable run out to this many standard deviations.
FARTHEST = 6.0
# The integrals for the mean and the standard deviation use this many nodes.
MOMENT_NODES = 49
# The measured shape of the errors is inverted by this many steps of bisection.
BISECTIONS = 36


def is_normal(curve: Tensor) -> bool:
    """Return whether the calibration has left the errors' distribution normal.

    `curve` holds the half-widths of central intervals of the standardised errors, at fixed coverages. They
    are compared with those of a standard normal distribution.
    """
    return curve.allclose(curve.new_tensor(CURVE_KNOTS))


def normal_crps(error: Tensor, std: Tensor) -> Tensor:
    """Return the continuous ranked probability score of a normal prediction that misses by `error`."""
    z = error / std
    return std * (
        z * (2 * ndtr(z) - 1) + math.sqrt(2 / math.pi) * (-z * z / 2).exp() - 1 / math.sqrt(math.pi)
    )


def normal_nodes(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return `count` nodes and their weights, for an expectation over a standard normal variable.

    Both have the shape (count, 1, ..., 1), so that they broadcast against `like` along a new first axis. The
    nodes are evenly spaced, which copes with kinks in the integrand where Gaussian quadrature does not.
    """
    nodes = [FARTHEST * (2 * i / (count - 1) - 1) for i in range(count)]
    weights = [math.exp(-z * z / 2) for z in nodes]
    normalized = [weight / sum(weights) for weight in weights]
    table = like.new_tensor([nodes, normalized]).view(2, count, *[1] * like.ndim)
    return table[0], table[1]


class Predictive(NamedTuple):
    """Describes each row's predictive distribution by its quantile function, from which all else follows.

        y = warp⁻¹(location + scale × h(z)),      z standard normal

    The warp is the transform of the target, such as a logarithm. h maps a standard normal value to the same
    quantile of the standardised errors, as the calibration measured them on held-out rows. `curve` holds its
    values at the `CURVE_KNOTS`, and it is linear between and beyond them. Without a curve, h(z) = z.

    Some of the variance may have been added because the row is far from the data. `usual` is the share of the
    variance that remains without that. Only this share follows h, and only this share moves the mean of a
    transformed y.

    With several targets, each tensor has an axis for them. It is the first axis of `curve`, and the last axis
    of the others.
    """

    location: Tensor
    scale: Tensor
    warps: Sequence[Warp] = (IDENTITY,)
    usual: Tensor | float = 1.0
    curve: Tensor | None = None
    # Only the subclasses in `outcomes.py` use these: their `Likelihood`, and each row's noise level γ².
    likelihood: Any = None
    noise: Tensor | float = 0.0

    @property
    def logarithmic(self) -> bool:
        """Whether the first target is modelled by its plain logarithm."""
        return self.warps[0] == LOGARITHM

    @property
    def median(self) -> Tensor:
        return by_target(self.warps, Warp.inverse, self.location)

    @property
    def mean(self) -> Tensor:
        """The predictive mean of y, in the user's units.

        If the target is modelled under a transform other than the logarithm, it is found by quadrature.
        """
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
        """The predictive standard deviation of y, in the user's units.

        It takes the errors to be normal on the scale on which the target is modelled. The calibration may
        have measured another distribution for them, but that has the same 95% interval.
        """
        if len(self.warps) > 1:
            return self.each_target(lambda own, _: own.std)
        if self.logarithmic:
            return self.mean * sqrt(expm1(self.scale**2))
        if not self.warps[0].bounded:
            return self.scale
        z, weights = normal_nodes(MOMENT_NODES, self.location)
        values = self._replace(curve=None).quantile(z)
        variance = (weights * (values - (weights * values).sum(0)).square()).sum(0)
        return (variance + 1e-30).sqrt()

    def shape(self, z: Tensor) -> Tensor:
        """Map a standard normal value z to the same quantile of the errors, in units of `scale`.

        The errors' distribution is the one that the calibration measured and stored in `curve`. Without a
        curve the errors are normal, and z is returned.
        """
        if self.curve is None:
            return z
        measured = torch.zeros_like(z)
        size = z.abs()
        for i, (left, right) in enumerate(zip(CURVE_KNOTS, CURVE_KNOTS[1:], strict=False)):
            share = ((size - left) / (right - left)).clamp(0, 1 if right < CURVE_KNOTS[-1] else None)
            measured = measured + share * (self.curve[..., i + 1] - self.curve[..., i])
        return z.sign() * (self.usual * measured**2 + (1 - self.usual) * size**2) ** 0.5

    def quantile(self, z: Tensor) -> Tensor:
        """Return the quantile of y at the probability Φ(z), where z is a standard normal value."""
        return by_target(self.warps, Warp.inverse, self.location + self.scale * self.shape(z))

    def interval(self, level: float) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of the central interval with coverage `level`."""
        z = self.scale.new_full((), normal_quantile(level))
        return self.quantile(-z), self.quantile(z)

    def for_scores(self) -> "Predictive":
        """Return this distribution without its table of error quantiles, `curve`, if the errors are normal.

        Scores and draws can then use the closed forms of the normal distribution.
        """
        return self._replace(curve=None) if self.curve is None or is_normal(self.curve) else self

    def each_target(self, function: Callable[["Predictive", int], Tensor]) -> Tensor:
        """Call `function` with each target's distribution and index, and stack the results on a last axis."""
        return torch.stack([function(self.part(slice(None), i), i) for i in range(len(self.warps))], dim=-1)

    def part(self, rows: Tensor | slice, target: int | None = None) -> Self:
        """Return the distribution of the chosen rows, for all targets or only for the one given."""
        parts = self.location, self.scale, self.usual + torch.zeros_like(self.scale)
        if target is None or self.location.ndim == 1:
            noise = self.noise[rows] if isinstance(self.noise, Tensor) else self.noise
            return self._replace(
                location=parts[0][rows], scale=parts[1][rows], usual=parts[2][rows], noise=noise
            )
        location, scale, usual = (values[rows, target] for values in parts)
        curve = None if self.curve is None else self.curve[target]
        return type(self)(location, scale, [self.warps[target % len(self.warps)]], usual, curve)

    @staticmethod
    def joined(parts: Sequence["Predictive"]) -> "Predictive":
        """Concatenate the distributions of several blocks of rows, which all come from one model."""
        by_row = [
            name
            for name in ("location", "scale", "usual", "noise")
            if torch.is_tensor(getattr(parts[0], name))
        ]
        joined: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in by_row}
        return parts[0]._replace(**joined)

    def cpu(self) -> "Predictive":
        moved: dict[str, Any] = {
            name: part.cpu() for name, part in self._asdict().items() if isinstance(part, Tensor)
        }
        return self._replace(**moved)

    def nearest_equivalent(self, y: Tensor) -> Tensor:
        """Return the targets y, with each angle moved by whole periods to lie nearest its prediction.

        An error is then measured the shorter way round. Targets that are not angles do not change.
        """
        return by_target(self.warps, Warp.nearest_equivalent, y, self.location)

    def normal_score(self, y: Tensor) -> Tensor:
        """Return Φ⁻¹(F(y)) for the targets y, where F is each row's predictive distribution function.

        If the predictions are well calibrated, the results are standard normal.
        """
        error = self.standardize(y)
        if self.curve is None:
            return error
        # From the 95% interval on, h(z) is at least z, so the root lies below the larger of |h(z)| and 2.
        root = torch.zeros_like(error)
        step = error.abs().clamp(min=2)
        for _ in range(BISECTIONS):
            step = step / 2
            root = root + step * (self.shape(root + step) <= error.abs())
        return error.sign() * root

    def standardize(self, y: Tensor) -> Tensor:
        """Return the standardised error of y, which is (transformed y − `location`) / `scale`.

        Unlike `normal_score`, it is not standard normal if the errors have some other distribution.
        """
        return (by_target(self.warps, Warp.__call__, y) - self.location) / self.scale
