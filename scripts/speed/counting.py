"""Count the work that a training step would ask of a GPU, on meta tensors, which have shapes but no data.

device.py, projection.py and the tests of the GPU path use these classes.
"""

import weakref
from collections import Counter
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from prospar_lightning.gp.partition import Partition

# The operators that are not views, and yet launch no kernel.
_NO_WORK = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "detach", "scalar_tensor"}


class LonePartition(Partition):
    """A stand-in for the first of `count` partitions of the experts, which needs no other process.

    Its exchanges return tensors of the right shapes, but not the values that other partitions would send.
    """

    def __init__(self, count: int) -> None:
        self.count = count

    def gather(self, values: Tensor) -> Tensor:
        return values.repeat(1, self.count)

    def sum(self, values: Tensor) -> Tensor:
        return values.clone()


class Counting(TorchDispatchMode):
    """A context that counts the kernel launches and the memory of the operations on meta tensors within it.

    `operations` counts the launches by operator, and `written` the bytes that they write. `held` is the
    number of bytes in live tensors, and `peak` its greatest value. `waits` counts how often the host reads a
    value from the device.

    The host reads a value only to learn how many slots are filled in a table of each row's experts. Meta
    tensors have no values, so the answer is made up. Each row is said to have `candidates` experts during
    routing, which runs without gradients, and `active` experts after that.
    """

    def __init__(self, candidates: int = 0, active: int = 0) -> None:
        super().__init__()
        self.operations: Counter[str] = Counter()
        self.waits = 0
        self.written = 0
        self.held = 0
        self.peak = 0
        self.candidates = candidates
        self.active = active
        self._answer = 0
        self._live: set[int] = set()

    def _free(self, key: int, size: int) -> None:
        self._live.discard(key)
        self.held -= size

    def __torch_dispatch__(self, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        """Run one operator, and add its launch and its results' bytes to the counts."""
        if operator is torch.ops.aten._local_scalar_dense.default and args[0].is_meta:
            self.waits += 1
            return self._answer
        if operator is torch.ops.aten.sum.default and args[0].dtype == torch.bool:
            filled = self.active if torch.is_grad_enabled() else self.candidates
            self._answer = len(args[0]) * min(filled, args[0].shape[-1])
        result = operator(*args, **kwargs or {})
        name = operator.overloadpacket.__name__
        made = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor) and leaf.is_meta]
        if operator.is_view or not made:
            return result
        if name not in _NO_WORK and not (name.endswith("_") and torch.Tag.inplace_view in operator.tags):
            self.operations[name] += 1
            self.written += sum(tensor.nbytes for tensor in made)
        for storage in (tensor.untyped_storage() for tensor in made):
            if id(storage) not in self._live:
                self._live.add(id(storage))
                self.held += storage.nbytes()
                weakref.finalize(storage, self._free, id(storage), storage.nbytes())
        self.peak = max(self.peak, self.held)
        return result
