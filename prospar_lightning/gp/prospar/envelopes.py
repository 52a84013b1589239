"""Envelopes: a quadratic in x for each expert, which guesses at a glance whether it is worth scoring.

An envelope's score is the product of its weights with the `features` of x.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.prospar.factors import Prepared, log_precision
from prospar_lightning.gp.prospar.parameters import Experts

# Past this many inputs an envelope keeps to the axes: its cross terms would cost more than they save.
MAX_TILTED_INPUTS, MAX_LEARNED_TILTED_INPUTS = 12, 32
MARGIN = 0.1  # in squared length-scales
PEAK_WEIGHT, LOWEST_PEAK = 0.15, -1e4
# A learned envelope starts from these, and its parameters count this much.
LEARNED_PEAK_WEIGHT, LOWEST_LEARNED_PEAK, STEEPNESS = 0.25, -50.0, 0.5
SHIFT_RATE, HEIGHT_RATE, MOST_STRETCH = 0.5, 2.0, 10.0


def width(inputs: int, tilted: bool) -> int:
    return (inputs * (inputs + 1) // 2 if tilted else inputs) + inputs + 1


def features(x: Tensor, count: int) -> Tensor:
    """Monomials of x, for envelopes with `count` weights."""
    tilted = count > width(x.shape[1], tilted=False)
    products = _upper(x[:, :, None] * x[:, None]) if tilted else x * x
    return torch.cat([products, x, torch.ones_like(x[:, :1])], dim=1)


def _upper(matrices: Tensor) -> Tensor:
    return torch.cat([matrices[:, i, i:] for i in range(matrices.shape[-1])], dim=1)


def _weights(precision: Tensor, pull: Tensor, constant: Tensor, tilted: bool) -> Tensor:
    """Of constant + 2 pull · x − xᵀ precision x."""
    eye = torch.eye(pull.shape[1], dtype=pull.dtype, device=pull.device)
    products = _upper(precision * (eye - 2)) if tilted else -(precision * eye).sum(2)
    return torch.cat([products, 2 * pull, constant[:, None]], dim=1)


@torch.no_grad()
def _peaks(experts: Experts, prepared: Prepared) -> Tensor:
    """About each expert's largest log p_j. At an inducing point, λ_j is at most s_j² D / (1 + D)."""
    least = prepared.log_variance - experts.nugget().amin(1).reciprocal().log1p()
    return log_precision(least, prepared.temperature, prepared.exponent)


@torch.no_grad()
def fixed(experts: Experts, prepared: Prepared) -> Tensor:
    """height − (x − mean)ᵀ P (x − mean): an ellipsoid round each expert's inducing points.

    It is their spread in the expert's own metric, widened by a part of a length-scale. The height
    follows the peak, or experts that never win would crowd out the rest.
    """
    centre, offsets, transform = experts.centre, experts.offsets * experts.spread[:, None], prepared.transform
    d, middle = centre.shape[1], offsets.mean(1, keepdim=True)
    spread = ((offsets - middle) @ transform).square().mean(1, keepdim=True) + MARGIN
    precision = (transform / spread) @ transform.mT
    if d > MAX_TILTED_INPUTS:
        precision = precision * torch.eye(d, dtype=centre.dtype, device=centre.device)
    mean = centre + middle[:, 0]
    pull = (precision * mean[:, None]).sum(2)
    constant = PEAK_WEIGHT * _peaks(experts, prepared).clamp(min=LOWEST_PEAK) - (pull * mean).sum(1)
    return _weights(precision, pull, constant, d <= MAX_TILTED_INPUTS)


def learned(experts: Experts, prepared: Prepared, tilted: bool) -> Tensor:
    """Much the same ellipsoid, so that it moves with the expert, but stretched, shifted and raised.

    `experts.envelope` says by how much along each of the expert's own axes, and alone gets a gradient.
    """
    centre, corrections = experts.centre, experts.envelope
    assert corrections is not None
    d, points, transform = centre.shape[1], prepared.points.detach(), prepared.transform.detach()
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
    steep = transform * steepness[:, None]
    return _weights(
        steep @ transform.mT,
        (steep * mean[:, None]).sum(2),
        constant - (steepness * mean * mean).sum(1),
        tilted,
    )
