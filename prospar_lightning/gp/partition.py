"""Shares a model's experts out among processes, without the model knowing of any process group.

A model derives from `Partitioned`, and asks its `Partition` for every exchange between processes.
`distributed/` supplies a subclass of `Partition` that makes those exchanges, and splits and joins the models.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from prospar_lightning.gp.names import GROUPS


class Partition:
    """Stands for part `index` of the `count` parts into which a model's experts are divided.

    This base class is the only part of an undivided model, so its exchanges return their arguments. Their
    docstrings say what they do in a subclass with several parts.
    """

    index = 0
    count = 1
    regional = False

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Return this same object, since a copy of a model talks to the same processes."""
        return self

    @property
    def groups(self) -> int:
        """How many of the `GROUPS` groups of experts this partition holds."""
        return len(range(self.index, GROUPS, self.count))

    def by_region(self) -> Self:
        """Return a copy of this partition whose share is one run of neighbouring experts."""
        other = copy.copy(self)
        other.regional = True
        return other

    def expert_ids(self, num_experts: int) -> Tensor:
        """Return the numbers, in the whole model, of the experts that this partition holds.

        Unless the partition is `regional`, the experts are dealt out in turn, by group. Neighbouring experts
        have consecutive numbers, so this spreads each row's work evenly over the partitions.
        """
        if self.regional:
            start = num_experts * self.index // self.count
            end = num_experts * (self.index + 1) // self.count
            return torch.arange(start, end)
        return torch.nonzero(torch.arange(num_experts) % GROUPS % self.count == self.index)[:, 0]

    def own(self, values: Tensor) -> Tensor:
        """Return this partition's rows of a tensor that has a row for each expert of the whole model."""
        return values[self.expert_ids(len(values)).to(values.device)]

    def whole(self, values: Tensor, num_experts: int) -> Tensor:
        """Undo `own`: give every partition the rows of all experts. The result has no gradient."""
        return values.detach()

    def gather(self, values: Tensor) -> Tensor:
        """Return the `values` (B, n) of all partitions side by side, (B, count × n), without a gradient."""
        return values

    def sum(self, values: Tensor) -> Tensor:
        """Sum `values` over the partitions, all of which must go on to compute the same loss from the sum."""
        return values

    def sum_with_gradient(self, values: Tensor) -> Tensor:
        """Sum `values` over the partitions, each of which computes its own part of the loss from the sum."""
        return values

    def part_of_loss(self, value: Tensor) -> Tensor:
        """Stand in for `sum` on a term of the loss, without an exchange between processes.

        The result has the same gradient as that of `sum`, and the same mean over the ranks.
        """
        return value + (self.count - 1) * value.detach()

    def share(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Mark parameters that all partitions hold and use, so that their gradients are summed."""
        return values

    def sync_input_gradient(self, x: Tensor) -> Tensor:
        """Do what `share` does for a batch of inputs. All partitions must have been given the same batch."""
        return x


class Partitioned(nn.Module):
    """Works together with its copies in other processes, and sums its own gradients over them.

    `experts`, if the module has any, is the submodule that is shared out. In the whole model, each of its
    parameters and buffers has `num_experts` rows. The state of a whole model can be loaded into any
    partition.
    """

    experts: Any
    num_experts = 0
    regional = False  # If true, each partition gets the experts of one region, and may get none.

    def __init__(self) -> None:
        super().__init__()
        self.partition = Partition()
        self.register_load_state_dict_pre_hook(_take_own_rows)

    def local_parameters(self) -> list[nn.Parameter]:
        """Return the parameters that only this partition holds, which are those of its experts."""
        return list(self.experts.parameters()) if self.num_experts else []

    def replicated_parameters(self) -> list[nn.Parameter]:
        """Return the parameters whose whole gradient every partition works out by itself."""
        return []

    def split(self, partition: Partition) -> None:
        """Become one partition of the model, and drop the experts that the other partitions hold."""
        self.partition = self.view_of(partition)
        self._resize(self.partition.own)

    def view_of(self, partition: Partition) -> Partition:
        """Return `partition` as this module uses it, which is by region if the module is `regional`."""
        return partition.by_region() if self.regional else partition

    def join(self) -> None:
        """Undo `split`, by fetching the other partitions' experts. Every partition must call it."""
        self._resize(lambda values: self.partition.whole(values, self.num_experts))
        self.partition = Partition()

    def _resize(self, resized: Callable[[Tensor], Tensor]) -> None:
        """Apply `resized` to each of the experts' parameters and buffers, and to their gradients.

        The tensors are changed in place, because optimisers know their parameters by identity.
        """
        if not self.num_experts:
            return
        for tensor in [*self.experts.parameters(), *self.experts.buffers()]:
            gradient = tensor.grad
            tensor.grad = None
            tensor.data = resized(tensor.detach())
            tensor.grad = None if gradient is None else resized(gradient)


def partitioned_in(model: nn.Module) -> list[Partitioned]:
    return [module for module in model.modules() if isinstance(module, Partitioned)]


def _local_keys(module: Partitioned, prefix: str) -> Iterator[str]:
    """Yield the `state_dict` keys of the tensors of which this partition holds only a part."""
    if module.num_experts and module.partition.count > 1:
        yield from module.experts.state_dict(prefix=f"{prefix}experts.")


def _take_own_rows(module: Partitioned, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Cut a whole model's `state` down to this partition's experts, just before it is loaded."""
    for key in _local_keys(module, prefix):
        if key in state and len(state[key]) == module.num_experts:
            state[key] = module.partition.own(state[key])


def whole_state(model: nn.Module) -> dict[str, Tensor]:
    """Return the model's `state_dict` with the experts of all partitions. Every partition must call it."""
    state = model.state_dict()
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, Partitioned):
            for key in _local_keys(module, f"{name}." if name else ""):
                state[key] = module.partition.whole(state[key], module.num_experts).cpu()
    return state
