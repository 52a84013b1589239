"""What a blend stores about the target at distances shorter than its members can resolve.

`splitting.py` measures these values. They move variance between the noise and f, and say how rough f is. They
never change a mean, or the variance of a new observation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor

from prospar_lightning.gp.fourier import Waves, log_spectral_density, resampling_factors, spectrum_of
from prospar_lightning.gp.scaling import Float64Module

# The detail is measured only with up to this many features. With more, no row has near neighbours.
MOST_FEATURES = 4
# Draws have this many waves, which are picked from this many candidates.
WAVES = 256
CANDIDATES = 4096


class NoiseSplit(NamedTuple):
    """How the variance among the data is moved between the noise and f. By default, none is."""

    latent_odds: Tensor  # a factor, at most 1, on the ratio of the members' latent variance to their noise
    fine_share: Tensor  # the share of the members' noise that is really fine detail of f


class Detail(NamedTuple):
    """A stationary model of the target at short distances, in the members' features."""

    prior: Waves  # with a total variance of 1
    noise: float  # the variance of the noise, in the same unit
    unresolved: Waves  # the part of the prior that the rows leave unknown, scaled to a total variance of 1


class FineDetail(Float64Module):
    """The stored form of a `NoiseSplit` and a `Detail`."""

    latent_odds: Tensor
    fine_share: Tensor
    transform: Tensor  # maps the features to the kernel's coordinates. It is zero if nothing was measured
    order: Tensor  # the kernel's, as in `BuiltInKernel`
    noise: Tensor  # the variance of the noise, over that of the kernel
    unknown: Tensor  # the variance of the fine detail, over that of the kernel

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("latent_odds", torch.ones((), dtype=torch.float64))
        self.register_buffer("transform", torch.zeros(MOST_FEATURES, MOST_FEATURES, dtype=torch.float64))
        for name in ("fine_share", "order", "noise", "unknown"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64))

    def split(self, convert: Callable[[Tensor], Any]) -> NoiseSplit:
        return NoiseSplit(convert(self.latent_odds), convert(self.fine_share))

    def detail(self, features: int) -> Detail | None:
        """Return the model for so many features, or None if none was measured.

        Among evenly spread rows, the posterior has the spectral density S N / (S + N), where S is the prior's
        and N is that of the noise (Sollich and Williams 2005). N is set to give the `unknown` variance.
        """
        if not self.transform.any():
            return None
        order = int(self.order)
        frequencies, variances = spectrum_of(order, features, CANDIDATES)
        log_density = log_spectral_density(order, features, frequencies.norm(dim=0))

        def left_unknown(log_noise: float) -> Tensor:
            return variances * (log_noise - log_density).sigmoid()

        low, high = float(log_density.min()), 0.0
        wanted = float(self.unknown.cpu().clamp(left_unknown(low).sum(), left_unknown(high).sum()))
        unknown = left_unknown(brentq(lambda level: float(left_unknown(level).sum()) - wanted, low, high))
        frequencies = self.transform[:features, :features] @ frequencies.to(self.transform)
        factors = resampling_factors(unknown, variances, WAVES).to(frequencies)
        prior = Waves(frequencies, variances.to(frequencies)).resampled(factors)
        unresolved = Waves(frequencies, unknown.to(frequencies)).resampled(factors)
        shares = unresolved.variances / unresolved.variances.sum()
        return Detail(prior, float(self.noise), unresolved._replace(variances=shares))
