"""Check the joint uncertainty against kriging with the true kernel: python -m scripts.compare.joint

Matérn fields of variance 1 and length-scale 0.1 are drawn on the unit square, and observed at random points.
The model is judged on differences between close points, on averages over blocks, and on its sample paths.
"""

import argparse
import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import KDTree
from sklearn.gaussian_process.kernels import Matern

from prospar_lightning import ProSparRegressor, Surrogate

# The length-scale of the fields' Matérn kernel.
LENGTHSCALE = 0.1
# For each kind of field, its smoothness ν and the standard deviation of its noise.
KINDS = {"rough": (0.5, 0.1), "smooth": (1.5, 0.3)}
# The number of nodes along each side of the periodic grid on which the fields are drawn.
NODES = 3072
# The distance between neighbouring nodes.
STEP = 0.0005
# The distance between the two points of a difference.
DIFFERENCE = 0.002
# The distance at which the variogram of the sample paths is measured.
LAG = 0.001
# The side of the square blocks over which the field is averaged.
BLOCK_SIDE = 0.1
# A block's average is taken over a grid with this number of points along each side.
BLOCK_POINTS = 10
# The reference kriges from this many of the nearest rows, for a difference and for a block.
NEIGHBOURS = {"difference": 300, "block": 1500}


class Field:
    """One draw of a field, by circulant embedding (Dietrich and Newsam 1997), and some noisy rows of it."""

    def __init__(self, kind: str, rows: int, seed: int) -> None:
        smoothness, self.noise = KINDS[kind]
        self.kernel = Matern(LENGTHSCALE, nu=smoothness)
        self.rng = np.random.default_rng(seed)
        lags = STEP * np.minimum(np.arange(NODES), NODES - np.arange(NODES))
        correlation = self.kernel(np.hypot(lags[:, None], lags).reshape(-1, 1), [[0.0]]).reshape(NODES, NODES)
        spectrum = np.fft.rfft2(correlation).real.clip(min=0)
        self.grid = np.fft.irfft2(np.fft.rfft2(self.rng.normal(size=(NODES, NODES))) * np.sqrt(spectrum))
        self.x = self.points(rows, 0, 1)
        self.y = self.at(self.x) + self.rng.normal(0, self.noise, rows)
        self.tree = KDTree(self.x)

    def points(self, count: int, low: float, high: float) -> np.ndarray:
        """Return random nodes of the grid, with both coordinates between `low` and `high`."""
        return STEP * self.rng.integers(round(low / STEP), round(high / STEP), (count, 2))

    def at(self, x: np.ndarray) -> np.ndarray:
        """Return the field's true values (n,) at the nodes nearest to x (n, 2)."""
        return self.grid[tuple(np.round(x / STEP).astype(int).T)]

    def kriging_std(self, x: np.ndarray, weights: np.ndarray, neighbours: int) -> float:
        """Return the standard deviation of a weighted sum of the field at x (k, 2), under the true kernel.

        It is found by kriging from the `neighbours` rows that are nearest to the centre of x.
        """
        near = self.x[self.tree.query(x.mean(axis=0), min(neighbours, len(self.x)))[1]]
        factor = cho_factor(self.kernel(near) + self.noise**2 * np.eye(len(near)))
        cross = self.kernel(near, x) @ weights
        return float(np.sqrt(weights @ self.kernel(x) @ weights - cross @ cho_solve(factor, cross)))


class Result(NamedTuple):
    """The coverages of 95% intervals, their widths over the reference's, and a ratio of variograms."""

    difference_coverage: float
    difference_width: float
    block_coverage: float
    block_width: float
    variogram: float


def _judged(
    model: Surrogate, field: Field, sets: np.ndarray, weights: np.ndarray, kind: str
) -> tuple[float, float]:
    """Return the coverage of the model's 95% intervals for weighted sums, and their width over kriging's.

    Each of the `sets` (s, k, 2) of points gives one sum, with the `weights` (k,). `kind` is a key of
    `NEIGHBOURS`.
    """
    mean, std = np.transpose([model.average(x, weights) for x in sets])
    truth = np.array([field.at(x) @ weights for x in sets])
    reference = [field.kriging_std(x, weights, NEIGHBOURS[kind]) for x in sets[:10]]
    return float(np.mean(np.abs(truth - mean) < 1.96 * std)), float(std.mean() / np.mean(reference))


def measured(model: Surrogate, field: Field, sets: int = 200) -> Result:
    """Judge the model on `sets` differences, on a third as many blocks, and on 20 sample paths."""
    pairs = field.points(sets, 0.05, 0.95)[:, None] + [[0, 0], [DIFFERENCE, 0]]
    side = BLOCK_SIDE * np.arange(BLOCK_POINTS) / BLOCK_POINTS
    square = np.stack(np.meshgrid(side, side), axis=2).reshape(-1, 2)
    blocks = field.points(sets // 3, 0.02, 0.88)[:, None] + square
    x = field.points(1000, 0.05, 0.95)
    paths = model.sample_paths(20, seed=0)
    semivariance = np.mean((paths(x) - paths(x + [0, LAG])) ** 2) / 2
    return Result(
        *_judged(model, field, pairs, np.array([1.0, -1.0]), "difference"),
        *_judged(model, field, blocks, np.full(len(square), 1 / len(square)), "block"),
        variogram=float(semivariance / (1 - field.kernel([[0.0]], [[LAG]]).item())),
    )


def main() -> None:
    """Print a Markdown table of the results, as means over the seeds. Relative widths are in brackets."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS))
    parser.add_argument("--rows", nargs="+", type=int, default=[3000, 30_000])
    parser.add_argument("--recipes", nargs="+", default=["default"], help="default, or any recipes")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11])
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| field | rows | members | difference | block | variogram |\n|---|--:|---|--:|--:|--:|")
    for kind, rows, recipe in itertools.product(options.kinds, options.rows, options.recipes):
        results = []
        members: set[str] = set()
        for seed in options.seeds:
            field = Field(kind, rows, seed)
            estimator = ProSparRegressor(recipe=None if recipe == "default" else recipe)
            model = estimator.fit(field.x, field.y).model_
            results.append(measured(model, field))
            members |= set(model.description.members)
        cells = "{:.2f} ({:.2f}) | {:.2f} ({:.2f}) | {:.2f}".format(*np.mean(results, axis=0))
        print(f"| {kind} | {rows:,} | {recipe}: {', '.join(sorted(members))} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
