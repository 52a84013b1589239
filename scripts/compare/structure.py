"""Compare the default fit with kriging on small, structured tables: python -m scripts.compare.structure

Each table has a structure that a statistician would see and model, such as a cycle or a trend. Each function
in `CASES` makes one kind of table from a random generator. The tests use them too.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Kernel, Matern

from prospar_lightning import ProSparRegressor
from scripts.compare.few_rows import kriging


class Case(NamedTuple):
    """Training rows, test inputs with their noise-free values, and what a user would declare."""

    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    truth: np.ndarray
    options: dict[str, Any] = {}  # the estimator's options
    given: dict[str, Any] = {}  # further arguments of its `fit`

    def fitted(self, **options: Any) -> ProSparRegressor:
        """Return an estimator that is fitted to the training rows. `options` override the case's own."""
        return ProSparRegressor(**self.options | options).fit(self.x, self.y, **self.given)

    def error(self, mean: np.ndarray) -> float:
        """Return the root mean squared error of a prediction. An angle's is taken the shorter way round."""
        errors = mean - self.truth
        period = self.options.get("periodic", {}).get("y")
        if period:
            errors = (errors + period / 2) % period - period / 2
        return float(np.sqrt(np.mean(errors**2)))


def draw(kernel: Kernel, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a Gaussian process with this kernel at the points x, which may repeat."""
    points, point = np.unique(x, axis=0, return_inverse=True)

    covariance = kernel(points)
    root = np.linalg.cholesky(covariance + 1e-8 * np.eye(len(points)))
    return (root @ rng.normal(size=len(points)))[point.ravel()]


def _observed(x: np.ndarray, values: np.ndarray, train: np.ndarray, noise: np.ndarray | float) -> Case:
    """Return the case that has noisy rows where the mask `train` is set, and is tested on the others."""
    return Case(x[train], (values + noise)[train], x[~train], values[~train])


def diagonal_ridges(rng: np.random.Generator) -> Case:
    """Return a field of ridges at 30° to the first axis, which are eight times as long as they are wide."""
    x = rng.uniform(0, 100, (500, 2))
    along, across = np.radians([30, 120])
    axes = np.array([[np.cos(along), np.cos(across)], [np.sin(along), np.sin(across)]])
    values = draw(Matern([64, 8], nu=2.5), x @ axes, rng)
    return _observed(x, values, np.arange(500) < 200, rng.normal(0, 0.03, 500))


def drifting_rhythm(rng: np.random.Generator) -> Case:
    """Return a cycle of 7.3 days whose shape changes slowly. It is tested in gaps about a period long."""
    days = np.arange(0, 140, 0.4)[:, None]
    values = draw(RBF(60) * ExpSineSquared(0.9, 7.3), days, rng)
    return _observed(days, values, days[:, 0] % 40 < 33, rng.normal(0, 0.05, len(days)))


def hourly_load(rng: np.random.Generator) -> Case:
    """Return a daily cycle on a falling trend, to be forecast two days ahead. The period is declared."""
    hours = rng.uniform(0, 240, (300, 1))
    values = 5 - hours[:, 0] / 60 + np.cos(np.pi * hours[:, 0] / 24) ** 4
    case = _observed(hours, values, hours[:, 0] < 192, rng.normal(0, 0.05, 300))
    return case._replace(options={"periodic": {0: 24}})


def accelerating_wear(rng: np.random.Generator) -> Case:
    """Return a parabola with short-lived deviations, to be forecast a third of its length ahead."""
    age = np.linspace(0, 4, 160)[:, None]
    values = age[:, 0] + 0.4 * age[:, 0] ** 2 + 0.08 * draw(Matern(0.06, nu=0.5), age, rng)
    return _observed(age, values, age[:, 0] < 3, rng.normal(0, 0.02, 160))


def gauge_network(rng: np.random.Generator) -> Case:
    """Return the readings of seven gauges on 30 days, to be tested at 13 other gauges.

    The weather is common to all gauges, and each has an offset of its own.
    """
    places = np.repeat(rng.uniform(0, 50, (20, 2)), 30, axis=0)
    day = np.tile(np.arange(30.0), 20)[:, None]
    values = 3 * draw(Matern(2, nu=0.5), day, rng) + draw(Matern(5, nu=0.5), places, rng)
    return _observed(np.hstack([places, day]), values, np.arange(600) < 210, rng.normal(0, 0.2, 600))


def survey_tracks(rng: np.random.Generator) -> Case:
    """Return twelve straight tracks across a square, each with its own offset. The tracks are declared."""
    track = np.repeat(np.arange(12), 25)
    heading = rng.uniform(0, np.pi, 12)[track]
    steps = np.tile(np.linspace(-0.5, 0.5, 25), 12)[:, None]
    x = rng.uniform(-0.25, 0.25, (12, 2))[track] + steps * np.column_stack([np.cos(heading), np.sin(heading)])
    x = np.vstack([x, rng.uniform(-0.35, 0.35, (200, 2))])
    values = draw(RBF(0.2), x, rng)
    # No method could tell the offsets' mean from the surface, so it is taken out.
    offsets = rng.normal(0, 0.5, 12)
    noise = np.append((offsets - offsets.mean())[track], np.zeros(200)) + rng.normal(0, 0.02, 500)
    return _observed(x, values, np.arange(500) < 300, noise)._replace(given={"groups": track})


def rough_and_exact(rng: np.random.Generator) -> Case:
    """Return a field that is nowhere differentiable, and whose readings are declared to have no noise."""
    x = rng.random((400, 2))
    case = _observed(x, draw(Matern(0.4, nu=0.5), x, rng), np.arange(400) < 150, 0.0)
    return case._replace(given={"noise_std": 0.0})


def concentrations(rng: np.random.Generator) -> Case:
    """Return a positive field that spans decades, with noise in proportion to its value."""
    x = rng.random((400, 2))
    values = np.exp(1.5 * draw(Matern(0.3, nu=1.5), x, rng))
    return _observed(x, values, np.arange(400) < 150, values * np.expm1(rng.normal(0, 0.1, 400)))


def showers(rng: np.random.Generator) -> Case:
    """Return an amount of rain that is exactly zero over half of the area."""
    x = rng.random((500, 2))
    level = draw(RBF(0.15), x, rng)
    values = 10 * np.maximum(level - np.median(level), 0) ** 1.5
    return _observed(x, values, np.arange(500) < 200, values * np.expm1(rng.normal(0, 0.1, 500)))


def whirl(rng: np.random.Generator) -> Case:
    """Return a heading in degrees that makes a full turn along the first input. It is declared an angle."""
    x = rng.random((500, 2))
    values = 400 * x[:, 0] + 60 * np.sin(3 * x[:, 1])
    case = _observed(x, values, np.arange(500) < 200, rng.normal(0, 8, 500))
    return case._replace(y=case.y % 360, truth=case.truth % 360, options={"periodic": {"y": 360}})


CASES: list[Callable[[np.random.Generator], Case]] = [
    diagonal_ridges,
    drifting_rhythm,
    hourly_load,
    accelerating_wear,
    gauge_network,
    survey_tracks,
    rough_and_exact,
    concentrations,
    showers,
    whirl,
]


def kriging_error(case: Case) -> float:
    """Return the error of textbook kriging on the standardised table."""
    shift = case.x.mean(axis=0)
    scale = case.x.std(axis=0)
    predict = kriging((case.x - shift) / scale, (case.y - case.y.mean()) / case.y.std())
    mean, _ = predict((case.x_test - shift) / scale)
    return case.error(case.y.mean() + case.y.std() * mean)


def main() -> None:
    """Print a Markdown table of both methods' errors on each kind of table, as means over the seeds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11, 12, 13, 14])
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    print("| table | our RMSE | kriging's | our seconds |\n|---|--:|--:|--:|")
    for make in CASES:
        results = []
        for seed in seeds:
            case = make(np.random.default_rng(seed))
            started = time.process_time()
            mean = case.fitted().predict(case.x_test)
            seconds = time.process_time() - started
            results.append((case.error(mean), kriging_error(case), seconds))
        ours, theirs, seconds = np.mean(results, axis=0)
        print(f"| `{make.__name__}` | {ours:.2g} | {theirs:.2g} | {seconds:.1f} |")


if __name__ == "__main__":
    main()
