"""Find out which launcher started this process, and how many other ranks it started.

The command line and `training/environment.py` call this module. The answers come from the process's
environment, so they are known before torch is imported.
"""

import os
import re
from typing import NamedTuple

from prospar_lightning.errors import ProSparError

# SLURM numbers the job steps that it creates itself, such as salloc's shell, from this value upward.
FIRST_SPECIAL_STEP = 0xFFFFFFF0
# A process can open this device only if it has a controlling terminal.
TERMINAL = "/dev/tty"


class Launch(NamedTuple):
    """The launcher that started the ranks, and how it spread them over nodes."""

    launcher: str  # torchrun or SLURM
    nodes: int
    ranks_per_node: int


def global_rank() -> int:
    """Return this process's rank, as far as the environment tells it. It is 0 only for the first rank.

    Where no launcher has set a global rank, the local rank or the node's rank stands in for it.
    """
    if "RANK" in os.environ:
        return int(os.environ["RANK"])
    slurm_rank = _int_from_env("SLURM_PROCID", default=0) if _tasks_in_step() > 1 else 0
    return slurm_rank or _int_from_env("LOCAL_RANK", default=0) or _int_from_env("NODE_RANK", default=0)


def launch() -> Launch | None:
    """Return which launcher (torchrun or srun) started this process, and its numbers of nodes and ranks.

    Returns None if the process was started alone, in which case it may start a rank for each device itself.
    """
    if "TORCHELASTIC_RUN_ID" in os.environ:
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return Launch("torchrun", int(os.environ["WORLD_SIZE"]) // per_node, per_node)
    tasks = _tasks_in_step()
    if tasks == 1:
        return None
    nodes = _int_from_env("SLURM_STEP_NUM_NODES", "SLURM_NNODES")
    # SLURM writes "4(x2),3" for two nodes with four tasks each and one node with three.
    tasks_per_node = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    distinct_counts = set(re.sub(r"\(x\d+\)", "", tasks_per_node).split(","))
    if tasks % nodes or len(distinct_counts) > 1:
        raise ProSparError(
            f"SLURM spread {tasks} tasks unevenly over {nodes} nodes. Ask for them with --ntasks-per-node."
        )
    return Launch("SLURM", nodes, tasks // nodes)


def require_srun() -> None:
    """Raise an error if a batch script reserved several tasks but ran this command without srun.

    A batch script runs as one task, however many it has reserved.
    """
    tasks = _int_from_env("SLURM_NTASKS")
    in_batch_script = "SLURM_PROCID" in os.environ and "SLURM_STEP_ID" not in os.environ
    if in_batch_script and tasks > 1 and launch() is None:
        raise ProSparError(
            f"SLURM has {tasks} tasks, but only this one was started. Put srun before the command."
        )


def launch_id() -> str | None:
    """Return a name that is the same on all ranks of this launch, and unique among running launches.

    Returns None if the environment shows no launch of several ranks.
    """
    if "SLURM_JOB_ID" in os.environ and _tasks_in_step() > 1:
        return f"SLURM step {os.environ['SLURM_JOB_ID']}.{os.environ['SLURM_STEP_ID']}"
    if "MASTER_PORT" in os.environ and ("RANK" in os.environ or "NODE_RANK" in os.environ):
        return f"ranks at {os.environ.get('MASTER_ADDR')}:{os.environ['MASTER_PORT']}"
    return None


def _int_from_env(*names: str, default: int = 1) -> int:
    """Return the first of these environment variables that holds a whole number, or else `default`."""
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def _tasks_in_step() -> int:
    """Return how many copies of this command srun started, or 1 if srun did not start it.

    The count comes from the variables of SLURM's job step, which is one call of srun. Lightning goes by the
    job's name instead, which does not tell how the command was started.
    """
    if (
        _int_from_env("SLURM_STEP_ID", default=FIRST_SPECIAL_STEP) >= FIRST_SPECIAL_STEP
        or _typed_into_srun_shell()
    ):
        return 1
    return _int_from_env("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")


def _typed_into_srun_shell() -> bool:
    """Tell whether this command was typed into an interactive shell that srun started.

    `srun --pty bash` is a job step of many tasks, but only one of them has the terminal and runs commands.
    """
    if "SLURM_PTY_PORT" not in os.environ or _int_from_env("SLURM_TASK_PID") == os.getpid():
        return False
    try:
        os.close(os.open(TERMINAL, os.O_RDONLY))
    except OSError:
        return False
    return True
