"""When the host may read a value from a device."""

import torch
from torch import Tensor


def may_wait(tensor: Tensor) -> bool:
    """Not while a step is being compiled or captured as a CUDA graph: it must then suit any values."""
    if torch.compiler.is_compiling():
        return False
    return not (tensor.device.type == "cuda" and torch.cuda.is_current_stream_capturing())
