"""The collective operations through which ranks exchange values and gradients.

When a model is split among ranks, the Lightning strategy gives it a `GroupPartition`, through which it
reaches its parts on the other ranks. Callbacks call `max_over_ranks` to take a decision together, and the
command line calls `gather_from_all`.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from functools import cache
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.tensors import may_wait


class _SumInForward(torch.autograd.Function):
    """Sums a tensor over a process group in the forward pass, and passes its gradient back unchanged.

    Every rank of the group computes the same loss from the sum, so the gradient needs no exchange.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, group: dist.ProcessGroup) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None]:
        return grad_output, None


class _SumInBackward(torch.autograd.Function):
    """Passes a tensor on unchanged, and in the backward pass sums its gradient over a process group.

    The sum is then divided by `replicas`, to average it over that many data-parallel copies of the model. A
    `group` of None stands for all ranks.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, group: dist.ProcessGroup | None, replicas: int) -> Tensor:
        ctx.group = group
        ctx.replicas = replicas
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None, None]:
        total = grad_output.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=ctx.group)
        return total / ctx.replicas, None, None


class GroupPartition(Partition):
    """Exchanges tensors among the ranks of a process `group`, over which one model's experts are split.

    The experts are the model's local GPs, and a partition is the subset that one rank holds. This rank is
    partition `index` of `count`. The methods are collectives, so every rank must call them in the same order.
    """

    def __init__(self, group: dist.ProcessGroup) -> None:
        self.group = group
        self.batches = 0  # the number of calls of `sync_input_gradient` so far
        self.index = dist.get_rank(group)
        self.count = dist.get_world_size(group)

    def gather(self, values: Tensor) -> Tensor:
        """Concatenate the `values` (B, n) of the group's E ranks into (B, E × n). No gradient flows back."""
        parts = [torch.empty_like(values) for _ in range(self.count)]
        dist.all_gather(parts, values.contiguous(), group=self.group)
        return torch.cat(parts, dim=1)

    def sum(self, values: Tensor) -> Tensor:
        """Sum `values` over the ranks among which the model is split.

        The gradient passes back without an exchange, which is right only if all those ranks go on to compute
        the same loss from the sum.
        """
        return _SumInForward.apply(values, self.group)

    def sum_with_gradient(self, values: Tensor) -> Tensor:
        """Sum `values` over the ranks among which the model is split, and sum their gradients likewise.

        This is for a sum from which each rank computes a different part of the loss.
        """
        return _SumInBackward.apply(self.sum(values), self.group, 1)

    def whole(self, values: Tensor, num_experts: int) -> Tensor:
        """Gather a tensor that is split among ranks into one with a row for each expert (local GP).

        `values` holds the rows of this rank's experts, and the result is (num_experts, ...) on every rank.
        Each rank writes its rows into a tensor of zeros, and those tensors are summed.
        """
        ids = self.expert_ids(num_experts).to(values.device)
        return self.sum(values.new_zeros(num_experts, *values.shape[1:]).index_copy(0, ids, values.detach()))

    def share(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the parameters in `values` unchanged, but have the backward pass combine their gradients.

        This is for parameters of which every rank holds a copy. Their gradients are summed over the ranks
        among which one model is split, and averaged over the data-parallel copies of the model. A single
        collective over all ranks gives each of them the same bits, so the copies of a parameter cannot drift
        apart.
        """
        packed = torch.cat([value.flatten() for value in values.values()])
        packed = _SumInBackward.apply(packed, None, dist.get_world_size() // self.count)
        parts = packed.split([value.numel() for value in values.values()])
        return {name: part.view_as(value) for (name, value), part in zip(values.items(), parts, strict=True)}

    def sync_input_gradient(self, x: Tensor) -> Tensor:
        """Return a batch of inputs `x` unchanged, but have the backward pass sum its gradient over the group.

        Each rank holds a part of the GP, and so computes only a part of the gradient that any layers below
        the GP need. The same is done at the input of a tensor-parallel layer (Shoeybi et al. 2019). All ranks
        of the group must have the same `x`, which is checked now and then.
        """
        self.batches += 1
        # Only batches 1, 2, 4, 8 and so on are checked. A check makes the host wait for the device, and a
        # loader that is set up wrongly is wrong from its first batches.
        if self.batches.bit_count() == 1 and may_wait(x):
            self._require_same(x.detach().double().flatten().nan_to_num())
        return _SumInBackward.apply(x, self.group, 1) if x.requires_grad else x

    def _require_same(self, values: Tensor) -> None:
        """Raise an error unless all ranks of the group got the same inputs, up to rounding.

        `values` is this rank's batch of inputs, flattened. The ranks compare a checksum, whose irregular
        weights make it depend on the order of the values.
        """
        centred = values - values.mean().nan_to_num()
        weights = torch.arange(len(values), device=values.device).double().square().cos()
        checksum_and_norm = torch.stack([centred @ weights, centred.norm()])
        checksums, norms = self.gather(checksum_and_norm[:, None])
        if checksums.max() - checksums.min() > 1e-4 * norms.max():
            raise ProSparError(
                "The ranks among which one ProSparGP is split got different inputs, but they need the same "
                "batch. Let the Trainer add the sampler, or shard the rows by "
                "strategy.distributed_sampler_kwargs. If layers under the GP are random, call "
                "seed_everything."
            )


def blocking_average_hook(group: dist.ProcessGroup, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
    """Average a bucket of gradients over the ranks of `group`, and return only when that is done.

    This is a communication hook for DDP. DDP's own exchange runs while the backward pass goes on. It would
    then overlap with the collectives of a model that is split among ranks, but NCCL allows only one process
    group to communicate at a time.
    """
    values = bucket.buffer()
    done = torch.futures.Future[Tensor]()
    replicas = dist.get_world_size(group)
    if replicas > 1:
        dist.all_reduce(values.div_(replicas), group=group)
    done.set_result(values)
    return done


@contextmanager
def as_batch_threads() -> Iterator[None]:
    """Put threads that start in this context under Linux's SCHED_BATCH policy, where that is possible.

    Such threads do not pre-empt others when they wake. Gloo's threads would otherwise interrupt the sending
    thread and then spin on its lock, which doubles the time of an exchange.
    """
    with ExitStack() as cleanup:
        with suppress(OSError):
            if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                cleanup.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def long_timeout_group() -> dist.ProcessGroup:
    """Return a process group of all ranks whose timeout is a week, for waiting on slow work on a large table.

    Every rank must call this, because the first call creates the group. A rank that dies is still noticed at
    once. The group uses gloo, since NCCL would spin while it waits, and crash at its time limit.
    """
    return _long_timeout_group(dist.group.WORLD)


@cache
def _long_timeout_group(world: object) -> Any:
    """Create a gloo process group of all ranks whose timeout is a week, and cache it.

    `world` is the default process group. It is only the cache's key, so that a new default group leads to a
    new result.
    """
    return dist.new_group(backend="gloo", timeout=timedelta(weeks=1))


def gather_from_all(value: Any) -> list[Any]:
    """Collect every rank's `value` on global rank 0, in order of rank. Other ranks get an empty list."""
    if not dist.is_initialized():
        return [value]
    values: list[Any] | None = [None] * dist.get_world_size() if dist.get_rank() == 0 else None
    dist.gather_object(value, values, dst=0)
    return values or []


def max_over_ranks(flags: list[int], device: torch.device) -> list[int]:
    """Return the largest value of each flag over all ranks, so that they all take the same decision."""
    if not dist.is_initialized():
        return flags
    values = torch.tensor(flags, device=device)
    dist.all_reduce(values, dist.ReduceOp.MAX)
    return values.tolist()
