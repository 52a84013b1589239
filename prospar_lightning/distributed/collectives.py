"""What ranks say to each other."""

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
from prospar_lightning.gp.waiting import may_wait


class _Sum(torch.autograd.Function):
    """Every partition computes the same loss from the sum, so the gradient needs no exchange."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, group: dist.ProcessGroup) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream, None


class _Share(torch.autograd.Function):
    """Sums the gradient over a group, and divides it by `replicas`."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, group: dist.ProcessGroup | None, replicas: int) -> Tensor:
        ctx.group, ctx.replicas = group, replicas
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        total = upstream.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=ctx.group)
        return total / ctx.replicas, None, None


class GroupPartition(Partition):
    """A partition whose siblings are the other ranks of a process group."""

    def __init__(self, group: dist.ProcessGroup) -> None:
        self.group, self.batches = group, 0
        self.index, self.count = dist.get_rank(group), dist.get_world_size(group)

    def gather(self, values: Tensor) -> Tensor:
        parts = [torch.empty_like(values) for _ in range(self.count)]
        dist.all_gather(parts, values.contiguous(), group=self.group)
        return torch.cat(parts, dim=1)

    def sum(self, values: Tensor) -> Tensor:
        return _Sum.apply(values, self.group)

    def whole_with_gradient(self, values: Tensor, num_experts: int) -> Tensor:
        ids = self.expert_ids(num_experts).to(values.device)
        return self.sum(values.new_zeros(num_experts, *values.shape[1:]).index_copy(0, ids, values))

    def share(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """One collective over all ranks gives each the same bits, so shared parameters cannot drift."""
        packed = torch.cat([value.flatten() for value in values.values()])
        packed = _Share.apply(packed, None, dist.get_world_size() // self.count)
        parts = packed.split([value.numel() for value in values.values()])
        return {name: part.view_as(value) for (name, value), part in zip(values.items(), parts, strict=True)}

    def share_rows(self, x: Tensor) -> Tensor:
        """As at the input of a tensor-parallel layer (Shoeybi et al. 2019)."""
        self.batches += 1
        # A check makes the host wait, and a loader that is wrong is wrong from the start.
        if self.batches.bit_count() == 1 and may_wait(x):
            self._require_same(x.detach().double().flatten().nan_to_num())
        return _Share.apply(x, self.group, 1) if x.requires_grad else x

    def _require_same(self, values: Tensor) -> None:
        centred = values - values.mean().nan_to_num()
        pattern = torch.arange(len(values), device=values.device).double().square().cos()
        sums = torch.stack([centred @ pattern, centred.norm()])
        checksums, sizes = self.gather(sums[:, None])
        if checksums.max() - checksums.min() > 1e-4 * sizes.max():
            raise ProSparError(
                "The partitions of one ProSparGP got different inputs. Let the Trainer add the sampler, "
                "or shard the rows by strategy.distributed_sampler_kwargs; and if layers under the GP are "
                "random, call seed_everything."
            )


def average_at_once(group: dist.ProcessGroup, bucket: dist.GradBucket) -> torch.futures.Future[Tensor]:
    """For DDP, whose own exchange goes on during the backward pass. NCCL allows only one group at a time."""
    values, done = bucket.buffer(), torch.futures.Future[Tensor]()
    if (replicas := dist.get_world_size(group)) > 1:
        dist.all_reduce(values.div_(replicas), group=group)
    done.set_result(values)
    return done


@contextmanager
def as_batch_threads() -> Iterator[None]:
    """Threads that start within it do not interrupt others when they wake.

    Gloo's would interrupt the sender, and then spin on its lock. That doubles the time of an exchange.
    """
    with ExitStack() as afterwards:
        with suppress(OSError):
            if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                afterwards.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


def patient_group() -> dist.ProcessGroup:
    """All ranks, for waits that grow with the table. A rank that dies is still noticed at once.

    Every rank must call it. It is on gloo, since NCCL would spin, and crash at its time limit.
    """
    return _patient_group(dist.group.WORLD)


@cache
def _patient_group(world: object) -> Any:
    return dist.new_group(backend="gloo", timeout=timedelta(weeks=1))


def gather_from_all(value: Any) -> list[Any]:
    """Every rank's value, in order, on global rank 0; an empty list elsewhere."""
    if not dist.is_initialized():
        return [value]
    values: list[Any] | None = [None] * dist.get_world_size() if dist.get_rank() == 0 else None
    dist.gather_object(value, values, dst=0)
    return values or []


def agree(flags: list[int], device: torch.device) -> list[int]:
    """The largest value of each flag over all ranks."""
    if not dist.is_initialized():
        return flags
    values = torch.tensor(flags, device=device)
    dist.all_reduce(values, dist.ReduceOp.MAX)
    return values.tolist()
