"""Compare ProSpar with other methods on many data sets: python -m scripts.compare.run --data FOLDER

A trial is one method on one data set with one seed. Results are appended to a JSON-lines file, and a trial
that has already succeeded is not run again.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from scripts.compare.trial import METHODS

RESULTS = Path("docs/results/comparison.jsonl")
# The paper's two test functions, each with three numbers of inputs.
FUNCTION_SETS = [f"{name}{dim}" for name in ("michalewicz", "gfunction") for dim in (3, 5, 10)]
# The environment variables that limit a process's numerical libraries to one thread.
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)


def read_results(path: Path) -> list[dict[str, Any]]:
    """Return the records in a JSON-lines file, or an empty list if the file does not exist."""
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def run_and_record(method: str, name: str, seed: int, options: argparse.Namespace) -> None:
    """Run a method on the data set `name`, in a process of its own, and append the result to the file.

    Nothing is run if the file already has the scores. A failure is recorded under the key "not_run".
    """
    record: dict[str, Any] = {"method": method, "set": name, "seed": seed}
    if any(record.items() <= done.items() and "rmse" in done for done in read_results(options.results)):
        return
    command = [sys.executable, "-m", "scripts.compare.trial", method, name, str(seed)]
    if options.data:
        command.append(str(options.data))
    trial = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    if trial.returncode == 0:
        record |= {
            key: value if isinstance(value, str) else float(f"{value:.5g}")
            for key, value in json.loads(trial.stdout.splitlines()[-1]).items()
        }
    else:
        errors = trial.stderr.strip().splitlines()
        record["not_run"] = errors[-1] if errors else f"exit code {trial.returncode}"
    with options.results.open("a") as file:
        print(json.dumps(record), file=file)
    print(record, flush=True)


def main() -> None:
    """Run every combination of the chosen seeds, methods and data sets."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="a folder of NAME/train and NAME/test, as .csv.gz or .parquet"
    )
    runnable = [name for name, method in METHODS.items() if method.fit]
    parser.add_argument("--methods", nargs="+", choices=runnable, default=runnable)
    parser.add_argument("--sets", nargs="+", help="default: the paper's functions, and all that --data holds")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument(
        "--jobs", type=int, default=1, help="how many trials to run at a time, on a thread each"
    )
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    tables = sorted(path.parent.name for path in options.data.glob("*/train.*")) if options.data else []
    options.results.parent.mkdir(parents=True, exist_ok=True)
    trials = itertools.product(options.seeds, options.methods, options.sets or FUNCTION_SETS + tables)

    def run(trial: tuple[int, str, str]) -> None:
        seed, method, name = trial
        run_and_record(method, name, seed, options)

    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(run, trials))


if __name__ == "__main__":
    main()
