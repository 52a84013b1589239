"""Compare this checkout's speed with another's, on an idle machine: python -m scripts.speed.against FOLDER"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from scripts.speed.timing import TURN_ENDS

HERE = Path(__file__).resolve().parent
# The measurements. "start" is made by `time_start_up`, and the others by probe.py.
PROBES = ["reference", "fit", "million", "prediction", "start"]


def python(checkout: Path, folder: Path, *arguments: object, **settings: str) -> str:
    """Run Python in `folder`, with the package of `checkout`, and return what it prints.

    `settings` are further environment variables. If the process fails, this script exits with its errors.
    """
    environment = os.environ | {"PYTHONPATH": str(checkout)} | settings
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def time_start_up(checkout: Path, folder: Path) -> dict[str, float]:
    """Return the seconds that a first small fit and `fit --help` take, starting without Numba's cache."""

    def timed(command: str) -> float:
        started = time.perf_counter()
        arguments = ["-m", "prospar_lightning", *command.split()]
        python(checkout, folder, *arguments, NUMBA_CACHE_DIR=str(folder / "empty"))
        return time.perf_counter() - started

    timed("generate gfunction --dim 4 --rows 133 --output small.csv")
    return {
        "first fit of 133 rows (s)": timed("fit --data.train small.csv"),
        "fit --help (s)": timed("fit --help"),
    }


def in_turns(checkouts: list[Path], probe: str, folders: list[Path]) -> list[dict[str, float]]:
    """Run one measurement of probe.py with each checkout, and return the results of each.

    A shared machine's speed drifts from second to second, so the processes run alternately, in short turns. A
    process prints `TURN_ENDS` when it pauses, and goes on when it reads a line (see `timing.give_way`).
    """
    settings = {"OMP_NUM_THREADS": "1" if probe == "million" else "2", "TAKING_TURNS": "1"}
    running = {
        checkout: subprocess.Popen(
            [sys.executable, HERE / "probe.py", probe],
            cwd=folder,
            env=os.environ | settings | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout, folder in zip(checkouts, folders, strict=True)
    }

    def last_line(process: subprocess.Popen) -> str:
        """Read the process's output until it pauses or ends, and return the last line."""
        line = ""
        for line in map(str.strip, process.stdout):
            if line == TURN_ENDS:
                break
        return line

    last_lines = {checkout: last_line(process) for checkout, process in running.items()}
    while TURN_ENDS in last_lines.values():
        waiting = [checkout for checkout, line in last_lines.items() if line == TURN_ENDS]
        for checkout in waiting:
            print(file=running[checkout].stdin, flush=True)
            last_lines[checkout] = last_line(running[checkout])
    if any(process.wait() for process in running.values()):
        raise SystemExit(f"The measurement {probe!r} failed. Its error is printed above.")
    return list(map(json.loads, last_lines.values()))


def measure(checkouts: list[Path], probe: str) -> list[dict[str, float]]:
    """Return the results of the measurement `probe` for two checkouts, each run in a temporary folder."""
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as two:
        folders = [Path(one), Path(two)]
        if probe == "start":
            return list(map(time_start_up, checkouts, folders))
        return in_turns(checkouts, probe, folders)


def main() -> None:
    """Print a Markdown table of both checkouts' results. Each ratio is the other's over this one's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--probes", nargs="+", choices=PROBES, default=PROBES)
    options = parser.parse_args()
    print("| what | the other | this | ratio |\n|---|--:|--:|--:|")
    for probe in options.probes:
        other, this = measure([options.other.resolve(), HERE.parents[1]], probe)
        for name in this:
            print(
                f"| {name} | {other[name]:,.4g} | {this[name]:,.4g} | {other[name] / this[name]:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
