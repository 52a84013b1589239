"""Experts shared out among processes. The mathematics asks a `Partition`, and knows no process group."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from prospar_lightning.gp.names import GROUPS


class Partition:
    """Partition `index` of `count`. This base class is the whole model, with nobody to talk to."""

    index = 0
    count = 1
    regional = False

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """A copy of a model talks to the same processes."""
        return self

    @property
    def groups(self) -> int:
        return len(range(self.index, GROUPS, self.count))

    def by_region(self) -> Self:
        """The same partition, with a run of neighbouring experts as its share."""
        other = copy.copy(self)
        other.regional = True
        return other

    def expert_ids(self, num_experts: int) -> Tensor:
        """Neighbours have consecutive numbers, so dealing them out spreads each row's work evenly."""
        if self.regional:
            return torch.arange(*(num_experts * (self.index + i) // self.count for i in (0, 1)))
        return torch.nonzero(torch.arange(num_experts) % GROUPS % self.count == self.index)[:, 0]

    def own(self, values: Tensor) -> Tensor:
        """This partition's part of a tensor that has a row for each expert."""
        return values[self.expert_ids(len(values)).to(values.device)]

    def whole(self, values: Tensor, num_experts: int) -> Tensor:
        """The inverse of `own`, on every partition. No gradient."""
        return self.whole_with_gradient(values.detach(), num_experts)

    def whole_with_gradient(self, values: Tensor, num_experts: int) -> Tensor:
        """The same, to be passed on to `share`."""
        return values

    def gather(self, values: Tensor) -> Tensor:
        """Every partition's (B, n) values side by side. No gradient."""
        return values

    def sum(self, values: Tensor) -> Tensor:
        """The sum over partitions, all of which must go on to compute the same loss from it."""
        return values

    def part_of_loss(self, value: Tensor) -> Tensor:
        """In place of `sum`, without an exchange. It has the same gradient, and the same mean over ranks."""
        return value + (self.count - 1) * value.detach()

    def share(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Mark parameters that all partitions hold and use, so that their gradients are summed."""
        return values

    def share_rows(self, x: Tensor) -> Tensor:
        """The same for a batch of inputs, which all partitions must have been given alike."""
        return x


class Partitioned(nn.Module):
    """A module that works together with its copies in other processes, and sums its own gradients over them.

    `experts`, if it has any, is the submodule that is shared out: each of its parameters and buffers has
    `num_experts` rows. A whole state can be loaded into any partition.
    """

    experts: Any
    num_experts = 0
    regional = False  # each partition gets the experts of one region, and may get none

    def __init__(self) -> None:
        super().__init__()
        self.partition = Partition()
        self.register_load_state_dict_pre_hook(_take_own_rows)

    def local_parameters(self) -> list[nn.Parameter]:
        return list(self.experts.parameters()) if self.num_experts else []

    def replicated_parameters(self) -> list[nn.Parameter]:
        """Return the parameters whose whole gradient every partition works out by itself."""
        return []

    def split(self, partition: Partition) -> None:
        """Drop the experts that other partitions hold."""
        self.partition = self.view_of(partition)
        self._resize(self.partition.own)

    def view_of(self, partition: Partition) -> Partition:
        return partition.by_region() if self.regional else partition

    def join(self) -> None:
        """Fetch them back. Every partition must call it."""
        self._resize(lambda values: self.partition.whole(values, self.num_experts))
        self.partition = Partition()

    def _resize(self, resized: Callable[[Tensor], Tensor]) -> None:
        """In place, since optimisers know parameters by identity."""
        for tensor in [*self.experts.parameters(), *self.experts.buffers()] if self.num_experts else []:
            gradient, tensor.grad = tensor.grad, None
            tensor.data = resized(tensor.detach())
            tensor.grad = None if gradient is None else resized(gradient)


def partitioned_in(model: nn.Module) -> list[Partitioned]:
    return [module for module in model.modules() if isinstance(module, Partitioned)]


def _local_keys(module: Partitioned, prefix: str) -> Iterator[str]:
    if module.num_experts and module.partition.count > 1:
        yield from module.experts.state_dict(prefix=f"{prefix}experts.")


def _take_own_rows(module: Partitioned, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    for key in _local_keys(module, prefix):
        if key in state and len(state[key]) == module.num_experts:
            state[key] = module.partition.own(state[key])


def whole_state(model: nn.Module) -> dict[str, Tensor]:
    """The model's `state_dict` with all experts in it. Every partition must call it."""
    state = model.state_dict()
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, Partitioned):
            for key in _local_keys(module, f"{name}." if name else ""):
                state[key] = module.partition.whole(state[key], module.num_experts).cpu()
    return state
