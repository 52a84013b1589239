"""Helps the host to run ahead of a device, so that the device always has work queued.

The host must wait for the device whenever it reads a tensor's value. `prospar/tiles.py` and
`distributed/collectives.py` ask `may_wait` before reads that they can do without.
"""

import torch
from torch import Tensor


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
