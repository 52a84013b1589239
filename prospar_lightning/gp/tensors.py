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


def may_wait(tensor: Tensor) -> bool:
    """Return whether the CPU may read a value from the device of `tensor`, which makes it wait there.

    It may not while a training step is being compiled or captured as a CUDA graph, because the step must then
    suit any values.
    """
    if torch.compiler.is_compiling():
        return False
    return not (tensor.device.type == "cuda" and torch.cuda.is_current_stream_capturing())


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """Copy a tensor from the host to a device, without waiting for the work that is queued there."""
    # Only a copy from pinned memory lets the host run ahead of a GPU.
    source = tensor.pin_memory() if device.type == "cuda" else tensor
    return source.to(device, non_blocking=True)
