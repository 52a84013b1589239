"""What the product of experts says about a row, and the ELBO's term for it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    mean: Tensor  # μ
    residual: Tensor  # λ, the variance of f given the inducing values
    explained: Tensor  # v, the variance of f from doubt about the inducing values
    noise: Tensor  # γ²

    @classmethod
    def from_sums(cls, sums: Tensor) -> "Moments":
        precision, residual, mean, explained, noise = sums.unbind(1)
        return cls(mean / precision, residual / precision, explained / precision.square(), noise / precision)

    @property
    def latent_variance(self) -> Tensor:
        return self.residual + self.explained

    @property
    def variance(self) -> Tensor:
        return self.latent_variance + self.noise

    @classmethod
    def joined(cls, blocks: Iterable["Moments"]) -> "Moments":
        return cls._make(map(torch.cat, zip(*blocks, strict=True)))

    def pick(self, rows: Tensor | slice) -> "Moments":
        return type(self)(*(part[rows] for part in self))

    def cpu(self) -> "Moments":
        return type(self)(*(part.cpu() for part in self))

    def scaled(self, shift: Tensor, scale: Tensor) -> "Moments":
        """The moments of shift + scale × y."""
        square = scale**2
        return Moments(
            shift + scale * self.mean, square * self.residual, square * self.explained, square * self.noise
        )


def known_variance(noise_std: Tensor, level: Tensor | None) -> Tensor:
    """The variance that known noise adds to y or, given y's `level`, to log y."""
    return noise_std.square() if level is None else (noise_std / level).square().log1p()


def expected_log_likelihood(moments: Moments, y: Tensor) -> Tensor:
    """E_q log p(y | u) = log N(y; μ, λ + γ²) − v / (2 (λ + γ²)), per row."""
    variance = moments.residual + moments.noise
    return (
        -(
            math.log(2 * math.pi)
            + variance.log()
            + ((y - moments.mean).square() + moments.explained) / variance
        )
        / 2
    )
