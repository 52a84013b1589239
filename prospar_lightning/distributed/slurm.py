"""Running under SLURM: the batch script, checking the allocation, and requeueing."""

import os
import re
import shlex
import shutil
import signal
import subprocess
from dataclasses import dataclass, field
from pathlib import Path

from prospar_lightning.distributed.signals import TIME_LIMIT
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.files import write_text

SCRIPT, REQUEUE_MARK = "job.sbatch", "requeue"
# Options that the script depends on, so an extra option may not set them again.
_OURS = {
    "nodes",
    "ntasks",
    "ntasks-per-node",
    "gpus",
    "gpus-per-task",
    "gpus-per-node",
    "signal",
    "no-requeue",
    "job-name",
    "time",
    "array",
    "wrap",
}


@dataclass(frozen=True)
class SlurmJob:
    """What to ask SLURM for.

    Args:
        nodes: Number of nodes.
        gpus_per_node: GPUs on each node, one rank each. 0 trains on CPUs.
        tasks_per_node: Ranks on each node, when training on CPUs.
        cpus_per_task: Cores for each rank.
        mem: Memory per node, such as 64G.
        time: The time limit, such as 4:00:00. The job saves and requeues shortly before it.
        warning_seconds: How long before the limit it does so.
        partition: The SLURM partition.
        account: The account to charge.
        job_name: The job's name.
        setup: Shell lines to run first, such as ["module load cuda"].
        sbatch_options: More sbatch options, such as ["--qos=long"].
        image: An Apptainer image to run in.
    """

    nodes: int = 1
    gpus_per_node: int = 0
    tasks_per_node: int | None = None
    cpus_per_task: int = 4
    mem: str | None = None
    time: str = "1:00:00"
    warning_seconds: int = 120
    partition: str | None = None
    account: str | None = None
    job_name: str = "prospar"
    setup: list[str] = field(default_factory=list)
    sbatch_options: list[str] = field(default_factory=list)
    image: str | None = None

    def __post_init__(self) -> None:
        for name in ("nodes", "tasks_per_node", "cpus_per_task", "warning_seconds"):
            require_at_least(f"--{name}", getattr(self, name), 1)
        require_at_least("--gpus_per_node", self.gpus_per_node, 0)
        if self.gpus_per_node and self.tasks_per_node not in (None, self.gpus_per_node):
            raise ProSparError(
                f"--tasks_per_node is {self.tasks_per_node} but --gpus_per_node is {self.gpus_per_node}. "
                "Leave out the first."
            )
        if self.job_name in ("bash", "interactive"):
            raise ProSparError(
                f"Lightning ignores SLURM in a job called {self.job_name!r}. Choose another --job_name."
            )
        # SLURM may signal up to a minute early.
        if _seconds(self.time) <= self.warning_seconds + 60:
            raise ProSparError(
                f"--time {self.time} leaves no time to train before the warning {self.warning_seconds} s "
                "from the end. "
                "Raise it, or lower --warning_seconds."
            )
        if self.mem is not None and not re.fullmatch(r"(?i)\d+[KMGT]?B?", self.mem):
            raise ProSparError(f"--mem is {self.mem!r}; give a size such as 64G.")
        for option in self.sbatch_options:
            match = re.fullmatch(r"--([a-z][a-z-]*)(=.*)?", option)
            if match is None or match[1] in _OURS:
                raise ProSparError(
                    f"--sbatch_options cannot hold {option!r}. Write --name=value, and set nodes, tasks, "
                    "GPUs, "
                    "time and name with submit's own options."
                )

    @property
    def ranks_per_node(self) -> int:
        return self.gpus_per_node or self.tasks_per_node or 1

    def script(self, python: str, arguments: list[str], run_folder: Path, binds: list[Path]) -> str:
        """The batch script. Only the `setup` lines are shell code; all else is quoted."""
        if "\\" in str(run_folder):
            raise ProSparError(
                f"SLURM cannot log to {run_folder}, which has a backslash. Choose another run folder."
            )
        directives = {
            "--job-name": self.job_name,
            "--partition": self.partition,
            "--account": self.account,
            "--nodes": self.nodes,
            "--ntasks-per-node": self.ranks_per_node,
            "--gpus-per-node": self.gpus_per_node or None,
            "--cpus-per-task": self.cpus_per_task,
            "--mem": self.mem,
            "--time": self.time,
            "--signal": f"USR1@{self.warning_seconds}",
            "--open-mode": "append",
            "--output": f"{str(run_folder).replace('%', '%%')}/slurm-%j.out",
        }
        options = [f"{name}={value}" for name, value in directives.items() if value is not None]
        command = [python, "-m", "prospar_lightning", *arguments]
        if self.image:
            if any(mark in str(path) for path in binds for mark in ",:"):
                raise ProSparError(
                    "Apptainer cannot bind a folder with a comma or colon in its name. Rename it."
                )
            mounts = [word for path in binds for word in ("--bind", str(path))]
            command = [
                "apptainer",
                "exec",
                *["--nv"] * bool(self.gpus_per_node),
                *mounts,
                self.image,
                "prospar",
                *arguments,
            ]
        mark = shlex.quote(str(run_folder / REQUEUE_MARK))
        lines = [
            "#!/bin/bash",
            *map(_directive, [*options, "--requeue", *self.sbatch_options]),
            "",
            "set -e",
            f"cd {shlex.quote(str(Path.cwd()))}",
            *self.setup,
            f"export OMP_NUM_THREADS={self.cpus_per_task}",
            "trap : TERM USR1  # stay while the ranks save",
            "status=0",
            f"srun --kill-on-bad-exit=1 --cpus-per-task={self.cpus_per_task} {shlex.join(command)} || "
            "status=$?",
            "# Ranks that cannot call scontrol themselves, as in a container, leave this file.",
            f'if [ -e {mark} ]; then rm {mark}; scontrol requeue "$SLURM_JOB_ID"; fi',
            'exit "$status"',
        ]
        return "\n".join(lines) + "\n"


def _directive(option: str) -> str:
    if not option.isprintable() or "\\" in option:
        raise ProSparError(
            f"{option!r} has a line break, backslash or control character, which SLURM cannot take. "
            "Remove it."
        )
    name, equals, value = option.partition("=")
    return f"#SBATCH {name}{equals}{shlex.quote(value) if equals else ''}"


def _seconds(limit: str) -> int:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", limit)
    if match is None:
        raise ProSparError(f"--time is {limit!r}; give minutes, hours:minutes:seconds or days-hours.")
    days, first, second, third = (int(part or 0) for part in match.groups())
    if match[1] is None and match[4] is None:
        return 60 * first + second
    return 86_400 * days + 3600 * first + 60 * second + third


def submit(script: Path) -> str:
    """Queue a script and return the job's id."""
    answer = subprocess.run(["sbatch", "--parsable", str(script)], capture_output=True, text=True)
    if answer.returncode:
        raise ProSparError(
            f"sbatch refused the job ({' '.join(answer.stderr.split())}). --dry_run shows the script."
        )
    return answer.stdout.strip().partition(";")[0]


def allocation() -> tuple[int, int] | None:
    """(nodes, ranks per node) if srun started this process."""
    if "SLURM_STEP_ID" not in os.environ and "SLURM_NTASKS" not in os.environ:
        return None
    if "TORCHELASTIC_RUN_ID" in os.environ or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return None
    nodes, tasks = int(os.environ.get("SLURM_NNODES", 1)), int(os.environ.get("SLURM_NTASKS", 1))
    if tasks > 1 and "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise ProSparError(
            f"SLURM has {tasks} tasks on {nodes} node(s). Ask for them with --ntasks-per-node, not --ntasks."
        )
    if tasks > 1 and "SLURM_STEP_ID" not in os.environ and "SLURM_TASK_PID" in os.environ:
        raise ProSparError(
            f"SLURM has {tasks} tasks, but only this one was started. Put srun before the command."
        )
    return nodes, max(1, tasks // nodes)


def requeue_after(received: int, run_folder: Path) -> bool:
    """Requeue this job if it was stopped by its time limit or by pre-emption, but not by scancel."""
    job = os.environ.get("SLURM_JOB_ID")
    if job is None or received not in (TIME_LIMIT, signal.SIGTERM):
        return False
    if shutil.which("scontrol") is None:
        if received == TIME_LIMIT:
            write_text(run_folder / REQUEUE_MARK, "")
        return received == TIME_LIMIT
    if received != TIME_LIMIT:
        state = subprocess.run(["scontrol", "show", "job", job], capture_output=True, text=True).stdout
        if not re.search(r"\bPreemptTime=\d", state):
            return False
    answer = subprocess.run(["scontrol", "requeue", job], capture_output=True, text=True)
    if answer.returncode:
        raise ProSparError(
            f"The run is saved, but SLURM did not requeue it: {answer.stderr.strip()}. Submit it again "
            "with --resume."
        )
    return True
