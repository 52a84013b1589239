"""Envelopes: a quadratic in x for each expert, which cheaply guesses whether the expert matters at x.

`routing.py` uses them to shortlist the experts whose precision p_j is then computed exactly. An envelope is
stored as a vector of weights, and its score at x is the dot product of those with the `features` of x. A
*tilted* envelope has the cross terms x_i x_k, so its axes need not be those of the inputs.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.prospar.factors import Prepared, log_precision
from prospar_lightning.gp.prospar.parameters import Experts

# Past this many inputs an envelope keeps to the axes: its cross terms would cost more than they save.
MAX_TILTED_INPUTS = 12
# Past this many inputs a learned envelope keeps to the axes too.
MAX_LEARNED_TILTED_INPUTS = 32
# This is added to the variance of an expert's inducing points, in squared length-scales, to widen it.
MARGIN = 0.1
# A fixed envelope's height is this multiple of the expert's largest log p_j.
PEAK_WEIGHT = 0.15
# For a fixed envelope, that largest log p_j is first raised to at least this.
LOWEST_PEAK = -1e4
# A learned envelope's height starts at this multiple of the expert's largest log p_j.
LEARNED_PEAK_WEIGHT = 0.25
# For a learned envelope, that largest log p_j is first raised to at least this.
LOWEST_LEARNED_PEAK = -50.0
# A learned envelope starts with this factor on its quadratic term.
STEEPNESS = 0.5
# An envelope's learned shift is multiplied by this, which sets how fast the shift is learned.
SHIFT_RATE = 0.5
# An envelope's learned height is multiplied by this, which sets how fast the height is learned.
HEIGHT_RATE = 2.0
# An envelope's learned log stretch is clamped to this size.
MOST_STRETCH = 10.0


def width(inputs: int, tilted: bool) -> int:
    """Return the number of coefficients of an envelope, the quadratic that guesses where an expert matters.

    They are its quadratic terms, its linear terms and a constant. A `tilted` one also has the cross terms.
    """
    quadratic_terms = inputs * (inputs + 1) // 2 if tilted else inputs
    return quadratic_terms + inputs + 1


def features(x: Tensor, count: int) -> Tensor:
    """Return the monomials of x (n, d) up to degree 2, as (n, count).

    Their dot product with an expert's envelope, a quadratic with `count` coefficients, guesses how much the
    expert matters at x. The cross terms are included only if `count` has room for them.
    """
    tilted = count > width(x.shape[1], tilted=False)
    products = _upper_triangle(x[:, :, None] * x[:, None]) if tilted else x * x
    return torch.cat([products, x, torch.ones_like(x[:, :1])], dim=1)


def _upper_triangle(matrices: Tensor) -> Tensor:
    """Flatten the upper triangle of each of the `matrices` (n, d, d), with its diagonal, row by row."""
    return torch.cat([matrices[:, i, i:] for i in range(matrices.shape[-1])], dim=1)


def _quadratic_weights(precision: Tensor, linear: Tensor, constant: Tensor, tilted: bool) -> Tensor:
    """Return the coefficients, on the monomials of x, of constant + 2 linear · x − xᵀ precision x.

    There is one such quadratic for each of J experts. `precision` is (J, d, d), `linear` is (J, d) and
    `constant` is (J,). Unless `tilted` is set, there are no cross terms, and only the diagonal of `precision`
    is used.
    """
    eye = torch.eye(linear.shape[1], dtype=linear.dtype, device=linear.device)
    products = _upper_triangle(precision * (eye - 2)) if tilted else -(precision * eye).sum(2)
    return torch.cat([products, 2 * linear, constant[:, None]], dim=1)


@torch.no_grad()
def _peaks(experts: Experts, prepared: Prepared) -> Tensor:
    """Estimate the largest log precision that each expert reaches at any input, (J,).

    It is reached near an inducing point. There the variance that the expert leaves unexplained is at most s²
    D / (1 + D), where s² is its kernel's variance and D is that point's nugget.
    """
    least_log_lambda = prepared.log_variance - experts.nugget().amin(1).reciprocal().log1p()
    return log_precision(least_log_lambda, prepared.temperature, prepared.exponent)


@torch.no_grad()
def fixed(experts: Experts, prepared: Prepared) -> Tensor:
    """Return the coefficients (J, width) of each expert's envelope, computed from its inducing points.

    An envelope is a quadratic that cheaply guesses how much the expert matters at x, to shortlist experts:

        score(x) = height − (x − mean)ᵀ P (x − mean)

    This is an ellipsoid round each expert's inducing points. Its size is their spread in the expert's own
    metric, widened by a part of a length-scale. The height follows the expert's largest log precision, or
    else experts that are never chosen would crowd the others out of the shortlist.
    """
    centre = experts.centre
    offsets = experts.offsets * experts.spread[:, None]
    transform = prepared.transform
    d = centre.shape[1]
    middle = offsets.mean(1, keepdim=True)
    spread = ((offsets - middle) @ transform).square().mean(1, keepdim=True) + MARGIN
    precision = (transform / spread) @ transform.mT
    if d > MAX_TILTED_INPUTS:
        precision = precision * torch.eye(d, dtype=centre.dtype, device=centre.device)
    mean = centre + middle[:, 0]
    linear = (precision * mean[:, None]).sum(2)
    constant = PEAK_WEIGHT * _peaks(experts, prepared).clamp(min=LOWEST_PEAK) - (linear * mean).sum(1)
    return _quadratic_weights(precision, linear, constant, d <= MAX_TILTED_INPUTS)


def learned(experts: Experts, prepared: Prepared, tilted: bool) -> Tensor:
    """Return the coefficients (J, width) of each expert's envelope, with its learned corrections.

    An envelope is a quadratic that cheaply guesses how much the expert matters at x, to shortlist experts.
    Each starts as an ellipsoid round the expert's inducing points, so that it moves with its expert.
    `experts.envelope` then stretches and shifts it along each of the expert's own axes, and raises it. Only
    that parameter gets a gradient. Unless `tilted` is set, the quadratic has no cross terms.
    """
    centre = experts.centre
    corrections = experts.envelope
    assert corrections is not None
    d = centre.shape[1]
    points = prepared.points.detach()
    transform = prepared.transform.detach()
    if not tilted:
        transform = transform * torch.eye(d, dtype=centre.dtype, device=centre.device)
    stretch, shift, height = corrections.split([d, d, 1], dim=1)
    spread = points.var(1, correction=0) + MARGIN
    steepness = STEEPNESS * stretch.clamp(-MOST_STRETCH, MOST_STRETCH).exp() / spread
    mean = (centre[:, None] @ transform)[:, 0] + points.mean(1) + SHIFT_RATE * shift * spread.sqrt()
    constant = (
        LEARNED_PEAK_WEIGHT * _peaks(experts, prepared).clamp(min=LOWEST_LEARNED_PEAK)
        + HEIGHT_RATE * height[:, 0]
    )
    scaled_transform = transform * steepness[:, None]
    return _quadratic_weights(
        scaled_transform @ transform.mT,
        (scaled_transform * mean[:, None]).sum(2),
        constant - (steepness * mean * mean).sum(1),
        tilted,
    )
