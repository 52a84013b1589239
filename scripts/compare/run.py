"""Compare our fits with other methods on many data sets: python -m scripts.compare.run --data FOLDER

A trial is one method on one data set with one seed. Without --methods or --sets, the command runs the trials
behind the README's table. Results are appended to a JSON-lines file, and a trial that is already in that file
is not run again.
"""

import argparse
import hashlib
import itertools
import json
import os
import platform
import subprocess
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from scripts.compare.plan import README_SETS, SEEDS, Trial, readme_trials
from scripts.compare.trial import METHODS

RESULTS = Path("docs/results/comparison.jsonl")
# The environment variables that limit a process's numerical libraries to one thread.
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)


def machine() -> str:
    """Return a short hash that identifies this machine. Times are compared only within one machine."""
    return hashlib.sha256(repr(platform.uname()).encode()).hexdigest()[:8]


def read_results(path: Path) -> list[dict[str, Any]]:
    """Return the records in a JSON-lines file, or an empty list if the file does not exist."""
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def run_and_record(trial: Trial, data: Path | None, results: Path) -> bool:
    """Run a trial in a process of its own, and append its scores to the file `results`.

    Nothing is run if the file already has the trial. `data` is the folder of the real data sets. Returns
    whether the file has the trial afterwards. If it does not, the reason has been printed.
    """
    record: dict[str, Any] = trial._asdict()
    if any(record.items() <= done.items() for done in read_results(results)):
        return True
    command = [sys.executable, "-m", "scripts.compare.trial", *map(str, trial)]
    if data:
        command.append(str(data))
    process = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    # A fit that is stopped by SIGTERM exits with 0, but prints no scores.
    last_line = process.stdout.strip().rpartition("\n")[2]
    if process.returncode or not last_line.startswith("{"):
        errors = process.stderr.strip().splitlines()
        reason = errors[-1] if errors else f"It gave no scores, and its exit code was {process.returncode}."
        print(f"{trial.method} failed on {trial.set} with seed {trial.seed}. {reason}", flush=True)
        return False
    for key, value in json.loads(last_line).items():
        record[key] = float(f"{value:.5g}") if isinstance(value, float) else value
    record["machine"] = machine()
    with results.open("a") as file:
        print(json.dumps(record), file=file)
    print(record, flush=True)
    return True


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `run_trials` reads."""
    parser.add_argument(
        "--data", type=Path, help="a folder of NAME/train and NAME/test, as .csv.gz or .parquet"
    )
    parser.add_argument(
        "--jobs", type=int, default=1, help="how many trials to run at a time, on a thread each"
    )
    parser.add_argument("--results", type=Path, default=RESULTS, help="the JSON-lines file of results")


def run_trials(trials: Iterable[Trial], options: argparse.Namespace) -> None:
    """Run the trials that the file of results lacks, and exit with a message if any of them failed."""
    options.results.parent.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(options.jobs) as pool:
        recorded = list(pool.map(partial(run_and_record, data=options.data, results=options.results), trials))
    if not all(recorded):
        raise SystemExit(
            f"{recorded.count(False)} trials failed, for the reasons above. The rival methods need "
            "pip install '.[benchmark]'. Run the command again to retry only those trials."
        )


def main() -> None:
    """Run the README's trials, or every combination of the chosen methods, data sets and seeds."""
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_options(parser)
    parser.add_argument("--methods", nargs="+", choices=METHODS, help="default: our default fit")
    parser.add_argument("--sets", nargs="+", help="default: the README's")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    options = parser.parse_args()
    if options.methods or options.sets:
        combinations = itertools.product(
            options.methods or ["default"], options.sets or README_SETS, options.seeds
        )
        trials = list(itertools.starmap(Trial, combinations))
    else:
        trials = [trial for trial in readme_trials() if trial.seed in options.seeds]
    run_trials(trials, options)


if __name__ == "__main__":
    main()
