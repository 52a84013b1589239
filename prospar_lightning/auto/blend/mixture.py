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
    """The prediction of a blend (a weighted average of models) at n points, and each model's part in it.

    The lists have an entry for each model, which is called a member. Every tensor is (n,).
    """

    moments: Moments
    widening: Tensor  # the part of the variance that is there because the row is far from the data
    # Each member's share of the three variances. Its `mean` is the member's distance from the blend's mean,
    # scaled so that the squares sum to the variance that comes from the members' disagreement.
    parts: list[Moments]
    weights: list[Tensor]  # each member's weight in the mean
    # The part of the latent variance that is fine detail, and is in none of the `parts`.
    fine: Tensor | float = 0.0


def mixed(members: Sequence[Calibrated], weights: Sequence[Tensor], sharpness: Tensor) -> BlendPrediction:
    """Combine the calibrated predictions of the `members` (the models in a blend) as a mixture.

    With the members' means μₖ and variances σₖ², the result at each row has

        mean μ = Σ wₖ μₖ,      variance Σ wₖ (σₖ² + (μₖ − μ)²),      wₖ ∝ cₖ uₖ^(1 − s) / σₖ².

    Here cₖ is the member's scalar in `weights`, s is the `sharpness`, and uₖ is σₖ² less the variance that is
    due to the distance from the data. So a member's weight grows with its precision at the row, and falls as
    its error bar widens with that distance. The members' disagreement is counted in the variational variance.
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
    """Return the prediction `forecast` with variance moved between the noise and the noise-free function f.

    The ratio of f's variance to the noise is multiplied by `split.latent_odds`, and the share
    `split.fine_share` of the noise is counted as fine detail of f. The total variance does not change, and
    neither does the part that is due to the distance from the data.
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
    """The fitted parameters that turn the raw predictions of a blend's models into one calibrated prediction.

    Each list has an entry for each model. The modules `Share` and `Mixing` store the values, and describe
    them.
    """

    calibrations: list[Calibration]
    fitted_means: list[FittedMean | None]
    weights: list[Tensor]
    sharpness: Tensor
    width: Tensor
    target_variance: Tensor
    split: NoiseSplit

    def forecast(self, raw: Sequence[Moments], novelty: Novelty) -> BlendPrediction:
        """Return the blend's calibrated prediction, from the `raw` prediction of each of its models.

        Each model's variances are calibrated, and the models are combined as a mixture. The variance is then
        scaled by `self.width`, and up to the target's variance is added where `novelty` puts a point outside
        the training data. Last, variance is moved between the noise and the noise-free function, as
        `self.split` says.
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
            """Return `part`, the blend's moments or one model's part of them, with calibrated variances.

            The variances are scaled by the blend's overall factor, and `part` gets its share of the variance
            that is added outside the training data. Its mean is replaced by `mean`.
            """
            residual = factor * part.residual + outside * (part.residual / moments.residual)
            return Moments(mean, residual, factor * part.variational, factor * part.noise)

        parts = [rescaled(part, sqrt(factor) * part.mean) for part in parts]
        forecast = BlendPrediction(rescaled(moments, moments.mean), widening + outside, parts, weights)
        return _with_noise_split(forecast, self.split)
