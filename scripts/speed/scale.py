"""Time and peak memory as rows and experts grow tenfold: python -m scripts.speed.scale FOLDER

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


def measure(label: str, command: str, folder: Path) -> None:
    started = time.perf_counter()
    arguments = [sys.executable, "-m", "prospar_lightning", *command.split()]
    with tempfile.TemporaryFile("w+") as output:
        _, status, usage = os.wait4(
            subprocess.Popen(arguments, cwd=folder, stdout=output, stderr=output).pid, 0
        )
        output.seek(0)
        if status:
            raise SystemExit(output.read())
        score = next((" ".join(line.split()) for line in output if line.startswith("  rmse")), "")
    wall, cpu = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
    print(f"{label:<28}{wall:6.0f} s {cpu:6.0f} CPU s {usage.ru_maxrss / 1024:6.0f} MB  {score}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=float, nargs="*", default=[1e7, 1e8])
    parser.add_argument("--experts", type=int, nargs="*", default=[1000, 10_000])
    options = parser.parse_args()
    fit = "fit --data.train shards --trainer.default_root_dir run --data.batch_size 16384"
    for rows in map(int, options.rows):
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            folder = Path(name)
            measure(
                f"generate {rows:.0e}",
                f"generate michalewicz --dim 3 --rows {rows} --output rows.parquet",
                folder,
            )
            measure(f"shard {rows:.0e}", "shard rows.parquet --output shards", folder)
            # A small model, so that any memory that grows with the rows stands out.
            small = (
                "--model.recipe axes --model.num_experts 32 --model.num_inducing 16 --model.active_experts 4"
            )
            measure(f"fit {rows:.0e}, one pass", f"{fit} {small} --trainer.max_epochs 1", folder)
            shutil.rmtree(folder / "shards")
            measure(
                f"predict {rows:.0e}",
                "predict --ckpt_path run/model.ckpt --data.predict rows.parquet --output out.parquet",
                folder,
            )
    for experts in options.experts:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            folder = Path(name)
            measure(
                "generate 1e+06",
                "generate michalewicz --dim 5 --rows 1000000 --output shards.parquet",
                folder,
            )
            sizes = f"--model.recipe axes --model.num_experts {experts} --trainer.max_steps 200"
            measure(
                f"fit J = {experts:,}, 200 steps",
                f"{fit.replace('shards', 'shards.parquet')} {sizes}",
                folder,
            )


if __name__ == "__main__":
    main()
