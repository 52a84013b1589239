"""The arrangement of ranks into D data replicas × E expert partitions.

A replica is one whole copy of the model, which trains on a part of each batch. Its experts (local GPs) are
split into E partitions, each on a rank of its own.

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
    """An arrangement of `world_size` ranks into replicas (data-parallel copies) of a model.

    Each replica is split into `partitions` parts, one for each of its ranks. With E partitions, rank r is
    partition r mod E of replica r div E, so the ranks of one replica are neighbours in a node.
    """

    world_size: int
    partitions: int

    def __post_init__(self) -> None:
        """Raise an error unless `partitions`, the ranks for each copy of the model, divides `world_size`.

        It must also be at most `GROUPS`, which is the most parts into which a model can be split.
        """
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
        """Choose among how many ranks to split each copy of the model, so that a training step is quickest.

        A model is split by dividing its experts (local GPs) among ranks. `experts` has the number of experts
        of each submodule that deals them out to the ranks in turn. `regional` says whether there is also a
        submodule that gives each rank one region of the input space. `batch_rows` is the batch size over all
        ranks together.

        Ranks whose experts are dealt out in turn communicate several times a step, so they are kept within a
        node.
        """
        counts = _divisors(ranks_per_node if experts else world_size)
        counts = [count for count in counts if count <= min(experts, default=GROUPS)]

        def repeated_work(count: int) -> float:
            """Estimate a rank's work in one step if each copy of the model is split among `count` ranks.

            A larger `count` gives a rank more of the batch's rows, but fewer experts (local GPs). The unit is
            the work for one row, and work that does not depend on `count` is left out.
            """
            return batch_rows * count / world_size + ROWS_PER_EXPERT * sum(experts) / count

        # More regions are always better, because each rank then reads fewer of the stored rows.
        return cls(world_size, max(counts) if regional else min(counts, key=repeated_work))

    @property
    def replicas(self) -> int:
        """Return the number of data-parallel copies of the model."""
        return self.world_size // self.partitions

    def expert_groups(self) -> list[list[int]]:
        """Return a list of ranks for each copy of the model: the ranks among which that copy is split."""
        return [
            list(range(first, first + self.partitions))
            for first in range(0, self.world_size, self.partitions)
        ]

    def data_groups(self) -> list[list[int]]:
        """Return a list of ranks for each part of the model: the ranks that hold that part, one in each copy.

        DDP averages gradients within each of these groups.
        """
        return [list(range(first, self.world_size, self.partitions)) for first in range(self.partitions)]

    def __str__(self) -> str:
        shape = f"{self.replicas} data replica(s) × {self.partitions} expert partition(s)"
        return f"{self.world_size} ranks = {shape}"


def _divisors(number: int) -> list[int]:
    """Return the divisors of `number` up to `GROUPS`, the most ranks among which a model can be split."""
    return [count for count in range(1, min(number, GROUPS) + 1) if number % count == 0]
