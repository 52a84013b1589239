"""Describes the target's fine detail: its variation over distances shorter than the models can resolve.

`splitting.py` measures the values that are stored here, and `auto/blend/` applies them. They move variance
between the noise and the noise-free function f, and say how rough f is. They never change a mean, or the
variance of a new observation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor

from prospar_lightning.gp.fourier import (
    FourierFeatures,
    log_spectral_density,
    resampling_factors,
    spectrum_of,
)
from prospar_lightning.gp.scaling import Float64Module

# The detail is measured only if the model has at most this many input features. With more, no row has near
# neighbours.
MOST_FEATURES = 4
# A draw of the fine detail uses about this many frequencies for its random Fourier features.
FREQUENCIES = 256
# Those frequencies are picked from this many candidates.
CANDIDATES = 4096


class NoiseSplit(NamedTuple):
    """Two numbers that move predicted variance between the noise and the noise-free function f.

    The total variance does not change. With `latent_odds` at 1 and `fine_share` at 0, nothing is moved.
    """

    latent_odds: Tensor  # a factor, at most 1, on the ratio of the members' latent variance to their noise
    fine_share: Tensor  # the share of the members' noise that is really fine detail of f


class Detail(NamedTuple):
    """A stationary model of the target at short distances, as random Fourier features of the inputs."""

    prior: FourierFeatures  # the prior's Fourier features, with a total variance of 1
    noise: float  # the variance of the noise, in the same unit
    unresolved: (
        FourierFeatures  # the part of the prior that the rows leave unknown, scaled to a total variance of 1
    )


class FineDetail(Float64Module):
    """Stores what was measured about the target at distances too short for the models to resolve.

    That is how much variance to move between the noise and the noise-free function (a `NoiseSplit`), and a
    stationary kernel from which draws get their short-range variation (a `Detail`). A new instance has no
    effect.
    """

    latent_odds: Tensor
    fine_share: Tensor
    transform: Tensor  # maps the features to the kernel's coordinates. It is zero if nothing was measured
    order: Tensor  # the kernel's order of smoothness, as in `BuiltInKernel`
    noise: Tensor  # the variance of the noise, divided by that of the kernel
    unknown: Tensor  # the variance of the fine detail, divided by that of the kernel

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("latent_odds", torch.ones((), dtype=torch.float64))
        self.register_buffer("transform", torch.zeros(MOST_FEATURES, MOST_FEATURES, dtype=torch.float64))
        for name in ("fine_share", "order", "noise", "unknown"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64))

    def split(self, convert: Callable[[Tensor], Any]) -> NoiseSplit:
        """Return the two stored numbers that move variance between the noise and the noise-free function.

        `convert` is applied to each tensor, for example to make it a float.
        """
        return NoiseSplit(convert(self.latent_odds), convert(self.fine_share))

    def detail(self, features: int) -> Detail | None:
        """Build the random Fourier features from which draws get the target's short-range variation.

        `features` is the number of the model's input columns. Returns None if no such variation was measured.

        Among evenly spread rows, the posterior has the spectral density S N / (S + N), where S is the prior's
        and N is that of the noise (Sollich and Williams 2005). N is chosen so that the posterior has the
        stored variance `unknown`.
        """
        if not self.transform.any():
            return None
        order = int(self.order)
        frequencies, variances = spectrum_of(order, features, CANDIDATES)
        log_density = log_spectral_density(order, features, frequencies.norm(dim=0))

        def left_unknown(log_noise: float) -> Tensor:
            """Return the posterior's variance at each frequency, given the noise's log spectral density."""
            return variances * (log_noise - log_density).sigmoid()

        low = float(log_density.min())
        high = 0.0
        wanted = float(self.unknown.cpu().clamp(left_unknown(low).sum(), left_unknown(high).sum()))
        fitted_log_noise = brentq(lambda log_noise: float(left_unknown(log_noise).sum()) - wanted, low, high)
        unknown = left_unknown(fitted_log_noise)
        frequencies = self.transform[:features, :features] @ frequencies.to(self.transform)
        factors = resampling_factors(unknown, variances, FREQUENCIES).to(frequencies)
        prior = FourierFeatures(frequencies, variances.to(frequencies)).resampled(factors)
        unresolved = FourierFeatures(frequencies, unknown.to(frequencies)).resampled(factors)
        shares = unresolved.variances / unresolved.variances.sum()
        return Detail(prior, float(self.noise), unresolved._replace(variances=shares))
