"""Widening or narrowing the error bars so that they hold on rows the model has not seen."""

import itertools
import math

import torch
from torch import Tensor

from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.predictive import normal_crps, normal_quantile

LEVEL = 0.95
# With fewer rows than this, only the overall width is set.
ROWS_TO_RESHAPE = 200
MIN_FACTOR = 0.02
# In holes of the inputs, errors grow faster than λ does. A λ above the usual is the sign of a hole.
HOLE_BOOST = 1.0
# How far outside the training range confidence fades, as a share of that range.
FADE = 0.25


def calibrate(moments: Moments, y: Tensor, known_variance: Tensor, holes: bool = False) -> Tensor:
    """Factors on λ, v and γ², a constant variance to add, a threshold, and a factor on λ's excess over it.

    Each mix of the first four is scaled to cover 95% of the rows; the one with the best CRPS wins.
    """
    errors = y - moments.mean
    parts = torch.stack([moments.residual, moments.explained, moments.noise, torch.ones_like(y)])
    typical = float(moments.variance.median())
    mixes = [(1.0, 1.0, 1.0, 0.0)]
    if len(y) >= ROWS_TO_RESHAPE:
        mixes += itertools.product(
            [1.0], [1.0, 3.0, 9.0, 27.0], [1 / 3, 1.0, 3.0], [0.0, typical / 8, typical / 2, 2 * typical]
        )
    candidates = [
        mix * _width(errors, mix @ parts, known_variance) for mix in torch.tensor(mixes, dtype=torch.float64)
    ]
    best = min(
        candidates, key=lambda mix: float(normal_crps(errors, (mix @ parts + known_variance).sqrt()).mean())
    )
    # These rows lie among the data. They are no reason to narrow the error bars far from it.
    threshold, boost = (moments.residual.median(), HOLE_BOOST) if holes else (moments.residual.max(), 0.0)
    on_excess = torch.maximum(boost * best[0], 1 - best[0])
    return torch.cat([best, torch.stack([threshold, on_excess])])


def extrapolation_variance(x: Tensor, trusted: Tensor) -> Tensor:
    """Zero within the trusted range, rising smoothly to the variance of the standardised target.

    An expert whose own patch is flat along an input would stay sure of itself at any distance.
    """
    low, high = trusted
    beyond = (x - x.clamp(low, high)) / (FADE * (high - low)).clamp(min=1e-12)
    return (-beyond.square().sum(1)).expm1().square()


def calibrated(moments: Moments, calibration: Tensor) -> Moments:
    on_residual, on_explained, on_noise, floor, threshold, on_excess = calibration
    return Moments(
        moments.mean,
        on_residual * moments.residual + on_excess * (moments.residual - threshold).relu(),
        on_explained * moments.explained,
        on_noise * moments.noise + floor,
    )


def _width(errors: Tensor, variance: Tensor, known_variance: Tensor) -> float:
    rows = len(errors)
    needed = ((errors / normal_quantile(LEVEL)).square() - known_variance) / variance
    by_quantile = float(needed.kthvalue(min(rows, math.ceil((rows + 1) * LEVEL))).values)
    by_spread = float(((errors.square() - known_variance) / variance).mean())
    # Few rows say little about the tail, and rows that are mostly known noise little about the rest.
    least = max(MIN_FACTOR, 20 / (20 + rows), float((known_variance / (known_variance + variance)).mean()))
    return max(by_quantile, least, by_spread if rows < ROWS_TO_RESHAPE else 0)
