"""This checkout against another, on an idle machine: python -m scripts.speed.against FOLDER"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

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


def measure(checkout: Path, probe: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        if probe == "start":
            return start(checkout, Path(folder))
        threads = "1" if probe == "million" else "2"
        return json.loads(
            python(checkout, Path(folder), HERE / "probe.py", probe, OMP_NUM_THREADS=threads).splitlines()[-1]
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--probes", nargs="+", choices=PROBES, default=PROBES)
    parser.add_argument(
        "--rounds", type=int, default=2, help="the two take turns, and the best of each counts"
    )
    options = parser.parse_args()
    print("| what | the other | this | ratio |\n|---|--:|--:|--:|")
    for probe in options.probes:
        checkouts = options.other.resolve(), HERE.parents[1]
        rounds = [[measure(checkout, probe) for checkout in checkouts] for _ in range(options.rounds)]
        for name in rounds[0][0]:
            other, this = (min(found[name] for found in side) for side in zip(*rounds, strict=True))
            print(f"| {name} | {other:,.4g} | {this:,.4g} | {other / this:.2f} |", flush=True)


if __name__ == "__main__":
    main()
