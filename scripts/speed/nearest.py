"""Time the `nearest` model on one thread: python -m scripts.speed.nearest --data FOLDER SET ..."""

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

# The side of the square matrices whose product measures the machine's peak rate of FLOPs.
MATRIX_SIDE = 1024
# About how many FLOPs a power in the variogram takes in float64. It is computed by polynomials for log1p and
# expm1, after their arguments have been reduced.
POWER_FLOPS = 50


def fit(table: Path, name: str, *options: str) -> tuple[Surrogate, float]:
    """Run `prospar fit` on the table, and return the model and the rows that it trained on per second.

    The time includes the loader, validation and checkpoints. The run's folder, `name`, lies beside the table.
    """
    folder = table.with_name(name)
    stopwatch = "--trainer.callbacks+=scripts.speed.timing.Stopwatch"
    run(["fit", f"--data.train={table}", f"--trainer.default_root_dir={folder}", stopwatch, *options])
    return load(folder / "model.ckpt"), Stopwatch.batch_rows / Stopwatch.per_step


def time_search_and_kriging(model: Surrogate, x: np.ndarray, queries: np.ndarray) -> None:
    """Print the separate times of the neighbour search and of the kriging, at the query points (q, d).

    The search is compared with two k-d tree libraries. They find as many neighbours among the training inputs
    x (n, d), but in one fixed metric. The kriging is compared with the rate of a matrix product.
    """
    (posterior,) = model.posterior.blends[0].members.values()
    index = posterior.index
    parameters = posterior.parameters
    sizes = posterior.query.sizes
    search = Searcher(index, posterior.query)
    metrics = search_metrics(parameters)
    x = index.standardized(torch.tensor(x)).numpy()
    queries = index.standardized(torch.tensor(queries)).numpy()
    scale = np.exp(metrics[1].mean(0))
    trees = {"SciPy": KDTree(x * scale, balanced_tree=False), "pykdtree": PyKDTree(x * scale)}
    found = Neighbours._make(map(torch.from_numpy, search(queries, metrics)))
    raw = parameters.mixed_at(found, sizes)
    matrix = torch.rand(MATRIX_SIDE, MATRIX_SIDE).double()
    problem = found.rows, sizes, parameters.metrics(raw), parameters.variogram(raw)

    jobs = {name: lambda tree=tree: tree.query(queries * scale, sum(sizes)) for name, tree in trees.items()}
    jobs |= {"ours": lambda: search(queries, metrics), "kriging": lambda: krige(*problem)}
    times = seconds(jobs | {"product": lambda: matrix @ matrix}, 2, 5)
    count = len(queries)
    print("  search, µs a row:", *(f"{name} {1e6 * times[name] / count:.1f}" for name in ("ours", *trees)))

    # The last neighbour of each level only marks the edge of the neighbourhood, and is not kriged from.
    k = sum(sizes) - len(sizes)
    peak = 2 * MATRIX_SIDE**3 / times["product"]
    flops = TERMS * k * (k + 1) / 2 * (3 * x.shape[1] + POWER_FLOPS) + k**3 / 3 + 4 * k**2
    print(
        f"  kriging alone: {1e6 * times['kriging'] / count:.1f} µs a row, "
        f"{flops * count / times['kriging'] / peak:.0%} of a matrix product's {peak / 1e9:.0f} GFLOP/s"
    )


def measure(name: str, data: Path, table: Path) -> None:
    """Print the speed of training and prediction on the named data set, which is first saved to `table`."""
    x, y, new, _ = load_problem(name, 0, data)
    np.save(table, np.column_stack([x, y]))
    model, fused = fit(table, "fused", "--model.recipe=nearest")
    _, plain = fit(table, "plain", "--model.recipe=nearest", "--model.fused=false", "--trainer.max_steps=12")
    experts, _ = fit(table, "experts", "--model.recipe=rough", "--trainer.max_steps=12")
    print(f"{name}\n  training: {fused:,.0f} rows a second, {fused / plain:.1f}× plain torch")
    middle = x.mean(0)
    spread = x.std(0)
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
    time_search_and_kriging(model, x, new)


def main() -> None:
    """Measure each data set that the command line names."""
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
