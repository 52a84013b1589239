"""Quadratic B-splines on [0, 1], one curve per input."""

import torch
from torch import Tensor

from prospar_lightning.gp.tensors import take

# A spline on k intervals has k + EXTRA coefficients.
EXTRA = 2


def curves(coefficients: Tensor, u: Tensor) -> Tensor:
    """Curves (d, k + 2, c) at u (n, d), as (n, d, c). Outside [0, 1] they go on in straight lines."""
    inputs, size, _ = coefficients.shape
    intervals = size - EXTRA
    position = u * intervals
    inside = position.clamp(0, intervals)
    interval = inside.detach().floor().clamp(max=intervals - 1)
    first = interval.long() + torch.arange(inputs, device=u.device) * size
    left, middle, right = (take(coefficients.flatten(0, 1), first + shift) for shift in range(3))
    t, beyond = (inside - interval)[..., None], (position - inside)[..., None]
    slope, bend = middle - left, right - 2 * middle + left
    return (left + middle) / 2 + t * (slope + t * bend / 2) + beyond * (slope + t * bend)
