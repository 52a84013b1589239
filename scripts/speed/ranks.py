"""Time whole commands on one rank and on two: python -m scripts.speed.ranks TRAIN [TEST]

Each rank is a CPU process with one thread, so the machine needs two idle cores. The times include start-up.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

# The arguments of Python that start two ranks side by side, as a cluster job does.
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]


class Timing(NamedTuple):
    """The wall time of a command, and the share of it for which a rank used no CPU, on average."""

    seconds: float
    idle_share: float


def cpu_seconds_of_children() -> float:
    """Return the CPU time that this process's finished children and their descendants have used."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def time_command(arguments: list[str], ranks: int) -> Timing:
    """Run `prospar` with these arguments on one or two ranks, and return how long it took."""
    launcher = TORCHRUN if ranks == 2 else []
    command = [sys.executable, *launcher, "-m", "prospar_lightning", *arguments, f"--trainer.devices={ranks}"]
    cpu_before = cpu_seconds_of_children()
    started = time.perf_counter()
    process = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
    seconds = time.perf_counter() - started
    if process.returncode:
        raise SystemExit(f"prospar {arguments[0]} failed on {ranks} rank(s). Its error is printed above.")
    cpu_seconds = cpu_seconds_of_children() - cpu_before
    return Timing(seconds, 1 - cpu_seconds / (ranks * seconds))


def main() -> None:
    """Print the speed-up that a second rank gives to `fit`, and to `test` and `predict` if asked."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", help="a table, or a folder of shards")
    parser.add_argument("test", nargs="?", help="a large table, with which test and predict are timed too")
    options = parser.parse_args()
    timings: dict[str, dict[int, Timing]] = {}
    with tempfile.TemporaryDirectory() as folder:
        model = f"--ckpt_path={folder}/1/model.ckpt"
        for ranks in (1, 2):
            commands = [
                ["fit", f"--data.train={options.train}", f"--trainer.default_root_dir={folder}/{ranks}"]
            ]
            if options.test:
                output = f"--output={folder}/{ranks}.parquet"
                commands.append(["test", model, f"--data.test={options.test}"])
                commands.append(["predict", model, f"--data.predict={options.test}", output])
            for arguments in commands:
                timings.setdefault(arguments[0], {})[ranks] = time_command(arguments, ranks)
    for name, by_ranks in timings.items():
        one = by_ranks[1]
        two = by_ranks[2]
        print(
            f"{name}: {one.seconds:.0f} s on one rank. Two ranks are {one.seconds / two.seconds:.2f} times "
            f"as fast, and are idle for {two.idle_share:.0%} of the time."
        )


if __name__ == "__main__":
    main()
