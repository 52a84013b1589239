"""How ranks are arranged: D data replicas × E expert partitions."""

from dataclasses import dataclass

from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.names import GROUPS

# With fewer experts than this on a rank, syncing their gradients is cheaper than exchanging sums.
MIN_EXPERTS_PER_PARTITION = 64


@dataclass(frozen=True)
class Layout:
    """Rank r is partition r mod E of replica r div E, so a model's ranks are neighbours in a node."""

    world_size: int
    partitions: int

    def __post_init__(self) -> None:
        require_at_least("expert_partitions", self.partitions, 1)
        if self.world_size % self.partitions or self.partitions > GROUPS:
            choices = ", ".join(map(str, _divisors(self.world_size)))
            raise ProSparError(
                f"expert_partitions is {self.partitions}, but it must divide the {self.world_size} ranks "
                f"(nodes × devices) and be at most {GROUPS}. Choose from {choices}."
            )

    @classmethod
    def choose(cls, world_size: int, ranks_per_node: int, num_experts: int, fewest: int = GROUPS) -> "Layout":
        """As many partitions as fit in a node and still have enough experts each.

        The largest member has `num_experts`, and the smallest `fewest`.
        """
        most = max(1, min(fewest, num_experts // MIN_EXPERTS_PER_PARTITION))
        return cls(world_size, max(count for count in _divisors(ranks_per_node) if count <= most))

    @property
    def replicas(self) -> int:
        return self.world_size // self.partitions

    def expert_groups(self) -> list[list[int]]:
        """The ranks that hold one model between them."""
        return [
            list(range(first, first + self.partitions))
            for first in range(0, self.world_size, self.partitions)
        ]

    def data_groups(self) -> list[list[int]]:
        """The ranks that hold the same experts."""
        return [list(range(first, self.world_size, self.partitions)) for first in range(self.partitions)]

    def __str__(self) -> str:
        shape = f"{self.replicas} data replica(s) × {self.partitions} expert partition(s)"
        return f"{self.world_size} ranks = {shape}"


def _divisors(number: int) -> list[int]:
    return [count for count in range(1, min(number, GROUPS) + 1) if number % count == 0]
