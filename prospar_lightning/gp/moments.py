"""A Gaussian process's predictive mean at a row, and its variance in three parts."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    mean: Tensor  # μ
    residual: Tensor  # λ, the variance of f given the inducing values
    variational: Tensor  # v, the variance of f that comes from q, the inducing values' posterior
    noise: Tensor  # γ²

    @classmethod
    def from_sums(cls, sums: Tensor) -> "Moments":
        """Of a product of experts, from Σp, Σpλ, Σpμ, Σp²v and Σpγ² on the last axis."""
        return cls.from_columns(*sums.unbind(1))

    @classmethod
    def from_columns(
        cls, precision: Tensor, residual: Tensor, mean: Tensor, variational: Tensor, noise: Tensor
    ) -> "Moments":
        inverse = precision**-1
        return cls(mean * inverse, residual * inverse, variational * inverse**2, noise * inverse)

    @property
    def latent_variance(self) -> Tensor:
        return self.residual + self.variational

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
            shift + scale * self.mean, square * self.residual, square * self.variational, square * self.noise
        )
