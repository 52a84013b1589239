"""What the product of experts says about a row, and the ELBO's term for it."""

import math
from typing import NamedTuple

from torch import Tensor

from prospar_lightning.gp.predictive import Predictive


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

    def predictive(
        self, logarithmic: bool, *, latent: bool = False, noise_std: Tensor | None = None
    ) -> Predictive:
        """The distribution of y, with any known noise added, or of f if `latent`."""
        variance = self.latent_variance if latent else self.variance
        if noise_std is not None and not latent:
            variance = variance + known_variance(noise_std, self.mean.exp() if logarithmic else None)
        return Predictive(self.mean, variance.sqrt(), logarithmic)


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
