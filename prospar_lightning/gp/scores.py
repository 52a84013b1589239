"""Scores of predictions in the user's units, row by row."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from prospar_lightning.gp.predictive import Predictive, normal_crps, normal_nodes
from prospar_lightning.gp.warps import Warp, by_target

# Errors in percent mean something only if no target is nearer zero than this share of the largest.
SMALLEST_SHARE = 0.01
CRPS_NODES, BLOCK_CELLS, BISECTIONS = 121, 2**18, 36
# Where many errors are equal, the measured shape has no slope, and the density would be infinite.
LEAST_SLOPE = 1e-3


def squared_error(prediction: Predictive, target: Tensor) -> Tensor:
    return (prediction.mean - target).square()


def squared_percent_error(prediction: Predictive, target: Tensor) -> Tensor:
    return (100 * (prediction.mean - target) / target).square()


def crps(prediction: Predictive, target: Tensor) -> Tensor:
    """Continuous ranked probability score: ∫ (F(t) − [t ≥ y])² dt."""
    prediction = prediction.for_scores()
    if prediction.curve is None and prediction.logarithmic:
        z, scale = prediction.standardize(target), prediction.scale
        mean = prediction._replace(usual=1.0).mean
        return target * (2 * ndtr(z) - 1) - 2 * mean * (ndtr(z - scale) - ndtr(-scale / math.sqrt(2)))
    if prediction.curve is None and not any(warp.bounded for warp in prediction.warps):
        return normal_crps(target - prediction.location, prediction.scale)
    # Twice the quantile loss, over all levels (Gneiting and Ranjan 2011).
    (z, weights), size, blocks = (
        normal_nodes(CRPS_NODES, target),
        1 + BLOCK_CELLS // CRPS_NODES // target[:1].numel(),
        [],
    )
    for start in range(0, len(target), size):
        above = prediction.part(slice(start, start + size)).quantile(z) - target[start : start + size]
        blocks.append(2 * (weights * above * ((above > 0).double() - ndtr(z))).sum(0))
    return torch.cat(blocks)


def nlpd(prediction: Predictive, target: Tensor) -> Tensor:
    """Negative log predictive density or, for a row on a bound, negative log probability."""
    prediction = prediction.for_scores()
    z, log_slope = prediction.standardize(target), torch.zeros_like(target)
    if prediction.curve is not None:
        # h(z) is at least z from the 95% interval on.
        size, found, step = z.abs(), torch.zeros_like(z), z.abs().clamp(min=2)
        for _ in range(BISECTIONS):
            step = step / 2
            found = found + step * (prediction.shape(found + step) <= size)
        log_slope = ((prediction.shape(found + 1e-4) - size) / 1e-4).clamp(min=LEAST_SLOPE).log()
        z = z.sign() * found
    density = z.square() / 2 + math.log(2 * math.pi) / 2 + log_slope + prediction.scale.log()
    return by_target(prediction.warps, _in_own_units, density, z, target)


def _in_own_units(warp: Warp, cost: Tensor, z: Tensor, y: Tensor) -> Tensor:
    cost = cost - warp.slope(y).log()
    for sign, bound in (1, warp.low), (-1, warp.high):
        if bound is not None:
            cost = torch.where(sign * (y - bound) <= 1e-9 * warp.offset, -log_ndtr(sign * z), cost)
    return cost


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
    if not len(target):
        return target.new_zeros(len(ROW_SCORES), *target.shape)
    each = torch.stack([score(prediction, target) for score in ROW_SCORES.values()])
    return torch.where(target.isnan(), 0, each)


def score_all(prediction: Predictive, target: Tensor) -> dict[str, float]:
    """Of all the targets' values together."""
    present = ~target.isnan()
    means = row_scores(prediction, target)[:, present].mean(1)
    scores = summarized(means, *target[present].aminmax(), prediction.logarithmic)
    return {name: float(value) for name, value in scores.items()}
