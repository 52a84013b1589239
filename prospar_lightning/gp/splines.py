"""Quadratic B-splines on [0, 1], with one curve for each input.

The exact GP's kernel (`gp/exact/kernel.py`) and the network (`auto/means/network.py`) use them to learn
functions of single inputs.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.tensors import take

# A spline on k intervals has k + EXTRA coefficients.
EXTRA = 2


def curves(coefficients: Tensor, u: Tensor) -> Tensor:
    """Evaluate each input's splines at the points u (n, d), and return (n, d, c).

    `coefficients` is (d, k + 2, c), for d inputs with c outputs each, on k equal intervals. Outside [0, 1]
    the splines continue as straight lines.
    """
    inputs, size, _ = coefficients.shape
    intervals = size - EXTRA
    position = u * intervals
    inside = position.clamp(0, intervals)
    interval = inside.detach().floor().clamp(max=intervals - 1)
    first = interval.long() + torch.arange(inputs, device=u.device) * size
    left, middle, right = (take(coefficients.flatten(0, 1), first + shift) for shift in range(3))
    t = (inside - interval)[..., None]
    beyond = (position - inside)[..., None]
    slope = middle - left
    bend = right - 2 * middle + left
    return (left + middle) / 2 + t * (slope + t * bend / 2) + beyond * (slope + t * bend)
