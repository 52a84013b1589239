"""A Gaussian process's predictive mean, and its predictive variance in three parts.

The models return `Moments`. The likelihoods, the calibration of error bars and the averaging of models use
them. docs/model.md defines the symbols.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    """Holds the predictive mean and the three parts of the variance, with one value of each for each row.

    The parts are what the inducing values leave unexplained, the uncertainty about those values, and the
    observation noise.
    """

    mean: Tensor  # μ
    residual: Tensor  # λ, the variance of f given the inducing values
    variational: Tensor  # v, the variance of f that comes from q, the inducing values' posterior
    noise: Tensor  # γ², the variance of the observation noise

    @classmethod
    def from_sums(cls, sums: Tensor) -> "Moments":
        """Return the moments of a product of experts, from five sums over the experts for each row.

        `sums` is (n, 5). Its columns are Σp, Σpλ, Σpμ, Σp²v and Σpγ², where p is an expert's precision. λ is
        the variance that its inducing points leave unexplained, μ its mean, v the variance from its
        variational posterior, and γ² its noise variance.
        """
        return cls.from_columns(*sums.unbind(1))

    @classmethod
    def from_columns(
        cls, precision: Tensor, residual: Tensor, mean: Tensor, variational: Tensor, noise: Tensor
    ) -> "Moments":
        """Return the moments of a product of experts, from five sums (n,) over each row's experts.

        With p as an expert's precision, `precision` is Σp. `residual`, `mean` and `noise` are the experts'
        values of those quantities summed with the weights p, and `variational` is summed with the weights p².
        """
        inverse = precision**-1
        return cls(mean * inverse, residual * inverse, variational * inverse**2, noise * inverse)

    @property
    def latent_variance(self) -> Tensor:
        """The variance λ + v of the noise-free function f."""
        return self.residual + self.variational

    @property
    def variance(self) -> Tensor:
        """The variance λ + v + γ² of a new observation."""
        return self.latent_variance + self.noise

    @classmethod
    def joined(cls, blocks: Iterable["Moments"]) -> "Moments":
        """Concatenate the moments of several blocks of rows."""
        return cls._make(map(torch.cat, zip(*blocks, strict=True)))

    def pick(self, rows: Tensor | slice) -> "Moments":
        """Return the moments of the chosen rows."""
        return type(self)(*(part[rows] for part in self))

    def cpu(self) -> "Moments":
        return type(self)(*(part.cpu() for part in self))

    def scaled(self, shift: Tensor, scale: Tensor) -> "Moments":
        """Return the moments of shift + scale × y."""
        square = scale**2
        return Moments(
            shift + scale * self.mean, square * self.residual, square * self.variational, square * self.noise
        )
