"""Measure time and peak memory as the rows and experts grow tenfold: python -m scripts.speed.scale FOLDER

10⁸ rows need about 13 GB of free disk in FOLDER.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# The part of the `prospar` command that all fits share, apart from their training data.
FIT_OPTIONS = "--trainer.default_root_dir run --data.batch_size 16384"


def measure(label: str, command: str, folder: Path) -> None:
    """Run a `prospar` command in `folder`, and print its time, its peak memory and any RMSE it reports."""
    started = time.perf_counter()
    arguments = [sys.executable, "-m", "prospar_lightning", *command.split()]
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(arguments, cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        output.seek(0)
        if status:
            raise SystemExit(output.read())
        score = next((" ".join(line.split()) for line in output if line.startswith("  rmse")), "")
    wall = time.perf_counter() - started
    cpu = usage.ru_utime + usage.ru_stime
    print(f"{label:<28}{wall:6.0f} s {cpu:6.0f} CPU s {usage.ru_maxrss / 1024:6.0f} MB  {score}", flush=True)


def measure_rows(rows: int, folder: Path) -> None:
    """Measure the commands that generate, shard, fit and predict a table of `rows` rows."""
    generate = f"generate michalewicz --dim 3 --rows {rows} --output rows.parquet"
    measure(f"generate {rows:.0e}", generate, folder)
    measure(f"shard {rows:.0e}", "shard rows.parquet --output shards", folder)
    # The model is small, so that any memory that grows with the rows stands out.
    small = "--model.recipe axes --model.num_experts 32 --model.num_inducing 16 --model.active_experts 4"
    fit = f"fit --data.train shards {FIT_OPTIONS} {small} --trainer.max_epochs 1"
    measure(f"fit {rows:.0e}, one pass", fit, folder)
    shutil.rmtree(folder / "shards")
    predict = "predict --ckpt_path run/model.ckpt --data.predict rows.parquet --output out.parquet"
    measure(f"predict {rows:.0e}", predict, folder)


def measure_experts(experts: int, folder: Path) -> None:
    """Measure 200 training steps of a model with this many experts, on a table of 10⁶ rows."""
    measure("generate 1e+06", "generate michalewicz --dim 5 --rows 1000000 --output shards.parquet", folder)
    sizes = f"--model.recipe axes --model.num_experts {experts} --trainer.max_steps 200"
    fit = f"fit --data.train shards.parquet {FIT_OPTIONS} {sizes}"
    measure(f"fit J = {experts:,}, 200 steps", fit, folder)


def main() -> None:
    """Measure each number of rows and each number of experts, in a temporary folder of its own."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=float, nargs="*", default=[1e7, 1e8])
    parser.add_argument("--experts", type=int, nargs="*", default=[1000, 10_000])
    options = parser.parse_args()
    for rows in map(int, options.rows):
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            measure_rows(rows, Path(name))
    for experts in options.experts:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            measure_experts(experts, Path(name))


if __name__ == "__main__":
    main()
