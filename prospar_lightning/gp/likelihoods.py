"""Likelihoods, which say how an observation y depends on the latent function f.

Users import them as `prospar_lightning.likelihoods`.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.scaling import Scaling


class Likelihood(nn.Module, ABC):
    """The distribution p(y | f) of an observation, given the latent function's value.

    `ProSparGP` so far accepts only `Gaussian`.

    Examples:
        >>> import torch
        >>> likelihoods.Gaussian(noise_std=0.5)(torch.zeros(3)).stddev
        tensor([0.5000, 0.5000, 0.5000])
    """

    @abstractmethod
    def forward(self, f: Tensor) -> Distribution:
        """Return the distribution of the observations.

        Args:
            f: Values of the latent function, of any shape.

        Returns:
            A distribution with that batch shape, in the target's own units.
        """


class Gaussian(Likelihood):
    """Normal noise, y = f + ε, as in the paper.

    Args:
        noise_std: The noise's standard deviation in the target's units, if you know it. Default: it is
            learned. `ProSparGP.noise_variance` gives the result.
    """

    def __init__(self, noise_std: float | None = None) -> None:
        super().__init__()
        require_at_least("noise_std", noise_std, 0)
        self.noise_std = noise_std
        self._learned_noise: tuple[Tensor, Scaling] | None = None

    def follow(self, log_noise: Tensor, scaling: Scaling) -> None:
        """Take the learned noise from a model's log noise variance, which is in standardised units.

        The model owns that parameter, because its experts may each add their own part to it. The tuple keeps
        torch from registering it here a second time.
        """
        self._learned_noise = (log_noise, scaling)

    def forward(self, f: Tensor) -> Distribution:
        if self.noise_std is not None:
            return Normal(f, max(self.noise_std, torch.finfo(f.dtype).tiny))
        if self._learned_noise is None:
            return Normal(f, 1.0)  # No model has learned anything yet.
        log_noise, scaling = self._learned_noise
        return Normal(f, (scaling.y_scale * (log_noise / 2).exp()).to(f.dtype))

    def expected_log_density(self, y: Tensor, moments: Moments) -> Tensor:
        """Return each row's term of the ELBO, (n,), for targets y (n,) in the same units as the `moments`.

        Given the inducing values u, y is normal with the variance λ + γ². Under q(u), its mean is normal with
        the mean μ and the variance v. So

            E_q log p(y | u) = log N(y; μ, λ + γ²) − v / (2 (λ + γ²)).
        """
        variance = moments.residual + moments.noise
        misfit = ((y - moments.mean).square() + moments.variational) / variance
        return -0.5 * ((2 * math.pi * variance).log() + misfit)


def as_gaussian(likelihood: Likelihood | None) -> Gaussian:
    """Return the given likelihood or the default, and refuse one that the ELBO is not yet written for."""
    if likelihood is None:
        return Gaussian()
    if not isinstance(likelihood, Gaussian) or type(likelihood).forward is not Gaussian.forward:
        raise ProSparError(
            f"likelihood is {likelihood!r}, but ProSparGP so far has an ELBO only for Gaussian noise. Give "
            "likelihoods.Gaussian(), or leave it out."
        )
    return likelihood
