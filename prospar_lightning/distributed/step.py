"""The tasks of one srun, as Lightning's cluster environment."""

import os

from lightning.pytorch.plugins.environments import ClusterEnvironment, SLURMEnvironment

from prospar_lightning.distributed.launch import Launch, launch

FIRST_PORT, PORTS, PORTS_PER_JOB = 15_000, 10_000, 17


class StepEnvironment(ClusterEnvironment):
    """Lightning's own goes by the job's name and size, and saves inside a signal handler."""

    def __init__(self, started: Launch) -> None:
        self.started = started

    @staticmethod
    def detect() -> bool:
        return (started := launch()) is not None and started.launcher == "SLURM"

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "127.0.0.1")
        return os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)

    @property
    def main_port(self) -> int:
        """Steps of one job may run side by side on a node."""
        job, step = (int(os.environ.get(name, 0)) for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
        return int(os.environ.get("MASTER_PORT", FIRST_PORT + (PORTS_PER_JOB * job + step) % PORTS))

    def world_size(self) -> int:
        return self.started.nodes * self.started.ranks_per_node

    def global_rank(self) -> int:
        # Not SLURM_PROCID, which may be dealt out in turn: a model's ranks must be neighbours in a node.
        return self.node_rank() * self.started.ranks_per_node + self.local_rank()

    def local_rank(self) -> int:
        return int(os.environ["SLURM_LOCALID"])

    def node_rank(self) -> int:
        return int(os.environ["SLURM_NODEID"])

    def set_world_size(self, size: int) -> None:
        """SLURM has set it."""

    def set_global_rank(self, rank: int) -> None:
        """SLURM has set it."""
