"""Scores predictions against their targets, row by row and in the user's units.

The training metrics, the validation of a calibrated model and the choice of a target's transform all use
these scores. Each of the `ROW_SCORES` returns a tensor in the shape of its `target`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from prospar_lightning.gp.outcomes import Outcome, score_names
from prospar_lightning.gp.predictive import Predictive, normal_crps, normal_nodes
from prospar_lightning.gp.warps import Warp, by_target

# Errors in percent mean something only if no target is nearer zero than this share of the largest.
SMALLEST_SHARE = 0.01
# Where the CRPS has no closed form, it is integrated over this many nodes.
CRPS_NODES = 121
# That integral takes the rows in blocks, each with about this many pairs of a node and a target value.
BLOCK_CELLS = 2**18
# Where many errors are equal, the measured shape has no slope, and the density would be infinite. So
# the slope is taken to be at least this.
LEAST_SLOPE = 1e-3


def squared_error(prediction: Predictive, target: Tensor) -> Tensor:
    return (prediction.mean - target).square()


def absolute_error(prediction: Predictive, target: Tensor) -> Tensor:
    return (prediction.mean - target).abs()


def is_right_class(prediction: Predictive, target: Tensor) -> Tensor:
    return ((prediction.mean > 0.5) == (target > 0.5)).double()


def squared_percent_error(prediction: Predictive, target: Tensor) -> Tensor:
    return (100 * (prediction.mean - target) / target).square()


def crps(prediction: Predictive, target: Tensor) -> Tensor:
    """Return the continuous ranked probability score, ∫ (F(t) − [t ≥ y])² dt.

    F is the predictive distribution function, and y is the target. Normal and log-normal predictions have
    closed forms, and all others are integrated numerically.
    """
    prediction = prediction.for_scores()
    if prediction.curve is None and prediction.logarithmic:
        z = prediction.standardize(target)
        scale = prediction.scale
        mean = prediction._replace(usual=1.0).mean
        return target * (2 * ndtr(z) - 1) - 2 * mean * (ndtr(z - scale) - ndtr(-scale / math.sqrt(2)))
    if prediction.curve is None and not any(warp.bounded for warp in prediction.warps):
        return normal_crps(target - prediction.location, prediction.scale)

    # The CRPS is twice the quantile loss, integrated over all probabilities (Gneiting and Ranjan 2011).
    z, weights = normal_nodes(CRPS_NODES, target)
    block_rows = 1 + BLOCK_CELLS // CRPS_NODES // target[:1].numel()
    blocks = []
    for start in range(0, len(target), block_rows):
        rows = slice(start, start + block_rows)
        excess = prediction.part(rows).quantile(z) - target[rows]
        blocks.append(2 * (weights * excess * ((excess > 0).double() - ndtr(z))).sum(0))
    return torch.cat(blocks)


def nlpd(prediction: Predictive, target: Tensor) -> Tensor:
    """Return each target's negative log predictive density.

    A bounded target that lies exactly on its bound gets the negative log probability of lying there.
    """
    if isinstance(prediction, Outcome):
        return -prediction.log_density(target)
    prediction = prediction.for_scores()
    z = prediction.normal_score(target)
    log_slope = torch.zeros_like(target)
    if prediction.curve is not None:
        rise = prediction.shape(z.abs() + 1e-4) - prediction.standardize(target).abs()
        log_slope = (rise / 1e-4).clamp(min=LEAST_SLOPE).log()
    warped_nlpd = z.square() / 2 + math.log(2 * math.pi) / 2 + log_slope + prediction.scale.log()
    return by_target(prediction.warps, _unwarped_nlpd, warped_nlpd, z, target)


def _unwarped_nlpd(warp: Warp, cost: Tensor, z: Tensor, y: Tensor) -> Tensor:
    """Convert `cost`, the negative log density of a transformed target, to that of the target y itself.

    `warp` is the transform, whose Jacobian is applied. A target that lies on one of its bounds gets instead
    the negative log probability of lying there or beyond. That follows from z, the standard normal value at
    the same quantile as y.
    """
    cost = cost - warp.slope(y).log()
    for sign, bound in (1, warp.low), (-1, warp.high):
        if bound is not None:
            cost = torch.where(sign * (y - bound) <= 1e-9 * warp.offset, -log_ndtr(sign * z), cost)
    return cost


def covered(prediction: Predictive, target: Tensor) -> Tensor:
    """Return 1 where the central 95% interval holds the target, and 0 elsewhere."""
    lower, upper = prediction.interval(0.95)
    return ((lower <= target) & (target <= upper)).double()


# Each key names the summary that `summarized` makes from the mean of that function over the rows.
ROW_SCORES = {
    "rmse": squared_error,
    "rmspe": squared_percent_error,
    "crps": crps,
    "nlpd": nlpd,
    "coverage": covered,
    "mae": absolute_error,
    "log_loss": nlpd,
    "brier": squared_error,
    "accuracy": is_right_class,
}


def summarized(
    names: Sequence[str], means: Tensor, lowest: Tensor, highest: Tensor, logarithmic: bool
) -> dict[str, Tensor]:
    """Turn scores that were averaged over the rows into the reported ones, such as the RMSE, by name.

    `means` holds the average for each of the `names`. Those of squared errors get their square root taken.
    `lowest` and `highest` are the range of the targets. If that comes near zero, the root mean squared
    percentage error (RMSPE) would mislead, and is NaN unless the target is `logarithmic`.
    """
    scores = dict(zip(names, means, strict=True))
    if "rmse" in scores:
        scores["rmse"] = scores["rmse"].sqrt()
    if "rmspe" in scores:
        clear_of_zero = (lowest > SMALLEST_SHARE * highest) | (highest < SMALLEST_SHARE * lowest)
        scores["rmspe"] = torch.where(clear_of_zero | logarithmic, scores["rmspe"].sqrt(), torch.nan)
    return scores


def row_scores(prediction: Predictive, target: Tensor) -> Tensor:
    """Return each row's value of every score that suits the prediction's likelihood.

    The result is (scores, n), or (scores, n, t) for t targets, and is 0 where a target is missing.
    """
    if not len(target):
        return target.new_zeros(len(score_names(prediction.likelihood)), *target.shape)
    target = prediction.nearest_equivalent(target)
    each = torch.stack([ROW_SCORES[name](prediction, target) for name in score_names(prediction.likelihood)])
    return torch.where(target.isnan(), 0, each)


def score_all(prediction: Predictive, target: Tensor) -> dict[str, float]:
    """Return the summarised scores over the values of all targets together, leaving out missing ones."""
    present = ~target.isnan()
    means = row_scores(prediction, target)[:, present].mean(1)
    scores = summarized(
        score_names(prediction.likelihood), means, *target[present].aminmax(), prediction.logarithmic
    )
    return {name: float(value) for name, value in scores.items()}
