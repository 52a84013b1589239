"""How ranks are arranged: D data replicas × E expert partitions."""

from dataclasses import dataclass

from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.names import GROUPS

# Every replica factorises and syncs its experts, and every partition routes its replica's rows. One expert
# costs as much as so many rows; `scripts/speed/layouts.py` measures it.
ROWS_PER_EXPERT = 16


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
    def choose(
        cls, world_size: int, ranks_per_node: int, experts: list[int], batch_rows: int, regional: bool
    ) -> "Layout":
        """For members with so many `experts` to deal out, and perhaps one that has regions.

        Partitions of the former talk several times a step, so they stay within a node.
        """
        counts = _divisors(ranks_per_node if experts else world_size)
        counts = [count for count in counts if count <= min(experts, default=GROUPS)]

        def repeated_work(count: int) -> float:
            return batch_rows * count / world_size + ROWS_PER_EXPERT * sum(experts) / count

        # More regions always pay: each rank then reads fewer of the stored rows.
        return cls(world_size, max(counts) if regional else min(counts, key=repeated_work))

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
