"""This checkout against another, on an idle machine: python -m scripts.speed.against FOLDER"""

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
PROBES = ["reference", "fit", "million", "prediction", "start"]


def python(checkout: Path, folder: Path, *arguments: object, **settings: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(checkout)} | settings
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


def start(checkout: Path, folder: Path) -> dict[str, float]:
    def timed(command: str) -> float:
        started = time.perf_counter()
        python(
            checkout,
            folder,
            "-m",
            "prospar_lightning",
            *command.split(),
            NUMBA_CACHE_DIR=str(folder / "empty"),
        )
        return time.perf_counter() - started

    timed("generate gfunction --dim 4 --rows 133 --output small.csv")
    return {
        "first fit of 133 rows (s)": timed("fit --data.train small.csv"),
        "fit --help (s)": timed("fit --help"),
    }


def in_turns(checkouts: list[Path], probe: str, folders: list[Path]) -> list[dict[str, float]]:
    """A shared machine's speed drifts from second to second, so the two run alternately, in short turns."""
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
        line = ""
        for line in map(str.strip, process.stdout):
            if line == TURN_ENDS:
                break
        return line

    said = {checkout: last_line(process) for checkout, process in running.items()}
    while waiting := [checkout for checkout, line in said.items() if line == TURN_ENDS]:
        for checkout in waiting:
            print(file=running[checkout].stdin, flush=True)
            said[checkout] = last_line(running[checkout])
    if any(process.wait() for process in running.values()):
        raise SystemExit(f"The probe {probe!r} failed.")
    return list(map(json.loads, said.values()))


def measure(checkouts: list[Path], probe: str) -> list[dict[str, float]]:
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as two:
        folders = [Path(one), Path(two)]
        return (
            list(map(start, checkouts, folders)) if probe == "start" else in_turns(checkouts, probe, folders)
        )


def main() -> None:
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
