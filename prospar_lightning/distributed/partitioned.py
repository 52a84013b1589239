"""Keep a model, its gradients and its optimisers consistent while its experts are split among ranks.

The experts are the model's many small local GPs, and a partition is the subset of them that one rank holds.
`ExpertParallelStrategy` wraps the user's LightningModule in a `PartitionedModel` for as long as the Trainer
runs it.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn, optim
from torch.optim import Optimizer

from prospar_lightning.gp.partition import Partition, Partitioned, partitioned_in

# A function that splits or reassembles a tensor with a row for each expert, given the experts' module.
Resize = Callable[[Tensor, Partitioned], Tensor]
# These optimisers of torch update each entry of a parameter independently of the others.
_ELEMENTWISE_OPTIMIZERS = {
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
    """Tell whether the optimiser updates each entry of a parameter independently of the other entries.

    When a parameter is split among ranks, such an optimiser (Adam, for example) can step on each rank's slice
    alone. Any other, such as LBFGS, must step on whole parameters. An optimiser that is not torch's can
    declare itself with the attribute `elementwise = True`.
    """
    return type(optimizer) in _ELEMENTWISE_OPTIMIZERS or getattr(optimizer, "elementwise", False)


class PartitionedModel:
    """Splits a model's experts (its local GPs) and their optimiser state among ranks, and rejoins them.

    It acts on every submodule of `model` that derives from `Partitioned`. `partition` says which part of the
    experts this rank holds, and exchanges tensors with the ranks that hold the other parts.

    The methods use collectives, so every rank must call every method, in the same order.
    """

    def __init__(self, model: nn.Module, partition: Partition) -> None:
        self.model = model
        self.partition = partition
        self.parts = partitioned_in(model) if partition.count > 1 else []
        self.is_split = False
        # This maps each parameter that is split among the partitions to the module that owns it.
        self.local = {p: part for part in self.parts for p in part.local_parameters()}
        # Partitioned modules sum the gradients of these parameters over the partitions themselves.
        cooperating = {p for part in self.parts for p in part.parameters()}
        cooperating -= {p for part in self.parts for p in part.replicated_parameters()}
        # Every partition computes the whole gradient of the rest, such as those of the user's own layers.
        self.others = [p for p in model.parameters() if p not in cooperating] if self.parts else []

    def start(self) -> None:
        """Copy rank 0's parameters and buffers to all ranks, and then drop the experts that other ranks hold.

        DDP copies the starting weights only among ranks that hold the same experts (local GPs), so the other
        ranks must get them here.
        """
        for tensor in [*self.model.parameters(), *self.model.buffers()]:
            received = tensor.detach().contiguous()
            dist.broadcast(received, 0)
            tensor.detach().copy_(received)
        self._set_split(True)
        self._reset_autograd_shapes()

    def finish(self, optimizers: Sequence[Optimizer]) -> None:
        """Gather the parameters and optimiser state that are split among ranks, so each has them whole."""
        if self.is_split:
            self._resize_states(optimizers, self._whole)
            self._set_split(False)
            self._reset_autograd_shapes()

    def _set_split(self, split: bool) -> None:
        """Keep only this rank's experts (local GPs) if `split` is true, or else gather those of all ranks."""
        for part in self.parts:
            if split:
                part.split(self.partition)
            else:
                part.join()
        self.is_split = split

    def _reset_autograd_shapes(self) -> None:
        """Make autograd accept the new shapes of parameters that were just split among ranks or rejoined.

        Autograd remembers a parameter's shape until its dtype changes, so each is briefly given another
        dtype. Their gradients are dropped.
        """
        for parameter in self.local:
            data = parameter.data
            parameter.grad = None
            parameter.data = data.new_empty(0, dtype=torch.complex64)
            parameter.data = data

    @contextmanager
    def joined(self, joined: bool = True) -> Iterator[None]:
        """Gather the parameters that are split among ranks, and their gradients, within this context.

        They are split again afterwards. With `joined=False` it does the reverse: they are split within the
        context, and whole afterwards.
        """
        self._set_split(not joined)
        yield
        self._set_split(joined)

    def split_states(self, optimizers: Sequence[Optimizer]) -> None:
        """Cut the optimisers' state, such as Adam's moments, down to the experts (local GPs) of this rank.

        Only optimisers that update each entry independently are affected. Others step on the whole model, and
        keep their whole state.
        """
        self._resize_states(optimizers, lambda values, part: part.view_of(self.partition).own(values))

    def _whole(self, values: Tensor, part: Partitioned) -> Tensor:
        """Gather a tensor that is split among ranks into one with a row for each expert of the module `part`.

        `values` holds the rows of this rank's experts (local GPs).
        """
        return part.view_of(self.partition).whole(values, part.num_experts)

    def _resize_states(self, optimizers: Sequence[Optimizer], resize: Resize) -> None:
        """Split or gather the optimisers' state for the parameters that are divided among ranks.

        `resize` does that to one tensor, given the module that owns the parameter. Optimisers that do not
        update each entry independently are skipped, because their state always stays whole.
        """
        for optimizer in filter(is_elementwise, optimizers):
            for parameter in filter(optimizer.state.__contains__, self.local):
                optimizer.state[parameter] = self._resized_state(
                    optimizer.state[parameter], parameter, resize
                )

    def _resized_state(self, state: dict[str, Any], parameter: Any, resize: Resize) -> dict[str, Any]:
        """Return a copy of one parameter's optimiser `state`, split among ranks or gathered from them.

        `resize` does that to each tensor. Scalars, such as the step count, are kept as they are.
        """
        return {
            key: resize(value, self.local[parameter]) if isinstance(value, Tensor) and value.ndim else value
            for key, value in state.items()
        }

    def whole_state_of(self, optimizer: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
        """Return the optimiser's state for the whole model, for a checkpoint, by gathering it from the ranks.

        `saved` is this rank's `optimizer.state_dict()`, which may cover only its own slice of each parameter.
        """
        if not (self.is_split and is_elementwise(optimizer)):
            return saved
        state = dict(saved["state"])
        for index, parameter in enumerate(p for group in optimizer.param_groups for p in group["params"]):
            if index in state and parameter in self.local:
                state[index] = self._resized_state(
                    state[index], parameter, lambda *part: self._whole(*part).cpu()
                )
        return saved | {"state": state}

    def align_gradients(self) -> None:
        """Make the gradients of ordinary layers identical on all ranks among which one model is split.

        These are chiefly the user's own layers, of which every rank holds a copy. Each rank computes their
        gradients, but a GPU rounds differently each time, so the copies would drift apart. All ranks
        therefore take the gradients of the first.
        """
        gradients = [p.grad for p in self.others if p.grad is not None]
        if not gradients:
            return
        # All partitions but the first add zeros, so the sum acts as a broadcast.
        is_first = self.partition.index == 0
        from_first = self.partition.sum(torch.cat([g.flatten() for g in gradients]) * is_first)
        pieces = from_first.split([g.numel() for g in gradients])
        for gradient, values in zip(gradients, pieces, strict=True):
            gradient.copy_(values.view_as(gradient))

    def clip_grad_by_norm(self, optimizer: Optimizer, limit: float) -> None:
        """Clip the gradients to a total norm of `limit`, measured over all ranks that hold the model.

        Parameters of which every rank holds a copy count only once in the norm.
        """
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        squares = torch.zeros(2, dtype=torch.float64, device=parameters[0].device)
        for parameter in parameters:
            if parameter.grad is not None:
                is_local = self.is_split and parameter in self.local
                squares[int(is_local)] += parameter.grad.square().sum()
        shared, local = squares
        torch.nn.utils.clip_grads_with_norm_(parameters, limit, (shared + self.partition.sum(local)).sqrt())
