"""A default fit of a made-up rough field, as its rows grow: python -m scripts.speed.growth FOLDER

10⁸ rows need about 10 GB of free disk in FOLDER. It reads the memory from Linux's /proc.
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

BLOCK_ROWS, WAVES = 2**15, 32


def field(seed: int) -> np.ndarray:
    """A block of rows. Waves of every length from the whole square to 10⁻⁴ of it, rougher to the north."""
    frequency, angle = np.geomspace(3, 60_000, WAVES), 2.4 * np.arange(WAVES)
    x = np.random.default_rng(seed).random((BLOCK_ROWS, 2))
    waves = torch.from_numpy(x @ (frequency * [np.cos(angle), np.sin(angle)]) + angle).cos_().numpy()
    return np.column_stack([x, (0.1 + x[:, 1]) * (waves @ frequency**-0.7)])


def fit(folder: Path) -> str:
    command = "-m prospar_lightning fit --data.train shards --trainer.default_root_dir run"
    started, peak = time.perf_counter(), 0
    process = subprocess.Popen([sys.executable, *command.split()], cwd=folder)
    while process.poll() is None:
        # Mapped files are left out: the system takes their pages back when it needs them.
        if found := re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            peak = max(peak, int(found[1]))
        time.sleep(0.02)
    if process.returncode:
        raise SystemExit("The fit failed.")
    return f"fit {time.perf_counter() - started:.0f} s, {peak / 1024:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=float, nargs="+", default=[1e6, 1e7, 1e8])
    options, test = parser.parse_args(), field(0)
    for rows in options.rows:
        with tempfile.TemporaryDirectory(dir=options.folder) as name:
            folder, blocks = Path(name), map(field, range(1, 2 + int(rows) // BLOCK_ROWS))
            write_shards([blocks], Columns(["east", "north"], "height"), folder / "shards")
            cost, path = fit(folder), folder / "run/model.ckpt"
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
