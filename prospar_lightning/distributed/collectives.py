"""What ranks say to each other."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from prospar_lightning.gp.partition import Partition, owners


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
    """Sums the gradient over partitions and averages it over replicas.

    Doing both in one collective gives every rank the same bits, so shared parameters cannot drift.
    """

    @staticmethod
    def forward(ctx: Any, values: Tensor, replicas: int) -> Tensor:
        ctx.replicas = replicas
        return values.view_as(values)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        total = upstream.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total / ctx.replicas, None


class GroupPartition(Partition):
    """A partition whose siblings are the other ranks of a process group."""

    def __init__(self, group: dist.ProcessGroup) -> None:
        self.group = group
        self.index, self.count = dist.get_rank(group), dist.get_world_size(group)

    def gather(self, values: Tensor) -> Tensor:
        parts = [torch.empty_like(values) for _ in range(self.count)]
        dist.all_gather(parts, values.contiguous(), group=self.group)
        return torch.cat(parts, dim=1)

    def sum(self, values: Tensor) -> Tensor:
        return _Sum.apply(values, self.group)

    def share(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        packed = torch.cat([value.flatten() for value in values.values()])
        packed = _Share.apply(packed, dist.get_world_size() // self.count)
        parts = packed.split([value.numel() for value in values.values()])
        return {name: part.view_as(value) for (name, value), part in zip(values.items(), parts, strict=True)}

    def assemble(self, tensors: Mapping[Any, Tensor]) -> dict[Any, Tensor]:
        """Join the partitions' per-expert tensors on global rank 0. Other ranks keep their own."""
        mine = {key: tensor.detach().cpu() for key, tensor in tensors.items()}
        if dist.get_rank() >= self.count:
            return mine
        parts: list[Any] | None = [None] * self.count if self.index == 0 else None
        dist.gather_object(mine, parts, dst=0, group=self.group)
        if parts is None:
            return mine
        joined = {key: torch.cat([part[key] for part in parts]) for key in mine}
        return {
            key: value[owners(len(value), self.count).argsort(stable=True).argsort()]
            for key, value in joined.items()
        }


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
