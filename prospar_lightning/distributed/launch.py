"""Who started this process, and beside how many others. Known before torch is imported."""

import os
import re
from typing import NamedTuple

from prospar_lightning.errors import ProSparError

# SLURM numbers its own steps, such as salloc's shell, from here up.
FIRST_SPECIAL_STEP = 0xFFFFFFF0
TERMINAL = "/dev/tty"


class Launch(NamedTuple):
    launcher: str  # torchrun or SLURM
    nodes: int
    ranks_per_node: int


def global_rank() -> int:
    if "RANK" in os.environ:
        return int(os.environ["RANK"])
    of_slurm = _number("SLURM_PROCID", default=0) if _step_tasks() > 1 else 0
    return of_slurm or _number("LOCAL_RANK", default=0) or _number("NODE_RANK", default=0)


def launch() -> Launch | None:
    """None if this process is alone, and so may start a rank for each device itself."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return Launch("torchrun", int(os.environ["WORLD_SIZE"]) // per_node, per_node)
    if (tasks := _step_tasks()) == 1:
        return None
    nodes = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES")
    spread = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    if tasks % nodes or len(set(re.sub(r"\(x\d+\)", "", spread).split(","))) > 1:
        raise ProSparError(
            f"SLURM spread {tasks} tasks unevenly over {nodes} nodes. Ask for them with --ntasks-per-node."
        )
    return Launch("SLURM", nodes, tasks // nodes)


def require_srun() -> None:
    """A batch script runs as one task, whatever it has reserved."""
    tasks = _number("SLURM_NTASKS")
    in_batch_script = "SLURM_PROCID" in os.environ and "SLURM_STEP_ID" not in os.environ
    if in_batch_script and tasks > 1 and launch() is None:
        raise ProSparError(
            f"SLURM has {tasks} tasks, but only this one was started. Put srun before the command."
        )


def shared_name() -> str | None:
    """A name that all ranks of this launch have, and no other launch at the same time."""
    if "SLURM_JOB_ID" in os.environ and _step_tasks() > 1:
        return f"SLURM step {os.environ['SLURM_JOB_ID']}.{os.environ['SLURM_STEP_ID']}"
    if "MASTER_PORT" in os.environ and ("RANK" in os.environ or "NODE_RANK" in os.environ):
        return f"ranks at {os.environ.get('MASTER_ADDR')}:{os.environ['MASTER_PORT']}"
    return None


def _number(*names: str, default: int = 1) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def _step_tasks() -> int:
    """How many copies of this command srun started. The job's name says nothing about that."""
    if _number("SLURM_STEP_ID", default=FIRST_SPECIAL_STEP) >= FIRST_SPECIAL_STEP or _typed_into_srun_shell():
        return 1
    return _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS")


def _typed_into_srun_shell() -> bool:
    """`srun --pty bash` is a step of many tasks, but only one of them has the terminal and runs commands."""
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_TASK_PID") == os.getpid():
        return False
    try:
        os.close(os.open(TERMINAL, os.O_RDONLY))
    except OSError:
        return False
    return True
