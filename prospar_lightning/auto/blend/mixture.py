"""From the members' predictions to the blend's, row by row: in tensors, or in plain numbers for one row."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from torch import Tensor

from prospar_lightning.auto.calibration.extrapolation import FittedMean
from prospar_lightning.auto.calibration.fine_detail import NoiseSplit
from prospar_lightning.auto.calibration.support import Novelty
from prospar_lightning.auto.calibration.variances import Calibrated, Calibration
from prospar_lightning.gp.elementwise import exp, log, maximum, relu, sqrt
from prospar_lightning.gp.moments import Moments


class Forecast(NamedTuple):
    """A blend's prediction."""

    moments: Moments
    widening: Tensor  # the part of the variance that is there because the row is far from the data
    # Each member's share of the variances and, as `mean`, its weighted distance from the blend's mean.
    parts: list[Moments]
    weights: list[Tensor]  # each member's weight in the mean
    # The part of the latent variance that is fine detail, and is in none of the `parts`.
    fine: Tensor | float = 0.0


def mixed(members: Sequence[Calibrated], weights: Sequence[Tensor], sharpness: Tensor) -> Forecast:
    """Σ w_k f_k for the mean, and the variance of a mixture, which counts the members' disagreement.

    A member's weight at a row grows with its precision there, and falls with its widening.
    """
    if len(members) == 1:
        ((moments, widening),) = members
        return Forecast(moments, widening, [Moments(0 * widening, *moments[1:])], [0 * widening + 1])
    logs = []
    for (moments, widening), weight in zip(members, weights, strict=True):
        variance = moments.variance
        usual = maximum(variance - widening, 1e-12 * variance)
        logs.append(log(weight) + (1 - sharpness) * log(usual) - log(variance))
    largest = reduce(maximum, logs)
    sizes = [exp(value - largest) for value in logs]
    total = _sum(sizes)
    weighted = [(size / total, *member) for size, member in zip(sizes, members, strict=True)]
    mean = _sum([w * each.mean for w, each, _ in weighted])
    parts = [
        Moments(
            sqrt(w + 1e-300) * (each.mean - mean), w * each.residual, w * each.variational, w * each.noise
        )
        for w, each, _ in weighted
    ]
    moments = Moments(
        mean,
        _sum([part.residual for part in parts]),
        _sum([part.variational + part.mean**2 for part in parts]),
        _sum([part.noise for part in parts]),
    )
    return Forecast(
        moments, _sum([w * widening for w, _, widening in weighted]), parts, [w for w, _, _ in weighted]
    )


def _sum(terms: list[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def with_odds(latent: Tensor, noise: Tensor, odds: Tensor | float) -> Tensor:
    """Return the latent variance once its ratio to the noise is multiplied by `odds`, at the same sum."""
    return latent * (odds * (latent + noise) / (odds * latent + noise))


def _split_anew(forecast: Forecast, split: NoiseSplit) -> Forecast:
    """Move variance between the noise and f. Their sum stays, and so does any widening."""
    moments, widening, parts, weights, _ = forecast
    usual = relu(moments.latent_variance - widening)
    to_noise = usual - with_odds(usual, moments.noise, split.latent_odds)
    fine = split.fine_share * moments.noise
    kept = 1 - to_noise / moments.latent_variance
    parts = [
        Moments(sqrt(kept) * part.mean, kept * part.residual, kept * part.variational, part.noise)
        for part in parts
    ]
    noise = moments.noise + to_noise - fine
    moments = Moments(moments.mean, kept * moments.residual + fine, kept * moments.variational, noise)
    return Forecast(moments, widening, parts, weights, fine)


class Mixture(NamedTuple):
    """A blend's fitted numbers. `Share` and `Mixing` store them."""

    calibrations: list[Calibration]
    fitted_means: list[FittedMean | None]
    weights: list[Tensor]
    sharpness: Tensor
    width: Tensor
    target_variance: Tensor
    split: NoiseSplit

    def forecast(self, raw: Sequence[Moments], novelty: Novelty) -> Forecast:
        members = []
        for calibration, fitted_mean, own in zip(self.calibrations, self.fitted_means, raw, strict=True):
            member = calibration.apply(own, novelty, self.target_variance)
            if fitted_mean is not None:
                member = fitted_mean.extrapolated(member, novelty, self.target_variance)
            members.append(member)
        moments, widening, parts, weights, _ = mixed(members, self.weights, self.sharpness)
        # The width was fitted among the data, so it leaves the widening alone.
        factor = self.width + (1 - self.width) * widening / moments.variance
        outside = novelty.outside * self.target_variance

        def finished(part: Moments, mean: Tensor) -> Moments:
            residual = factor * part.residual + outside * (part.residual / moments.residual)
            return Moments(mean, residual, factor * part.variational, factor * part.noise)

        parts = [finished(part, sqrt(factor) * part.mean) for part in parts]
        return _split_anew(
            Forecast(finished(moments, moments.mean), widening + outside, parts, weights), self.split
        )
