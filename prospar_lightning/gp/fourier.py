"""Random Fourier features (Rahimi and Recht 2007) that reach the finest detail of a built-in kernel.

What a fitted GP leaves unknown lies at high frequencies, which plain samples of the spectrum seldom reach. So
the frequencies here are spread more widely than the spectrum, and weighted to make up for that.

The models in `auto/members`, and `auto/calibration/fine_detail.py`, use these features to draw random
functions. Each frequency gives two features, a cosine and a sine.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize
from torch.quasirandom import SobolEngine

# The least length of a frequency, as a multiple of the inverse length-scale.
LOWEST = 0.02
# The greatest length of a frequency, in the same unit.
HIGHEST = 1e5
# The logarithms of the lengths are drawn from their density under the spectrum, raised to this power.
TEMPERING = 0.1
# That density is tabulated at this many nodes.
NODES = 4096
# The shares of resampled frequencies that go to the posterior's variance, to the prior's variance, which
# holds far from the rows, and evenly to all frequencies, which keeps the roughness at short distances right.
SHARES = (0.7, 0.15, 0.15)


class FourierFeatures(NamedTuple):
    """Random Fourier features in d inputs, with a cosine and a sine at each of F frequencies.

    With standard normal coefficients, their sum has the covariance Σ variance × cos(frequency · h) between
    two points that lie an offset h apart.
    """

    frequencies: Tensor  # (d, F)
    variances: Tensor  # (F,)

    def at(self, x: Tensor) -> Tensor:
        """Return the features (n, 2 F) at the points x (n, d): first the cosines, and then the sines."""
        phases = x @ self.frequencies
        return torch.cat([phases.cos(), phases.sin()], dim=1) * self.variances.sqrt().repeat(2)

    def pick(self, chosen: Tensor | slice) -> "FourierFeatures":
        return FourierFeatures(self.frequencies[:, chosen], self.variances[chosen])

    def resampled(self, factors: Tensor) -> "FourierFeatures":
        """Return fewer features, with each variance multiplied by its importance weight in `factors` (F,).

        A frequency whose weight is 0 is dropped. `resampling_factors` computes the weights.
        """
        return FourierFeatures(self.frequencies, factors * self.variances).pick(factors > 0)


def resampling_factors(in_posterior: Tensor, in_prior: Tensor, count: int) -> Tensor:
    """Choose about `count` of F random Fourier frequencies, and return a factor (F,) on each one's variance.

    This makes draws of a function cheaper, by keeping mainly the frequencies that matter. `in_posterior` and
    `in_prior` (F,) are what each frequency contributes to the posterior and to the prior variance. A
    frequency that is dropped gets the factor 0, and one that is kept gets the inverse of its chance of being
    kept. This is systematic resampling (Kitagawa 1996), which keeps the frequencies evenly spread.
    """
    importances = normalize(torch.stack([in_posterior, in_prior, torch.ones_like(in_prior)]), p=1, dim=1)
    chances = (count * in_prior.new_tensor(SHARES) @ importances).clamp(max=1)
    kept = (chances.cumsum(0) + 0.5).floor().diff(prepend=chances.new_zeros(1))
    return kept / chances


def log_spectral_density(order: int, inputs: int, length: Tensor) -> Tensor:
    """Return a kernel's log spectral density at frequencies of the norm `length`, less its value at zero.

    `order` is 2ν for a Matérn kernel, and 0 for the squared exponential. `inputs` is the dimension. See
    Rasmussen and Williams (2006), equation 4.15.
    """
    if not order:
        return -length.square() / 2
    return -(order + inputs) / 2 * (length.square() / order).log1p()


def spectrum_of(order: int, inputs: int, count: int, seed: int = 0) -> FourierFeatures:
    """Return random Fourier features for a built-in kernel of variance 1 and length-scale 1.

    `order` is 2ν for a Matérn kernel, and 0 for the squared exponential. `inputs` is the dimension. The
    `count` frequencies come in order of rising norm. They are an importance sample from a scrambled Sobol
    sequence, and are the same on every call with the same `seed`.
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
