"""Small tensor operations that all of the models share."""

import torch
from torch import Tensor


def cutoff(dtype: torch.dtype) -> float:
    """Return the limit c to which callers clamp t in exp(−t), for tensors of this dtype.

    It keeps products of such values clear of denormal numbers, which are slow.
    """
    return 40.0 if dtype == torch.float64 else 20.0


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return the squared distances (..., n, m) between the points a (..., n, d) and b (..., m, d).

    They are computed as one matrix product, which loses precision far from the origin. So centre the points
    first, and expect slightly negative results for equal points.
    """
    left = torch.cat([a, a.square().sum(-1, keepdim=True), torch.ones_like(a[..., :1])], dim=-1)
    right = torch.cat([-2 * b, torch.ones_like(b[..., :1]), b.square().sum(-1, keepdim=True)], dim=-1)
    return left @ right.mT


def take(values: Tensor, index: Tensor) -> Tensor:
    """Return values[index], with a backward pass that is quick and, on a CPU, reproducible."""
    return values.index_select(0, index.flatten()).view(*index.shape, *values.shape[1:])
