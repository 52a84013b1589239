"""Shares a model's experts out among processes, without the model knowing of any process group.

A *partition* is the part of the experts that one process holds. A model derives from `Partitioned`, and asks
its `Partition` for every exchange between processes. `distributed/` supplies a subclass of `Partition` that
makes those exchanges, and splits and joins the models.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor, nn

from prospar_lightning.gp.names import GROUPS


class Partition:
    """Says which of a model's experts this process holds, and exchanges tensors with the other processes.

    The experts are divided among `count` processes, and each one's part is a *partition*. This is number
    `index`. The base class stands for an undivided model, so its exchanges return their arguments. Their
    docstrings say what they do in a subclass with several partitions.
    """

    index = 0
    count = 1
    regional = False

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Return this same object, since a copy of a model talks to the same processes."""
        return self

    @property
    def groups(self) -> int:
        """How many groups of experts this process holds.

        Expert j is in group j mod `GROUPS`, and the groups are dealt out whole to the processes.
        """
        return len(range(self.index, GROUPS, self.count))

    def by_region(self) -> Self:
        """Return a copy under which each process holds consecutive experts, which lie in one region.

        Otherwise the experts are dealt out to the processes in turn.
        """
        other = copy.copy(self)
        other.regional = True
        return other

    def expert_ids(self, num_experts: int) -> Tensor:
        """Return the numbers, in the whole model, of the experts that this process holds.

        If `regional` is set, they are one run of consecutive numbers. Otherwise the experts are dealt out to
        the processes in turn. Neighbouring experts have consecutive numbers, so that spreads each row's work
        evenly over the processes.
        """
        if self.regional:
            start = num_experts * self.index // self.count
            end = num_experts * (self.index + 1) // self.count
            return torch.arange(start, end)
        return torch.nonzero(torch.arange(num_experts) % GROUPS % self.count == self.index)[:, 0]

    def own(self, values: Tensor) -> Tensor:
        """Select the rows for this process's experts, from a tensor with a row for each of all experts."""
        return values[self.expert_ids(len(values)).to(values.device)]

    def whole(self, values: Tensor, num_experts: int) -> Tensor:
        """Gather `values`, which has a row for each expert of this process, from all processes.

        Every process gets the rows of all `num_experts` experts, in order and without a gradient.
        """
        return values.detach()

    def gather(self, values: Tensor) -> Tensor:
        """Gather `values` (B, n) from all processes that share the experts, side by side as (B, count × n).

        The result has no gradient.
        """
        return values

    def sum(self, values: Tensor) -> Tensor:
        """Sum `values` over the processes that share the experts, with no exchange in the backward pass.

        The gradients are right only if all processes go on to compute the same loss from the sum.
        """
        return values

    def sum_with_gradient(self, values: Tensor) -> Tensor:
        """Sum `values` over the processes that share the experts, and sum the gradients in the backward pass.

        Use it where each process computes a different part of the loss from the sum.
        """
        return values

    def part_of_loss(self, value: Tensor) -> Tensor:
        """Return this process's term of the loss in a form that spares summing it over the processes.

        The result has the same gradient as the true sum over the processes that share the experts, and the
        same mean over the ranks, but needs no communication.
        """
        return value + (self.count - 1) * value.detach()

    def share(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return parameters that every process holds, wrapped so that their gradients are summed over all.

        Each process uses them with its own experts only, and so computes only a part of their gradient.
        """
        return values

    def sync_input_gradient(self, x: Tensor) -> Tensor:
        """Return the batch x, wrapped so that its gradient is summed over the processes with the experts.

        Layers that come before the GP then get their whole gradient. All processes must have been given the
        same batch.
        """
        return x


class Partitioned(nn.Module):
    """The base class of a module whose experts can be divided among several processes.

    The copies in those processes work together, and sum their own gradients. `experts`, if the module has
    any, is the submodule that is divided. In the whole model, each of its parameters and buffers has
    `num_experts` rows. The state of a whole model can be loaded into the part that any process holds.
    """

    experts: Any
    num_experts = 0
    regional = False  # If true, each partition gets the experts of one region, and may get none.

    def __init__(self) -> None:
        super().__init__()
        self.partition = Partition()
        self.register_load_state_dict_pre_hook(_take_own_rows)

    def local_parameters(self) -> list[nn.Parameter]:
        """Return the parameters of this process's experts, which the processes with other experts lack."""
        return list(self.experts.parameters()) if self.num_experts else []

    def replicated_parameters(self) -> list[nn.Parameter]:
        """Return the shared parameters whose gradients need no summing when the experts are divided.

        Every process computes their whole gradient by itself, as it does for a mean function.
        """
        return []

    def split(self, partition: Partition) -> None:
        """Keep only the experts that `partition` assigns to this process, and drop the others in place."""
        self.partition = self.view_of(partition)
        self._resize(self.partition.own)

    def view_of(self, partition: Partition) -> Partition:
        """Return the division of the experts among processes that this module uses.

        That is `partition` itself, or, if the module is `regional`, a copy that gives each process one run of
        neighbouring experts.
        """
        return partition.by_region() if self.regional else partition

    def join(self) -> None:
        """Make the model whole again, by fetching the experts that the other processes hold.

        Every process must call it.
        """
        self._resize(lambda values: self.partition.whole(values, self.num_experts))
        self.partition = Partition()

    def _resize(self, resized: Callable[[Tensor], Tensor]) -> None:
        """Replace each of the experts' parameters, buffers and gradients by the result of `resized` on it.

        This drops or adds experts when a model is divided among processes or made whole. The tensors are
        changed in place, because optimisers know their parameters by identity.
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
    """Yield the `state_dict` keys of the experts' tensors, if those are divided among several processes."""
    if module.num_experts and module.partition.count > 1:
        yield from module.experts.state_dict(prefix=f"{prefix}experts.")


def _take_own_rows(module: Partitioned, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Cut a whole model's `state` down to the experts that this process holds, just before it is loaded."""
    for key in _local_keys(module, prefix):
        if key in state and len(state[key]) == module.num_experts:
            state[key] = module.partition.own(state[key])


def whole_state(model: nn.Module) -> dict[str, Tensor]:
    """Return the `state_dict` of a model whose experts may be divided among processes, with all experts.

    Every process must call it.
    """
    state = model.state_dict()
    for name, module in model.named_modules(remove_duplicate=False):
        if isinstance(module, Partitioned):
            for key in _local_keys(module, f"{name}." if name else ""):
                state[key] = module.partition.whole(state[key], module.num_experts).cpu()
    return state
