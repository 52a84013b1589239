"""Write a SLURM batch script, queue it, and requeue a job that was interrupted.

`prospar submit` uses `SlurmJob` and `submit`. `prospar fit` calls `requeue_after` when a signal has stopped
it.
"""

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

# The batch script. This file and the next two are in the run folder.
SCRIPT = "job.sbatch"
# This file holds any arguments with passwords, and only its owner may read it.
SECRETS = "secrets.sh"
# If this file exists when the ranks have ended, the batch script requeues the job.
REQUEUE_MARK = "requeue"
# This environment variable tells the ranks how long before the time limit SLURM sends its warning.
WARNING_VARIABLE = "PROSPAR_WARNING_SECONDS"
# A request for more GPUs on one node than this is taken to be a mistake.
MAX_GPUS_PER_NODE = 64
# The batch script depends on these options of sbatch, so `sbatch_options` may not set them.
_RESERVED_OPTIONS = {
    "nodes",
    "ntasks",
    "ntasks-per-node",
    "gpus",
    "gpus-per-task",
    "gpus-per-node",
    "gpus-per-socket",
    "ntasks-per-gpu",
    "tres-per-task",
    "signal",
    "no-requeue",
    "job-name",
    "time",
    "array",
    "wrap",
}


@dataclass(frozen=True)
class SlurmJob:
    """The resources to request from SLURM, and how to start the job.

    Args:
        nodes: Number of nodes.
        gpus_per_node: GPUs on each node, one rank each: a count, or a type and count such as a100:4.
            0 trains on CPUs.
        tasks_per_node: Ranks on each node, when training on CPUs.
        cpus_per_task: Cores for each rank.
        mem: Memory per node, such as 64G.
        time: The time limit, such as 4:00:00. The job saves and requeues shortly before it.
        warning_seconds: How long before the limit the job saves.
        partition: The SLURM partition.
        account: The account to charge.
        job_name: The job's name.
        setup: Shell lines to run first, such as ["module load cuda"].
        sbatch_options: More sbatch options, such as ["--qos=long"]. If a cluster wants GPUs asked for
            as --gres=gpu:4, give that here in place of gpus_per_node.
        image: An Apptainer image to run in.
    """

    nodes: int = 1
    gpus_per_node: str | int = 0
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
        """Refuse options that are malformed, that contradict each other, or that leave no time to train."""
        for name in ("nodes", "tasks_per_node", "cpus_per_task", "warning_seconds"):
            require_at_least(f"--{name}", getattr(self, name), 1)
        if self._gpus_by_option() and self._gpus_by_gres():
            raise ProSparError("GPUs are asked for twice, by --gpus_per_node and by --gres. Keep one.")
        if self.gpus and self.tasks_per_node not in (None, self.gpus):
            raise ProSparError(
                f"--tasks_per_node is {self.tasks_per_node} but there are {self.gpus} GPUs on each node, "
                "and each GPU gets one task. Leave out --tasks_per_node."
            )
        # SLURM may send its warning signal up to a minute early.
        if _time_limit_seconds(self.time) <= self.warning_seconds + 60:
            raise ProSparError(
                f"--time {self.time} leaves no time to train before the warning {self.warning_seconds} s "
                "from the end. Raise it, or lower --warning_seconds."
            )
        if self.mem is not None and not re.fullmatch(r"(?i)\d+[KMGT]?B?", self.mem):
            raise ProSparError(f"--mem is {self.mem!r}; give a size such as 64G.")
        for option in self.sbatch_options:
            match = re.fullmatch(r"--([a-z][a-z-]*)(=.*)?", option)
            # sbatch accepts an abbreviated name, so a prefix of a reserved option is refused too.
            if match is None or any(name.startswith(match[1]) for name in _RESERVED_OPTIONS):
                raise ProSparError(
                    f"--sbatch_options cannot hold {option!r}. Write --name=value, and set nodes, tasks, "
                    "GPUs, time and name with submit's own options."
                )

    @property
    def ranks_per_node(self) -> int:
        """Return the number of processes on each node: one for each GPU, or else `tasks_per_node` or 1."""
        return self.gpus or self.tasks_per_node or 1

    @property
    def gpus(self) -> int:
        """Return the number of GPUs on each node, whether `gpus_per_node` or `--gres` asks for them."""
        return self._gpus_by_option() or self._gpus_by_gres()

    def _gpus_by_option(self) -> int:
        """Return the count in `gpus_per_node`, which is written as 4 or as a100:4."""
        match = re.fullmatch(r"(?:[\w.+-]+:)?(\d+)", str(self.gpus_per_node))
        # The upper limit catches an unquoted 2080:4 in a config, which YAML reads as one number in base 60.
        if match is None or int(match[1]) > MAX_GPUS_PER_NODE:
            raise ProSparError(
                f"--gpus_per_node is {self.gpus_per_node!r}; give a count such as 4, or a type and a count "
                "such as a100:4 (in quotes, in a config)."
            )
        return int(match[1])

    def _gpus_by_gres(self) -> int:
        """Return the number of GPUs that `--gres` in `sbatch_options` asks for on each node.

        As in sbatch, only the last `--gres` counts.
        """
        pairs = [option.partition("=")[::2] for option in self.sbatch_options]
        gres_values = [value for name, value in pairs if name in ("--gre", "--gres")]
        resources = [
            each.removeprefix("gres/").split(":") for value in gres_values[-1:] for each in value.split(",")
        ]
        return sum(int(parts[-1]) if parts[-1].isdigit() else 1 for parts in resources if parts[0] == "gpu")

    def script(
        self,
        python: str,
        arguments: list[str],
        run_folder: Path,
        binds: list[Path],
        has_secrets: bool = False,
    ) -> str:
        """Return the text of a batch script that runs `prospar` with these `arguments` on every rank.

        The interpreter `python` runs the command, unless the job has an Apptainer `image`, in which case the
        folders in `binds` are mounted in the container. SLURM's log goes to `run_folder`. Only the job's
        `setup` lines are taken as shell code, and everything else is quoted. With `has_secrets`, the script
        reads the arguments that hold passwords from a private file in `run_folder`.
        """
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
            "--gpus-per-node": self.gpus_per_node if self._gpus_by_option() else None,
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
            gpu_flags = ["--nv"] if self.gpus else []
            command = ["apptainer", "exec", *gpu_flags, *mounts, self.image, "prospar", *arguments]
        mark = shlex.quote(str(run_folder / REQUEUE_MARK))
        lines = [
            "#!/bin/bash",
            *map(_directive, [*options, "--requeue", *self.sbatch_options]),
            "",
            "set -e",
            f"cd {shlex.quote(str(Path.cwd()))}",
            *self.setup,
            *([f". {shlex.quote(str(run_folder / SECRETS))}"] if has_secrets else []),
            f"export {WARNING_VARIABLE}={self.warning_seconds}",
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
    """Turn `--name=value` or `--name` into an #SBATCH line, with the value quoted."""
    if not option.isprintable() or "\\" in option:
        raise ProSparError(
            f"{option!r} has a line break, backslash or control character, which SLURM cannot take. "
            "Remove it."
        )
    name, equals, value = option.partition("=")
    return f"#SBATCH {name}{equals}{shlex.quote(value) if equals else ''}"


def _time_limit_seconds(limit: str) -> int:
    """Convert a time limit in any of SLURM's forms, such as 90, 4:00:00 or 2-12, to seconds."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", limit)
    if match is None:
        raise ProSparError(f"--time is {limit!r}; give minutes, hours:minutes:seconds or days-hours.")
    days, first, second, third = (int(part or 0) for part in match.groups())
    if match[1] is None and match[4] is None:
        # With neither days nor a third field, SLURM reads the limit as minutes or as minutes:seconds.
        return 60 * first + second
    return 86_400 * days + 3600 * first + 60 * second + third


def submit(script: Path) -> str:
    """Queue a batch script with sbatch, and return the job's id."""
    process = subprocess.run(["sbatch", "--parsable", str(script)], capture_output=True, text=True)
    if process.returncode:
        raise ProSparError(
            f"sbatch refused the job ({' '.join(process.stderr.split())}). --dry_run shows the script."
        )
    return process.stdout.strip().partition(";")[0]


def requeue_after(received: int, run_folder: Path) -> bool:
    """Requeue this job if the signal `received` came from its time limit or pre-emption, but not scancel.

    Returns whether the job will run again. Where `scontrol` is missing, as in a container, only the time
    limit is recognised, and a file is left in `run_folder` that tells the batch script to requeue the job.
    """
    job = os.environ.get("SLURM_JOB_ID")
    if job is None or received not in (TIME_LIMIT, signal.SIGTERM):
        return False
    if shutil.which("scontrol") is None:
        if received == TIME_LIMIT:
            write_text(run_folder / REQUEUE_MARK, "")
        return received == TIME_LIMIT
    if received != TIME_LIMIT:
        # Both pre-emption and scancel send SIGTERM, so only the job's state tells them apart.
        state = subprocess.run(["scontrol", "show", "job", job], capture_output=True, text=True).stdout
        if not re.search(r"\bPreemptTime=\d", state):
            return False
    process = subprocess.run(["scontrol", "requeue", job], capture_output=True, text=True)
    if process.returncode:
        raise ProSparError(
            f"SLURM did not requeue the job: {process.stderr.strip()}. Submit it again with --resume, which "
            "goes on from the last checkpoint, if there is one."
        )
    return True
