"""The share of a model's experts that one process holds."""

import torch
from torch import Tensor

from prospar_lightning.gp.names import GROUPS


class Partition:
    """Partition `index` of `count`. This base class is the whole model, with nobody to talk to."""

    index = 0
    count = 1

    @property
    def groups(self) -> int:
        return len(range(self.index, GROUPS, self.count))

    def expert_ids(self, num_experts: int) -> Tensor:
        """Neighbours have consecutive numbers, so dealing them out spreads each row's work evenly."""
        return torch.nonzero(owners(num_experts, self.count) == self.index)[:, 0]

    def gather(self, values: Tensor) -> Tensor:
        """Every partition's (B, n) values side by side. No gradient."""
        return values

    def sum(self, values: Tensor) -> Tensor:
        """The sum over partitions, all of which must go on to compute the same loss from it."""
        return values

    def share(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Mark values that all partitions hold and use, so that their gradients are summed."""
        return values


def owners(num_experts: int, partitions: int) -> Tensor:
    return torch.arange(num_experts) % GROUPS % partitions
