"""Correlation functions of squared distance."""

import torch
from torch import Tensor

from prospar_lightning.gp.names import KERNELS

# The least λ_j / s_j². Below it, rounding decides the value.
RESIDUAL_FLOOR = 1e-6
CUSP = 1e-3


def cutoff(dtype: torch.dtype) -> float:
    """Exponents stop at minus this, which keeps products clear of slow denormal numbers."""
    return 40.0 if dtype == torch.float64 else 20.0


def correlation(square: Tensor, kernel: str) -> Tensor:
    """ρ at the squared distances `square`."""
    order, limit = KERNELS[kernel], cutoff(square.dtype)
    if order == 0:
        return (square.clamp(max=2 * limit) * -0.5).exp()
    # The offset keeps the root's gradient finite at distance zero.
    t = (square.clamp(min=0) * order + 1e-12).sqrt().clamp(max=limit)
    if order == 1:
        # At the cusp, the gradient's direction is mostly rounding error.
        return (-torch.where(t < CUSP, t.detach(), t)).exp()
    if order == 3:
        return (1 + t) * (-t).exp()
    return (1 + t + t * t / 3) * (-t).exp()


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(..., n, d) and (..., m, d) to (..., n, m), as one matrix product. Centre the points first."""
    left = torch.cat([a, a.square().sum(-1, keepdim=True), torch.ones_like(a[..., :1])], dim=-1)
    right = torch.cat([-2 * b, torch.ones_like(b[..., :1]), b.square().sum(-1, keepdim=True)], dim=-1)
    return left @ right.mT


def take(values: Tensor, index: Tensor) -> Tensor:
    """values[index], with a backward pass that is quick and, on a CPU, reproducible."""
    return values.index_select(0, index.flatten()).view(*index.shape, *values.shape[1:])
