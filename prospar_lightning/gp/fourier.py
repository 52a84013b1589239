"""Random Fourier features (Rahimi and Recht 2007) that reach the finest detail of a built-in kernel.

What a fitted GP leaves unknown lies at high frequencies, which plain samples of the spectrum seldom reach. So
the frequencies here are spread more widely than the spectrum, and weighted to make up for that.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.quasirandom import SobolEngine

# The frequencies' lengths lie between these multiples of the inverse length-scale.
LOWEST = 0.02
HIGHEST = 1e5
# The density of their logarithms is that of the spectrum to this power. It is tabulated at so many nodes.
TEMPERING = 0.1
NODES = 4096
# The shares of resampled waves that go to the posterior's variance, to the prior's variance, which holds far
# from the rows, and evenly to all frequencies, which keeps the roughness at short distances right.
SHARES = (0.7, 0.15, 0.15)


class FourierFeatures(NamedTuple):
    """F waves whose sum, with normal coefficients, has the covariance Σ variance × cos(frequency · h)."""

    frequencies: Tensor  # (d, F)
    variances: Tensor  # (F,)

    def at(self, x: Tensor) -> Tensor:
        """Return the features (n, 2 F) at the points x (n, d): first the cosines, and then the sines."""
        phases = x @ self.frequencies
        return torch.cat([phases.cos(), phases.sin()], dim=1) * self.variances.sqrt().repeat(2)

    def pick(self, chosen: Tensor | slice) -> "FourierFeatures":
        return FourierFeatures(self.frequencies[:, chosen], self.variances[chosen])

    def resampled(self, factors: Tensor) -> "FourierFeatures":
        """Return the waves that are left once their variances are multiplied by the `resampling_factors`."""
        return FourierFeatures(self.frequencies, factors * self.variances).pick(factors > 0)


def resampling_factors(in_posterior: Tensor, in_prior: Tensor, count: int) -> Tensor:
    """Choose about `count` of F candidate waves, given each one's part (F,) in the two variances.

    A wave that is dropped gets the factor 0, and one that is kept gets the inverse of its chance. This is
    systematic resampling (Kitagawa 1996), which keeps the frequencies evenly spread.
    """
    importances = normalize(torch.stack([in_posterior, in_prior, torch.ones_like(in_prior)]), p=1, dim=1)
    chances = (count * in_prior.new_tensor(SHARES) @ importances).clamp(max=1)
    kept = (chances.cumsum(0) + 0.5).floor().diff(prepend=chances.new_zeros(1))
    return kept / chances


def log_spectral_density(order: int, inputs: int, length: Tensor) -> Tensor:
    """Return the log spectral density at frequencies of this length, less its value at zero.

    `order` is as in `BuiltInKernel`. See Rasmussen and Williams (2006), equation 4.15.
    """
    if not order:
        return -length.square() / 2
    return -(order + inputs) / 2 * (length.square() / order).log1p()


def spectrum_of(order: int, inputs: int, count: int, seed: int = 0) -> FourierFeatures:
    """Return `count` waves for a kernel of variance 1 and length-scale 1, in order of rising frequency.

    They are an importance sample from a scrambled Sobol sequence, and are the same on every call.
    """
    uniform = SobolEngine(1 + inputs, scramble=True, seed=seed).draw(count, dtype=torch.float64)
    uniform = uniform[uniform[:, 0].argsort()].clamp(1e-12, 1 - 1e-12)
    directions = torch.special.ndtri(uniform[:, 1:])
    directions /= directions.norm(dim=1, keepdim=True)

    logs = torch.linspace(math.log(LOWEST), math.log(HIGHEST), NODES, dtype=torch.float64)
    log_density = inputs * logs + log_spectral_density(order, inputs, logs.exp())
    cumulative = (TEMPERING * log_density).softmax(0).cumsum(0)
    node = torch.searchsorted(cumulative, uniform[:, 0].contiguous()).clamp(max=NODES - 1)
    return FourierFeatures(directions.T * logs[node].exp(), ((1 - TEMPERING) * log_density[node]).softmax(0))
