"""The speed of `nearest` on one thread: python -m scripts.speed.nearest --data FOLDER SET ..."""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import torch
from pykdtree.kdtree import KDTree as PyKDTree
from scipy.spatial import KDTree

from prospar_lightning import Surrogate, load
from prospar_lightning._backends.nearest.backend import krige
from prospar_lightning.cli.main import run
from prospar_lightning.gp.nearest.index import Neighbours, Searcher
from prospar_lightning.gp.nearest.kriging import TERMS
from prospar_lightning.gp.nearest.model import search_metrics
from scripts.compare.massive import NeighbourKriging
from scripts.compare.problems import load_problem
from scripts.speed.timing import Stopwatch, seconds

MATRIX_SIDE = 1024
# In float64, the polynomials of log1p and expm1 with their reductions take about this many.
POWER_FLOPS = 50


def fit(table: Path, name: str, *options: str) -> tuple[Surrogate, float]:
    """The model, and the rows it trained on in a second, with loader, validation and checkpoints."""
    folder = table.with_name(name)
    stopwatch = "--trainer.callbacks+=scripts.speed.timing.Stopwatch"
    run(["fit", f"--data.train={table}", f"--trainer.default_root_dir={folder}", stopwatch, *options])
    return load(folder / "model.ckpt"), Stopwatch.batch_rows / Stopwatch.per_step


def parts(model: Surrogate, x: np.ndarray, new: np.ndarray) -> None:
    """The search against two libraries, which find as many rows in one metric; and the kriging alone."""
    (posterior,) = model.posterior.blends[0].members.values()
    index, parameters, sizes = posterior.index, posterior.parameters, posterior.query.sizes
    search, metrics = Searcher(index, posterior.query), search_metrics(parameters)
    x, new = (index.standardized(torch.tensor(rows)).numpy() for rows in (x, new))
    scale = np.exp(metrics[1].mean(0))
    trees = {"SciPy": KDTree(x * scale, balanced_tree=False), "pykdtree": PyKDTree(x * scale)}
    found = Neighbours._make(map(torch.from_numpy, search(new, metrics)))
    raw, matrix = parameters.mixed_at(found, sizes), torch.rand(MATRIX_SIDE, MATRIX_SIDE).double()
    problem = found.rows, sizes, parameters.metrics(raw), parameters.variogram(raw)
    jobs = {name: lambda tree=tree: tree.query(new * scale, sum(sizes)) for name, tree in trees.items()}
    jobs |= {"ours": lambda: search(new, metrics), "kriging": lambda: krige(*problem)}
    times = seconds(jobs | {"product": lambda: matrix @ matrix}, 2, 5)
    print("  search, µs a row:", *(f"{name} {1e6 * times[name] / len(new):.1f}" for name in ("ours", *trees)))
    k, peak = sum(sizes) - len(sizes), 2 * MATRIX_SIDE**3 / times["product"]
    flops = TERMS * k * (k + 1) / 2 * (3 * x.shape[1] + POWER_FLOPS) + k**3 / 3 + 4 * k**2
    print(
        f"  kriging alone: {1e6 * times['kriging'] / len(new):.1f} µs a row, "
        f"{flops * len(new) / times['kriging'] / peak:.0%} of a matrix product's {peak / 1e9:.0f} GFLOP/s"
    )


def measure(name: str, data: Path, table: Path) -> None:
    x, y, new, _ = load_problem(name, 0, data)
    np.save(table, np.column_stack([x, y]))
    model, fused = fit(table, "fused", "--model.recipe=nearest")
    _, plain = fit(table, "plain", "--model.recipe=nearest", "--model.fused=false", "--trainer.max_steps=12")
    experts, _ = fit(table, "experts", "--model.recipe=rough", "--trainer.max_steps=12")
    print(f"{name}\n  training: {fused:,.0f} rows a second, {fused / plain:.1f}× plain torch")
    middle, spread = x.mean(0), x.std(0)
    rival = NeighbourKriging((x - middle) / spread, (y - y.mean()) / y.std(), 0, local=True)
    jobs = {
        "ours": lambda: model.predict(new, return_std=True),
        "rival": lambda: rival((new - middle) / spread),
    }
    ours, theirs = seconds(jobs, 1, 3).values()
    print(f"  prediction: {len(new) / ours:,.0f} rows a second, {theirs / ours:.1f}× nearest-row kriging")
    jobs = {
        "ours": lambda: model.predict(new[0], return_std=True),
        "experts": lambda: experts.predict(new[0], return_std=True),
    }
    ours, theirs = seconds(jobs, 200).values()
    print(f"  one row: {1e6 * ours:.0f} µs, {ours / theirs:.1f}× the time of `rough`")
    parts(model, x, new)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("sets", nargs="+")
    options = parser.parse_args()
    if torch.get_num_threads() > 1:
        raise SystemExit("Set OMP_NUM_THREADS=1, since SciPy searches on one thread.")
    logging.disable(logging.INFO)
    for name in options.sets:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, options.data, Path(folder) / "rows.npy")


if __name__ == "__main__":
    main()
