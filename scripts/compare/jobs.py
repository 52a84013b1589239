"""Measure sequential design, several targets, curves and categories: python -m scripts.compare.jobs JOB"""

import argparse
import time
from typing import Any

import numpy as np
from scipy.stats import qmc
from sklearn.ensemble import HistGradientBoostingRegressor

from prospar_lightning import ProSparRegressor
from scripts.compare.collected import Problem, random_field
from scripts.compare.simulators import HARTMANN_MINIMUM, hartmann, peak
from scripts.design_loop import Simulator, rounds

# The seeds with which each sequential design is repeated.
SEEDS = range(5)


def rmse(model: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the root mean squared error of the model's predictions at x, for each target in y."""
    return np.sqrt(np.mean((model.predict(x) - y) ** 2, axis=0))


def timed_fit(x: np.ndarray, y: np.ndarray) -> tuple[ProSparRegressor, float]:
    """Return the default fit of x and y, and the CPU seconds that it took."""
    started = time.process_time()
    return ProSparRegressor().fit(x, y), time.process_time() - started


def shock(x: np.ndarray) -> np.ndarray:
    """Return a surface of two inputs that has a steep step along a curved line."""
    return np.tanh(25 * (x[:, 0] + 0.4 * x[:, 1] ** 2 - 0.6)) + 0.3 * x[:, 1]


def resonance(x: np.ndarray) -> np.ndarray:
    """Return a surface of three inputs that has one sharp peak."""
    return 1 / (0.03 + (x[:, 0] - 0.7) ** 2 + (x[:, 1] - 0.3) ** 2 + 0.5 * (x[:, 2] - 0.6) ** 2)


def share_of_runs_needed(function: Simulator, inputs: int, seed: int) -> float:
    """Return the share of 150 runs that `suggest` needs to be as accurate as a Latin hypercube of 150.

    The result is infinite if 150 suggested runs are not enough.
    """
    x_test = np.random.default_rng(0).random((3000, inputs))
    y_test = function(x_test)
    x = qmc.LatinHypercube(inputs, rng=100 + seed).random(150)
    wanted = rmse(ProSparRegressor().fit(x, function(x)), x_test, y_test)
    for estimator, y in rounds(function, inputs, "accuracy", first=30, batch=10, budget=150, seed=seed):
        if rmse(estimator, x_test, y_test) <= wanted:
            return len(y) / 150
    return np.inf


def designs() -> None:
    """Print, for three functions, the share of a Latin hypercube's runs that a sequential design needs."""
    for function, inputs in [(peak, 2), (shock, 2), (resonance, 3)]:
        shares = [share_of_runs_needed(function, inputs, seed) for seed in SEEDS]
        print(
            f"{function.__name__}: median {np.median(shares):.0%} of the runs; by seed {np.round(shares, 2)}",
            flush=True,
        )


def optima() -> None:
    """Print how many runs `suggest` needs to come within 2% of the minimum of Hartmann's function."""
    for seed in SEEDS:
        loop = rounds(hartmann, 6, "minimize", first=48, batch=6, budget=150, seed=seed)
        found = next((len(y) for _, y in loop if y.min() < 0.98 * HARTMANN_MINIMUM), "not within 150")
        print(f"seed {seed}: {found} runs", flush=True)


def forces(x: np.ndarray) -> np.ndarray:
    """Return five related outputs (n, 5) of a made-up flow round a wing, for the inputs x (n, 4)."""
    angle, mach, camber, thickness = x.T
    lift = (0.3 + 2 * angle + camber) / (1 + np.exp(12 * (angle - 0.7 - 0.2 * thickness)))
    wave = np.log1p(np.exp(10 * (mach + 0.3 * thickness - 0.9)))
    drag = 0.01 + 0.05 * lift**2 + 0.02 * wave + 0.1 * angle**3
    return np.column_stack(
        [lift, drag, 0.2 * wave - 0.3 * lift * camber, 1e4 * (lift + wave), lift / (drag + 0.1)]
    )


def unrelated(x: np.ndarray) -> np.ndarray:
    """Return three independent random fields (n, 3) at x (n, 4), with the scales 10⁻⁶, 1 and 10⁶."""
    rng = np.random.default_rng(1)
    fields = [random_field(rng, scales)(x) for scales in ([0.4, 0.4, 9, 9], [9, 9, 0.5, 0.3], [1, 1, 1, 1])]
    return np.column_stack(fields) * [1e-6, 1, 1e6]


def outputs(rows: int) -> None:
    """Compare one fit of several targets with a separate fit of each. The noise is 1% of the spread."""
    rng = np.random.default_rng(0)
    x = rng.random((rows, 4))
    x_test = rng.random((3000, 4))
    # A tiny fit comes first, so that the timed fits do not pay for imports.
    timed_fit(x[:50], x[:50, 0])
    for simulator in (forces, unrelated):
        y, y_test = (rng.normal(values, 0.01 * values.std(axis=0)) for values in map(simulator, (x, x_test)))
        together, seconds = timed_fit(x, y)
        separate, separate_seconds = zip(*(timed_fit(x, column) for column in y.T), strict=True)
        joint_errors = rmse(together, x_test, y_test)
        separate_errors = [
            rmse(model, x_test, column) for model, column in zip(separate, y_test.T, strict=True)
        ]
        ratios = joint_errors / separate_errors
        print(
            f"{simulator.__name__}, {rows:,} rows: {seconds:.0f} s, "
            f"{seconds / np.mean(separate_seconds):.1f}× one target's; "
            f"RMSE over that of its own fit {ratios.round(2)}",
            flush=True,
        )


def curves(rows: int) -> None:
    """Fit `rows` runs that each give a curve of 500 points, and print the time, error and coverage."""

    def simulator(x: np.ndarray) -> np.ndarray:
        """Return a damped oscillator's response (n, 500) for each set of parameters in x (n, 4)."""
        damping, stiffness, load, start = x.T[:, :, None]
        time = np.linspace(0, 1, 500)
        return (1 + load) * (
            1 - np.exp(-(1 + 3 * damping) * time) * np.cos((6 + 6 * stiffness) * time + start)
        )

    rng = np.random.default_rng(0)
    x = rng.random((rows, 4))
    x_test = rng.random((1000, 4))
    y, y_test = (rng.normal(simulator(inputs), 0.005) for inputs in (x, x_test))
    estimator, seconds = timed_fit(x, y)
    lower, upper = estimator.model_.interval(x_test)
    covered = ((lower <= y_test) & (y_test <= upper)).mean()
    print(
        f"{rows:,} curves: {seconds:.0f} s, RMSE {rmse(estimator, x_test, y_test).mean():.4f} with "
        f"noise 0.005, coverage {covered:.3f}"
    )


def alloys(rng: np.random.Generator, rows: int) -> Problem:
    """Return noisy measurements of thirty alloys, each with two hidden properties that shape its response.

    There are `rows` training rows and 3,000 test rows. The last of the three inputs is the alloy's number.
    """
    hidden = rng.random((30, 2))
    alloy = rng.integers(30, size=rows + 3000)
    numbers = rng.random((rows + 3000, 2))
    a, b = hidden[alloy].T
    u, v = numbers.T
    y = rng.normal(np.sin((3 + 4 * a) * u + 2 * b) + 2 * b * v**2, 0.05)
    x = np.column_stack([numbers, alloy])
    return Problem(x[:rows], y[:rows], x[rows:], y[rows:])


def categories(rows: int) -> None:
    """Compare a categorical input with one-hot coding, and with boosted trees."""
    problem = alloys(np.random.default_rng(0), rows)
    coded = np.vstack([problem.x, problem.x_test])
    y = np.concatenate([problem.y, problem.y_test])
    one_hot = np.column_stack([coded[:, :2], np.eye(30)[coded[:, 2].astype(int)]])
    trees = HistGradientBoostingRegressor(
        max_iter=1000, min_samples_leaf=5, categorical_features=[2], random_state=0
    )
    rivals = [
        ("categorical", ProSparRegressor(categorical=[2]), coded),
        ("one-hot", ProSparRegressor(), one_hot),
        ("trees", trees, coded),
    ]
    for label, model, x in rivals:
        fitted = model.fit(x[:rows], y[:rows])
        print(f"{rows:,} rows, {label}: RMSE {rmse(fitted, x[rows:], y[rows:]):.4f}", flush=True)


def main() -> None:
    """Run the measurement that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["designs", "optima", "outputs", "curves", "categories"])
    parser.add_argument("--rows", type=int, default=2000)
    options = parser.parse_args()
    by_rows = {"outputs": outputs, "curves": curves, "categories": categories}
    if options.job in by_rows:
        by_rows[options.job](options.rows)
    elif options.job == "designs":
        designs()
    else:
        optima()


if __name__ == "__main__":
    main()
