"""Tensors with a row per expert: whole in a checkpoint, and in shares on the ranks."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from prospar_lightning.distributed.collectives import GroupPartition
from prospar_lightning.gp.partition import Partition

Reshape = Callable[[Partition, Mapping[Any, Tensor]], dict[Any, Tensor]]


def is_per_expert(name: str) -> bool:
    return ".gp.experts." in f".{name}"


def whole(partition: Partition, tensors: Mapping[Any, Tensor]) -> dict[Any, Tensor]:
    """On global rank 0. Every rank must call it."""
    return partition.assemble(tensors) if isinstance(partition, GroupPartition) else dict(tensors)


def own_share(partition: Partition, tensors: Mapping[Any, Tensor]) -> dict[Any, Tensor]:
    return {key: tensor[partition.expert_ids(len(tensor))] for key, tensor in tensors.items()}


def reshaped(state: Mapping[str, Tensor], partition: Partition, reshape: Reshape) -> dict[str, Tensor]:
    return {**state, **reshape(partition, {key: value for key, value in state.items() if is_per_expert(key)})}
