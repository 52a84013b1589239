"""Scores of predictions in the user's units, row by row."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

from prospar_lightning.gp.predictive import Predictive, normal_crps

# Errors in percent mean something only if no target is nearer zero than this share of the largest.
SMALLEST_SHARE = 0.01


def squared_error(prediction: Predictive, target: Tensor) -> Tensor:
    return (prediction.mean - target).square()


def squared_percent_error(prediction: Predictive, target: Tensor) -> Tensor:
    return (100 * (prediction.mean - target) / target).square()


def crps(prediction: Predictive, target: Tensor) -> Tensor:
    """Continuous ranked probability score: ∫ (F(t) − [t ≥ y])² dt, in closed form."""
    if not prediction.logarithmic:
        return normal_crps(target - prediction.location, prediction.scale)
    z, scale = prediction.standardize(target), prediction.scale
    mean = prediction._replace(usual=1.0).mean
    return target * (2 * ndtr(z) - 1) - 2 * mean * (ndtr(z - scale) - ndtr(-scale / math.sqrt(2)))


def nlpd(prediction: Predictive, target: Tensor) -> Tensor:
    """Negative log predictive density."""
    normal = prediction.standardize(target).square() / 2 + prediction.scale.log() + math.log(2 * math.pi) / 2
    return normal + target.log() if prediction.logarithmic else normal


def covered(prediction: Predictive, target: Tensor) -> Tensor:
    """Whether the central 95% interval holds the target."""
    lower, upper = prediction.interval(0.95)
    return ((lower <= target) & (target <= upper)).double()


ROW_SCORES = {
    "rmse": squared_error,
    "rmspe": squared_percent_error,
    "crps": crps,
    "nlpd": nlpd,
    "coverage": covered,
}


def summarized(means: Tensor, lowest: Tensor, highest: Tensor, logarithmic: bool) -> dict[str, Tensor]:
    """From the means of the `ROW_SCORES`, and the targets' range. The RMSPE is NaN if it would mislead."""
    scores = dict(zip(ROW_SCORES, means, strict=True))
    clear_of_zero = (lowest > SMALLEST_SHARE * highest) | (highest < SMALLEST_SHARE * lowest)
    percent = torch.where(clear_of_zero | logarithmic, scores["rmspe"].sqrt(), torch.nan)
    return scores | {"rmse": scores["rmse"].sqrt(), "rmspe": percent}


def row_scores(prediction: Predictive, target: Tensor) -> Tensor:
    """(scores, n), or (scores, n, t) with 0 in the targets' gaps."""
    each = torch.stack([score(prediction, target) for score in ROW_SCORES.values()])
    return torch.where(target.isnan(), 0, each)


def score_all(prediction: Predictive, target: Tensor) -> dict[str, float]:
    """Of one target."""
    scores = summarized(row_scores(prediction, target).mean(1), *target.aminmax(), prediction.logarithmic)
    return {name: float(value) for name, value in scores.items()}
