"""Keep a model, its gradients and its optimisers consistent while its experts are split among ranks.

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

    Such an optimiser can step on one partition's experts. Any other, such as LBFGS, must step on whole
    parameters. An optimiser that is not torch's can declare itself with the attribute `elementwise = True`.
    """
    return type(optimizer) in _ELEMENTWISE_OPTIMIZERS or getattr(optimizer, "elementwise", False)


class PartitionedModel:
    """Splits the `Partitioned` modules of a model, and their optimiser state, among ranks and rejoins them.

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
        """Copy rank 0's parameters and buffers to all ranks, and then keep only this partition's experts.

        DDP copies the starting weights only among replicas, so the other partitions must get them here.
        """
        for tensor in [*self.model.parameters(), *self.model.buffers()]:
            received = tensor.detach().contiguous()
            dist.broadcast(received, 0)
            tensor.detach().copy_(received)
        self._set_split(True)
        self._reset_autograd_shapes()

    def finish(self, optimizers: Sequence[Optimizer]) -> None:
        """Make the model and the state of its optimisers whole again on every rank."""
        if self.is_split:
            self._resize_states(optimizers, self._whole)
            self._set_split(False)
            self._reset_autograd_shapes()

    def _set_split(self, split: bool) -> None:
        """Keep only this partition's experts if `split` is true, and otherwise gather all the experts."""
        for part in self.parts:
            if split:
                part.split(self.partition)
            else:
                part.join()
        self.is_split = split

    def _reset_autograd_shapes(self) -> None:
        """Make autograd accept the new shapes of the experts' parameters, and drop their gradients.

        Autograd remembers a parameter's shape until its dtype changes, so each is briefly given another
        dtype.
        """
        for parameter in self.local:
            data = parameter.data
            parameter.grad = None
            parameter.data = data.new_empty(0, dtype=torch.complex64)
            parameter.data = data

    @contextmanager
    def joined(self, joined: bool = True) -> Iterator[None]:
        """Make the parameters and their gradients whole within this context, and split them afterwards.

        With `joined=False` it does the reverse: they are split within the context, and whole afterwards.
        """
        self._set_split(not joined)
        yield
        self._set_split(joined)

    def split_states(self, optimizers: Sequence[Optimizer]) -> None:
        """Cut the whole state of each elementwise optimiser down to this partition's experts."""
        self._resize_states(optimizers, lambda values, part: part.view_of(self.partition).own(values))

    def _whole(self, values: Tensor, part: Partitioned) -> Tensor:
        """Assemble a tensor with a row for each expert of `part` from the rows that each partition holds."""
        return part.view_of(self.partition).whole(values, part.num_experts)

    def _resize_states(self, optimizers: Sequence[Optimizer], resize: Resize) -> None:
        """Apply `resize` to the state that the elementwise optimisers keep for the experts' parameters."""
        for optimizer in filter(is_elementwise, optimizers):
            for parameter in filter(optimizer.state.__contains__, self.local):
                optimizer.state[parameter] = self._resized_state(
                    optimizer.state[parameter], parameter, resize
                )

    def _resized_state(self, state: dict[str, Any], parameter: Any, resize: Resize) -> dict[str, Any]:
        """Return one parameter's optimiser state, with `resize` applied to all tensors but scalars."""
        return {
            key: resize(value, self.local[parameter]) if isinstance(value, Tensor) and value.ndim else value
            for key, value in state.items()
        }

    def whole_state_of(self, optimizer: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
        """Return `saved`, the optimiser's `state_dict`, with the state of all partitions' experts in it."""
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
        """Give all partitions the first one's gradients for the parameters in `others`.

        Those are chiefly the user's own layers. Every partition computes their gradients, but a GPU rounds
        differently each time, so the copies of those layers would drift apart.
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
        """Scale the gradients so that their norm over all partitions is at most `limit`.

        Parameters that all partitions hold count only once in the norm.
        """
        parameters = [p for group in optimizer.param_groups for p in group["params"]]
        squares = torch.zeros(2, dtype=torch.float64, device=parameters[0].device)
        for parameter in parameters:
            if parameter.grad is not None:
                is_local = self.is_split and parameter in self.local
                squares[int(is_local)] += parameter.grad.square().sum()
        shared, local = squares
        torch.nn.utils.clip_grads_with_norm_(parameters, limit, (shared + self.partition.sum(local)).sqrt())
