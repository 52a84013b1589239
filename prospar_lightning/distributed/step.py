"""A Lightning cluster environment for a SLURM job step, which is the set of tasks that one srun starts.

`training/environment.py` and `ExpertParallelStrategy` use it in place of Lightning's `SLURMEnvironment`.
"""

import os

from lightning.pytorch.plugins.environments import ClusterEnvironment, SLURMEnvironment

from prospar_lightning.distributed.launch import Launch, launch

# The lowest port that is chosen for the main rank.
FIRST_PORT = 15_000
# The number of ports, from `FIRST_PORT` up, to choose among.
PORTS = 10_000
# The ports of consecutive jobs start this far apart, which leaves room for their steps.
PORTS_PER_JOB = 17


class StepEnvironment(ClusterEnvironment):
    """Tells Lightning the ranks and the main address of the tasks that one srun started (a SLURM job step).

    `started` gives the numbers of nodes and of ranks on each. Lightning's `SLURMEnvironment` is not used,
    because it goes by the job's name and size rather than by the step, and saves a checkpoint inside a signal
    handler.
    """

    def __init__(self, started: Launch) -> None:
        self.started = started

    @staticmethod
    def detect() -> bool:
        """Tell whether srun started this process as one of several tasks."""
        started = launch()
        return started is not None and started.launcher == "SLURM"

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        """Return `MASTER_ADDR` if it is set, and otherwise the first of the nodes on which srun runs."""
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
        return os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        """Return `MASTER_PORT` if it is set, and otherwise a port derived from SLURM's job id and step id.

        The step id is included because several srun commands of one job may run side by side on a node.
        """
        job = int(os.environ.get("SLURM_JOB_ID", 0))
        step = int(os.environ.get("SLURM_STEP_ID", 0))
        return int(os.environ.get("MASTER_PORT", FIRST_PORT + (PORTS_PER_JOB * job + step) % PORTS))

    def world_size(self) -> int:
        return self.started.nodes * self.started.ranks_per_node

    def global_rank(self) -> int:
        # SLURM_PROCID will not do, because SLURM may deal tasks out to the nodes in turn, whereas the ranks
        # of one replica must be neighbours in a node.
        return self.node_rank() * self.started.ranks_per_node + self.local_rank()

    def local_rank(self) -> int:
        return int(os.environ["SLURM_LOCALID"])

    def node_rank(self) -> int:
        return int(os.environ["SLURM_NODEID"])

    def set_world_size(self, size: int) -> None:
        """Do nothing, because SLURM has set the number of ranks."""

    def set_global_rank(self, rank: int) -> None:
        """Do nothing, because SLURM has set the rank."""
