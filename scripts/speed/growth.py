"""Measure the default fit of a synthetic rough field as its rows grow: python -m scripts.speed.growth FOLDER

10⁸ rows need about 10 GB of free disk in FOLDER. The memory in use is read from Linux's /proc.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from prospar_lightning import load
from prospar_lightning.data.shards.writer import write_shards
from prospar_lightning.io.columns import Columns
from scripts.compare.trial import scores

# The number of rows that are generated at a time.
BLOCK_ROWS = 2**15
# The number of cosines whose sum is the field.
COSINES = 32


def field(seed: int) -> np.ndarray:
    """Return random rows (BLOCK_ROWS, 3) of the field: east and north in the unit square, and the height.

    The height is a sum of cosines with every wavelength from the whole square down to 10⁻⁴ of it. Its
    amplitude grows toward the north.
    """
    frequency = np.geomspace(3, 60_000, COSINES)
    angle = 2.4 * np.arange(COSINES)
    x = np.random.default_rng(seed).random((BLOCK_ROWS, 2))
    cosines = torch.from_numpy(x @ (frequency * [np.cos(angle), np.sin(angle)]) + angle).cos_().numpy()
    return np.column_stack([x, (0.1 + x[:, 1]) * (cosines @ frequency**-0.7)])


def fit(folder: Path) -> str:
    """Run `prospar fit` on the shards in `folder`, and return its time and peak memory as text."""
    command = "-m prospar_lightning fit --data.train shards --trainer.default_root_dir run"
    started = time.perf_counter()
    peak = 0
    process = subprocess.Popen([sys.executable, *command.split()], cwd=folder)
    while process.poll() is None:
        # Mapped files are left out: the system takes their pages back when it needs them.
        found = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
        if found:
            peak = max(peak, int(found[1]))
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit("The fit failed. Its error is printed above.")
    return f"fit {time.perf_counter() - started:.0f} s, {peak / 1024:.0f} MB"


def main() -> None:
    """Print the cost of the fit, the model's size and its test scores, for each number of rows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=float, nargs="+", default=[1e6, 1e7, 1e8])
    options = parser.parse_args()
    test = field(0)
    for rows in options.rows:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            folder = Path(name)
            blocks = map(field, range(1, 2 + int(rows) // BLOCK_ROWS))
            write_shards([blocks], Columns(["east", "north"], "height"), folder / "shards")
            cost = fit(folder)
            path = folder / "run/model.ckpt"
            started = time.perf_counter()
            model = load(path)
            model.predict(test[0, :2], return_std=True)
            opening = time.perf_counter() - started
            found = scores(test[:, 2], *model.predict(test[:, :2], return_std=True))
            print(
                f"{rows:.0e} rows: {cost}, model {path.stat().st_size / 2**20:,.0f} MB,",
                f"opening it and predicting a row {opening:.2f} s,",
                *(f"{key} {value:.3g}" for key, value in found.items()),
                flush=True,
            )


if __name__ == "__main__":
    main()
