"""Compare methods on data sets: python -m scripts.compare.run --data FOLDER

Results are appended to a JSON-lines file, and a trial that is already there is not run again.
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
FUNCTION_SETS = [f"{name}{dim}" for name in ("michalewicz", "gfunction") for dim in (3, 5, 10)]
ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)


def read_results(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def run_and_record(method: str, name: str, seed: int, options: argparse.Namespace) -> None:
    record: dict[str, Any] = {"method": method, "set": name, "seed": seed}
    if any(record.items() <= done.items() and "rmse" in done for done in read_results(options.results)):
        return
    command = [sys.executable, "-m", "scripts.compare.trial", method, name, str(seed)]
    command += [str(options.data)] if options.data else []
    trial = subprocess.run(command, env=os.environ | ONE_THREAD, capture_output=True, text=True)
    if trial.returncode == 0:
        record |= {
            key: value if isinstance(value, str) else float(f"{value:.5g}")
            for key, value in json.loads(trial.stdout.splitlines()[-1]).items()
        }
    else:
        record["not_run"] = (trial.stderr.strip().splitlines() or [f"exit code {trial.returncode}"])[-1]
    with options.results.open("a") as file:
        print(json.dumps(record), file=file)
    print(record, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, help="a folder of NAME/train and NAME/test, as .csv.gz or .parquet"
    )
    runnable = [name for name, method in METHODS.items() if method.fit]
    parser.add_argument("--methods", nargs="+", choices=runnable, default=runnable)
    parser.add_argument("--sets", nargs="+", help="default: the paper's functions, and all that --data holds")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--jobs", type=int, default=1, help="trials at a time, one thread each")
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    tables = sorted(path.parent.name for path in options.data.glob("*/train.*")) if options.data else []
    options.results.parent.mkdir(parents=True, exist_ok=True)
    trials = itertools.product(options.seeds, options.methods, options.sets or FUNCTION_SETS + tables)
    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(lambda trial: run_and_record(trial[1], trial[2], trial[0], options), trials))


if __name__ == "__main__":
    main()
