"""A user's model, its gradients and its optimisers, while its experts are shared out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn, optim
from torch.optim import Optimizer

from prospar_lightning.gp.partition import Partition, Partitioned, partitioned_in

Resize = Callable[[Tensor, Partitioned], Tensor]
_ELEMENTWISE = {
    getattr(optim, name)
    for name in (
        "ASGD",
        "Adadelta",
        "Adagrad",
        "Adam",
        "AdamW",
        "Adamax",
        "NAdam",
        "RAdam",
        "RMSprop",
        "Rprop",
        "SGD",
    )
}


def is_elementwise(optimizer: Optimizer) -> bool:
    """Whether it updates each entry by itself. Any other, such as LBFGS, must step on whole parameters."""
    return type(optimizer) in _ELEMENTWISE or getattr(optimizer, "elementwise", False)


class PartitionedModel:
    """Every rank must call every method, in the same order."""

    def __init__(self, model: nn.Module, partition: Partition) -> None:
        self.model, self.partition = model, partition
        self.parts = partitioned_in(model) if partition.count > 1 else []
        self.is_split = False
        # For each parameter that is shared out, its module.
        self.local = {p: part for part in self.parts for p in part.local_parameters()}
        cooperating = {p for part in self.parts for p in part.parameters()}
        cooperating -= {p for part in self.parts for p in part.replicated_parameters()}
        self.others = [p for p in model.parameters() if p not in cooperating] if self.parts else []

    def start(self) -> None:
        """DDP copies the starting weights only among replicas, so partitions get rank 0's here."""
        for tensor in [*self.model.parameters(), *self.model.buffers()]:
            received = tensor.detach().contiguous()
            dist.broadcast(received, 0)
            tensor.detach().copy_(received)
        self._set_split(True)
        self._forget_shapes()

    def finish(self, optimizers: Sequence[Optimizer]) -> None:
        if self.is_split:
            self._resize_states(optimizers, self._whole)
            self._set_split(False)
            self._forget_shapes()

    def _set_split(self, split: bool) -> None:
        for part in self.parts:
            if split:
                part.split(self.partition)
            else:
                part.join()
        self.is_split = split

    def _forget_shapes(self) -> None:
        """Autograd remembers a parameter's shape until its type changes."""
        for parameter in self.local:
            data, parameter.grad = parameter.data, None
            parameter.data = data.new_empty(0, dtype=torch.complex64)
            parameter.data = data

    @contextmanager
    def joined(self, joined: bool = True) -> Iterator[None]:
        """Parameters and gradients are whole within this context or, if not `joined`, in shares."""
        self._set_split(not joined)
        yield
        self._set_split(joined)

    def split_states(self, optimizers: Sequence[Optimizer]) -> None:
        self._resize_states(optimizers, lambda values, part: part.view_of(self.partition).own(values))

    def _whole(self, values: Tensor, part: Partitioned) -> Tensor:
        return part.view_of(self.partition).whole(values, part.num_experts)

    def _resize_states(self, optimizers: Sequence[Optimizer], resize: Resize) -> None:
        for optimizer in filter(is_elementwise, optimizers):
            for parameter in filter(optimizer.state.__contains__, self.local):
                optimizer.state[parameter] = self._resized(optimizer.state[parameter], parameter, resize)

    def _resized(self, state: dict[str, Any], parameter: Any, resize: Resize) -> dict[str, Any]:
        return {
            key: resize(value, self.local[parameter]) if isinstance(value, Tensor) and value.ndim else value
            for key, value in state.items()
        }

    def whole_state_of(self, optimizer: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
        """From the optimiser's `state_dict`."""
        if not (self.is_split and is_elementwise(optimizer)):
            return saved
        state = dict(saved["state"])
        for index, parameter in enumerate(p for group in optimizer.param_groups for p in group["params"]):
            if index in state and parameter in self.local:
                state[index] = self._resized(state[index], parameter, lambda *part: self._whole(*part).cpu())
        return saved | {"state": state}

    def align_gradients(self) -> None:
        """All partitions work out those of the user's own layers, but a GPU rounds differently each time."""
        if gradients := [p.grad for p in self.others if p.grad is not None]:
            first = self.partition.sum(
                torch.cat([g.flatten() for g in gradients]) * (self.partition.index == 0)
            )
            for gradient, values in zip(gradients, first.split([g.numel() for g in gradients]), strict=True):
                gradient.copy_(values.view_as(gradient))

    def clip_grad_by_norm(self, optimizer: Optimizer, limit: float) -> None:
        """By the norm over all partitions, in which shared parameters count once."""
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        squares = torch.zeros(2, dtype=torch.float64, device=parameters[0].device)
        for parameter in parameters:
            if parameter.grad is not None:
                squares[int(self.is_split and parameter in self.local)] += parameter.grad.square().sum()
        shared, local = squares
        torch.nn.utils.clip_grads_with_norm_(parameters, limit, (shared + self.partition.sum(local)).sqrt())
