"""The arrangement of ranks into D data replicas × E expert partitions.

`ExpertParallelStrategy` builds its process groups from a `Layout`. `prospar submit` also consults one before
it queues a job.
"""

from dataclasses import dataclass

from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.names import GROUPS

# Factorising one expert's covariance and syncing its gradients takes as long as routing this many rows, which
# means finding their experts. Every replica repeats the first kind of work, and every partition of a replica
# repeats the second. `scripts/speed/layouts.py` measures the ratio.
ROWS_PER_EXPERT = 16


@dataclass(frozen=True)
class Layout:
    """An arrangement of `world_size` ranks into replicas of a model, each split into `partitions` parts.

    With E partitions, rank r is partition r mod E of replica r div E, so the ranks of one replica are
    neighbours in a node.
    """

    world_size: int
    partitions: int

    def __post_init__(self) -> None:
        """Refuse a number of partitions that does not divide the ranks, or that no model can have."""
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
        """Choose the layout that should make a training step quickest.

        `experts` has the number of experts of each module whose experts are dealt out among partitions.
        `regional` says whether there is also a module that is partitioned by regions of the input space.
        `batch_rows` is the batch size of all replicas together.

        Partitions whose experts are dealt out communicate several times a step, so they are kept within a
        node.
        """
        counts = _divisors(ranks_per_node if experts else world_size)
        counts = [count for count in counts if count <= min(experts, default=GROUPS)]

        def repeated_work(count: int) -> float:
            """Estimate the part of a rank's work that depends on the number of partitions, in rows."""
            return batch_rows * count / world_size + ROWS_PER_EXPERT * sum(experts) / count

        # More regions are always better, because each rank then reads fewer of the stored rows.
        return cls(world_size, max(counts) if regional else min(counts, key=repeated_work))

    @property
    def replicas(self) -> int:
        return self.world_size // self.partitions

    def expert_groups(self) -> list[list[int]]:
        """Return, for each replica, the ranks that hold its partitions."""
        return [
            list(range(first, first + self.partitions))
            for first in range(0, self.world_size, self.partitions)
        ]

    def data_groups(self) -> list[list[int]]:
        """Return, for each partition, the ranks that hold a copy of its experts."""
        return [list(range(first, self.world_size, self.partitions)) for first in range(self.partitions)]

    def __str__(self) -> str:
        shape = f"{self.replicas} data replica(s) × {self.partitions} expert partition(s)"
        return f"{self.world_size} ranks = {shape}"


def _divisors(number: int) -> list[int]:
    """Return the divisors of `number` up to `GROUPS`, which is the most partitions that a model can have."""
    return [count for count in range(1, min(number, GROUPS) + 1) if number % count == 0]
