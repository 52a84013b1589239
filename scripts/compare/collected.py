"""Made-up tables whose rows are not independent draws, as people really collect them.

Each takes a generator and about how many training rows to make. The test rows are at new inputs.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TEST_ROWS = 2000


class Problem(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray


Function = Callable[[np.ndarray], np.ndarray]


def random_field(rng: np.random.Generator, lengthscales: list[float], smoothness: float = 2.5) -> Function:
    """A draw from a Matérn process with variance 1, as a sum of waves."""
    waves = rng.standard_normal((len(lengthscales), 400)) / np.array(lengthscales)[:, None]
    waves /= np.sqrt(rng.chisquare(2 * smoothness, 400) / (2 * smoothness))
    phases = rng.uniform(0, 2 * np.pi, 400)
    return lambda x: np.concatenate(
        [
            np.cos(block @ waves + phases).sum(1) / np.sqrt(200)
            for block in np.array_split(x, 1 + len(x) // 5000)
        ]
    )


def _measured(
    rng: np.random.Generator, function: Function, x: np.ndarray, new: np.ndarray, noise: float
) -> Problem:
    return Problem(x, rng.normal(function(x), noise), new, rng.normal(function(new), noise))


def duplicates(rng: np.random.Generator, rows: int) -> Problem:
    """One table, pasted together three times."""
    once = _measured(
        rng, random_field(rng, [0.5] * 3), rng.random((rows // 3, 3)), rng.random((TEST_ROWS, 3)), 0.2
    )
    return once._replace(x=np.tile(once.x, (3, 1)), y=np.tile(once.y, 3))


def replicates(rng: np.random.Generator, rows: int) -> Problem:
    """Ten noisy runs at each setting."""
    x = np.repeat(rng.random((rows // 10, 3)), 10, axis=0)
    return _measured(rng, random_field(rng, [0.5] * 3), x, rng.random((TEST_ROWS, 3)), 0.1)


def factorial(rng: np.random.Generator, rows: int) -> Problem:
    """Every combination of a few levels of five inputs, from a deterministic simulator."""
    a, b, c = rng.uniform(0.5, 1.5, 3)

    def simulator(x: np.ndarray) -> np.ndarray:
        return np.exp(a * x[:, 0] * x[:, 1]) / (1 + b * x[:, 2]) + np.sin(2 * c * x[:, 3]) * np.sqrt(
            1 + x[:, 4]
        )

    fewest = int(rows ** (1 / 5) + 1e-9)
    more = round(np.log(rows / fewest**5) / np.log(1 + 1 / fewest))
    levels = [np.linspace(0, 1, fewest + (i < more)) for i in range(5)]
    return _measured(
        rng, simulator, np.array(list(itertools.product(*levels))), rng.random((TEST_ROWS, 5)), 0
    )


def _along_last(rng: np.random.Generator, groups: int, steps: int, inputs: int) -> np.ndarray:
    return np.column_stack(
        [np.repeat(rng.random((groups, inputs)), steps, 0), np.tile(np.linspace(0, 1, steps), groups)]
    )


def sweeps(rng: np.random.Generator, rows: int) -> Problem:
    """From each of some base settings, each of three inputs in turn is swept while the others stay."""
    x = np.repeat(rng.random((rows // 45, 3)), 45, axis=0)
    x[np.arange(len(x)), np.arange(len(x)) // 15 % 3] = np.tile(np.linspace(0, 1, 15), len(x) // 15)
    return _measured(rng, random_field(rng, [0.4] * 3), x, rng.random((TEST_ROWS, 3)), 0.01)


def boreholes(rng: np.random.Generator, rows: int) -> Problem:
    """A rough field, measured at many depths of a few sites."""
    sites = round(np.sqrt(rows))
    x = _along_last(rng, sites, rows // sites, 2)
    return _measured(rng, random_field(rng, [0.35, 0.35, 0.25], 1.5), x, rng.random((TEST_ROWS, 3)), 0.03)


def runs(rng: np.random.Generator, rows: int) -> Problem:
    """One curve in time for each run of a damped oscillator with four parameters."""

    def simulator(x: np.ndarray) -> np.ndarray:
        damping, stiffness, load, start, time = x.T
        swing = np.exp(-(1 + 3 * damping) * time) * np.cos((6 + 6 * stiffness) * time + start)
        return (1 + load) * (1 - swing) / (1 + stiffness)

    count = round(np.sqrt(0.8 * rows))
    return _measured(
        rng, simulator, _along_last(rng, count, rows // count, 4), rng.random((TEST_ROWS, 5)), 0.002
    )


COLLECTED = {kind.__name__: kind for kind in (duplicates, replicates, factorial, sweeps, boreholes, runs)}
