"""Says when the host may wait for a device, as it must to read a tensor's value.

`prospar/tiles.py` and `distributed/collectives.py` ask before reads that they can do without.
"""

import torch
from torch import Tensor


def may_wait(tensor: Tensor) -> bool:
    """Return whether the host may read a value from the device of `tensor`.

    It may not while a step is being compiled or captured as a CUDA graph, because the step must then suit any
    values.
    """
    if torch.compiler.is_compiling():
        return False
    return not (tensor.device.type == "cuda" and torch.cuda.is_current_stream_capturing())
