"""The formulas that combine the predictions of the members (the models in a blend) into one.

`blend.py` applies them to tensors, `one_row.py` to the plain numbers of a single row, and `auto/calibration/`
to held-out rows in order to fit the weights. Each row is computed on its own.
"""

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


class BlendPrediction(NamedTuple):
    """A blend's prediction at n points, and each member's part in it. Every tensor is (n,)."""

    moments: Moments
    widening: Tensor  # the part of the variance that is there because the row is far from the data
    # Each member's share of the three variances. Its `mean` is the member's distance from the blend's mean,
    # scaled so that the squares sum to the variance that comes from the members' disagreement.
    parts: list[Moments]
    weights: list[Tensor]  # each member's weight in the mean
    # The part of the latent variance that is fine detail, and is in none of the `parts`.
    fine: Tensor | float = 0.0


def mixed(members: Sequence[Calibrated], weights: Sequence[Tensor], sharpness: Tensor) -> BlendPrediction:
    """Combine the calibrated predictions of a blend's members, as a mixture.

    With the members' means μₖ and variances σₖ², the result at each row has

        mean μ = Σ wₖ μₖ,      variance Σ wₖ (σₖ² + (μₖ − μ)²),      wₖ ∝ cₖ uₖ^(1 − s) / σₖ².

    Here cₖ is the member's scalar in `weights`, s is the `sharpness`, and uₖ is σₖ² less its widening. So a
    member's weight grows with its precision at the row, and falls as its error bar widens with the distance
    from the data. The members' disagreement is counted in the variational variance.
    """
    if len(members) == 1:
        ((moments, widening),) = members
        return BlendPrediction(moments, widening, [Moments(0 * widening, *moments[1:])], [0 * widening + 1])
    log_weights = []
    for (moments, widening), weight in zip(members, weights, strict=True):
        variance = moments.variance
        usual = maximum(variance - widening, 1e-12 * variance)
        log_weights.append(log(weight) + (1 - sharpness) * log(usual) - log(variance))
    largest = reduce(maximum, log_weights)
    unnormalized = [exp(value - largest) for value in log_weights]
    total = _sum(unnormalized)
    weighted = [(size / total, *member) for size, member in zip(unnormalized, members, strict=True)]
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
    return BlendPrediction(
        moments, _sum([w * widening for w, _, widening in weighted]), parts, [w for w, _, _ in weighted]
    )


def _sum(terms: list[Tensor]) -> Tensor:
    """Add up the terms, without the operation that adding the first to zero would cost."""
    return sum(terms[1:], terms[0])


def with_odds(latent: Tensor, noise: Tensor, odds: Tensor | float) -> Tensor:
    """Return the latent variance after its ratio to the noise is multiplied by `odds`, keeping their sum."""
    return latent * (odds * (latent + noise) / (odds * latent + noise))


def _with_noise_split(forecast: BlendPrediction, split: NoiseSplit) -> BlendPrediction:
    """Move variance between the noise and the noise-free function f, as `split` says.

    The total variance does not change, and neither does the widening.
    """
    moments, widening, parts, weights, _ = forecast
    usual = relu(moments.latent_variance - widening)
    to_noise = usual - with_odds(usual, moments.noise, split.latent_odds)
    fine = split.fine_share * moments.noise
    latent_share = 1 - to_noise / moments.latent_variance
    parts = [
        Moments(
            sqrt(latent_share) * part.mean,
            latent_share * part.residual,
            latent_share * part.variational,
            part.noise,
        )
        for part in parts
    ]
    noise = moments.noise + to_noise - fine
    moments = Moments(
        moments.mean, latent_share * moments.residual + fine, latent_share * moments.variational, noise
    )
    return BlendPrediction(moments, widening, parts, weights, fine)


class Mixture(NamedTuple):
    """The fitted parameters of a blend, which `Share` and `Mixing` store. Lists have an entry per member."""

    calibrations: list[Calibration]
    fitted_means: list[FittedMean | None]
    weights: list[Tensor]
    sharpness: Tensor
    width: Tensor
    target_variance: Tensor
    split: NoiseSplit

    def forecast(self, raw: Sequence[Moments], novelty: Novelty) -> BlendPrediction:
        """Return the blend's prediction, from its members' uncalibrated moments `raw` at the same points.

        Each member is calibrated, and the members are mixed. The variance is then scaled by `width`, and up
        to the target's variance is added where `novelty` puts a point outside the data. Last, the variance is
        divided anew between the noise and f.
        """
        members = []
        for calibration, fitted_mean, own in zip(self.calibrations, self.fitted_means, raw, strict=True):
            member = calibration.apply(own, novelty, self.target_variance)
            if fitted_mean is not None:
                member = fitted_mean.extrapolated(member, novelty, self.target_variance)
            members.append(member)
        moments, widening, parts, weights, _ = mixed(members, self.weights, self.sharpness)
        # The width was fitted among the data, so it does not scale the variance that was added for distance.
        factor = self.width + (1 - self.width) * widening / moments.variance
        outside = novelty.outside * self.target_variance

        def rescaled(part: Moments, mean: Tensor) -> Moments:
            """Return `part` with this mean, its variances scaled, and its share of `outside` added."""
            residual = factor * part.residual + outside * (part.residual / moments.residual)
            return Moments(mean, residual, factor * part.variational, factor * part.noise)

        parts = [rescaled(part, sqrt(factor) * part.mean) for part in parts]
        forecast = BlendPrediction(rescaled(moments, moments.mean), widening + outside, parts, weights)
        return _with_noise_split(forecast, self.split)
