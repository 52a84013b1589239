"""Synthetic tables whose rows are not independent draws, but are laid out as people really collect data.

Each function in `COLLECTED` takes a random generator and roughly how many training rows to make. The test
rows are at new inputs. `problems.load_problem` and the tests call them.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The number of test rows in each problem.
TEST_ROWS = 2000


class Problem(NamedTuple):
    """A benchmark's training inputs (n, d) and targets (n,), and its test inputs and targets."""

    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray


Function = Callable[[np.ndarray], np.ndarray]


def random_field(rng: np.random.Generator, lengthscales: list[float], smoothness: float = 2.5) -> Function:
    """Draw a function from a Matérn process with variance 1, as a sum of 400 random Fourier features.

    The function maps x (n, d) to values (n,). `lengthscales` has an entry for each input, and `smoothness` is
    the Matérn's ν.
    """
    frequencies = rng.standard_normal((len(lengthscales), 400)) / np.array(lengthscales)[:, None]
    frequencies /= np.sqrt(rng.chisquare(2 * smoothness, 400) / (2 * smoothness))
    phases = rng.uniform(0, 2 * np.pi, 400)

    def field(x: np.ndarray) -> np.ndarray:
        blocks = np.array_split(x, 1 + len(x) // 5000)
        return np.concatenate(
            [np.cos(block @ frequencies + phases).sum(1) / np.sqrt(200) for block in blocks]
        )

    return field


def _measured(
    rng: np.random.Generator, function: Function, x: np.ndarray, new: np.ndarray, noise: float
) -> Problem:
    """Observe `function` with normal noise, at the training inputs x and at the test inputs `new`."""
    return Problem(x, rng.normal(function(x), noise), new, rng.normal(function(new), noise))


def duplicates(rng: np.random.Generator, rows: int) -> Problem:
    """Return a table in which every row, with its noise, occurs three times."""
    once = _measured(
        rng, random_field(rng, [0.5] * 3), rng.random((rows // 3, 3)), rng.random((TEST_ROWS, 3)), 0.2
    )
    return once._replace(x=np.tile(once.x, (3, 1)), y=np.tile(once.y, 3))


def replicates(rng: np.random.Generator, rows: int) -> Problem:
    """Return a table with ten runs at each setting of the inputs, each with its own noise."""
    x = np.repeat(rng.random((rows // 10, 3)), 10, axis=0)
    return _measured(rng, random_field(rng, [0.5] * 3), x, rng.random((TEST_ROWS, 3)), 0.1)


def factorial(rng: np.random.Generator, rows: int) -> Problem:
    """Return a deterministic simulator's runs at every combination of a few values of five inputs."""
    a, b, c = rng.uniform(0.5, 1.5, 3)

    def simulator(x: np.ndarray) -> np.ndarray:
        return np.exp(a * x[:, 0] * x[:, 1]) / (1 + b * x[:, 2]) + np.sin(2 * c * x[:, 3]) * np.sqrt(
            1 + x[:, 4]
        )

    # Each input takes `fewest` values, but the first `more` inputs take one more, to come close to `rows`.
    fewest = int(rows ** (1 / 5) + 1e-9)
    more = round(np.log(rows / fewest**5) / np.log(1 + 1 / fewest))
    levels = [np.linspace(0, 1, fewest + (i < more)) for i in range(5)]
    return _measured(
        rng, simulator, np.array(list(itertools.product(*levels))), rng.random((TEST_ROWS, 5)), 0
    )


def _along_last(rng: np.random.Generator, groups: int, steps: int, inputs: int) -> np.ndarray:
    """Return inputs (groups × steps, inputs + 1) in which only the last column varies within a group.

    The other columns are random for each group, and the last runs evenly from 0 to 1.
    """
    return np.column_stack(
        [np.repeat(rng.random((groups, inputs)), steps, 0), np.tile(np.linspace(0, 1, steps), groups)]
    )


def sweeps(rng: np.random.Generator, rows: int) -> Problem:
    """Return a table that, from each of some base settings, sweeps one of three inputs at a time."""
    x = np.repeat(rng.random((rows // 45, 3)), 45, axis=0)
    x[np.arange(len(x)), np.arange(len(x)) // 15 % 3] = np.tile(np.linspace(0, 1, 15), len(x) // 15)
    return _measured(rng, random_field(rng, [0.4] * 3), x, rng.random((TEST_ROWS, 3)), 0.01)


def boreholes(rng: np.random.Generator, rows: int) -> Problem:
    """Return a rough field that is measured at many depths of a few sites."""
    sites = round(np.sqrt(rows))
    x = _along_last(rng, sites, rows // sites, 2)
    return _measured(rng, random_field(rng, [0.35, 0.35, 0.25], 1.5), x, rng.random((TEST_ROWS, 3)), 0.03)


def runs(rng: np.random.Generator, rows: int) -> Problem:
    """Return runs of a damped oscillator with four parameters. Each run has a row for each step in time."""

    def simulator(x: np.ndarray) -> np.ndarray:
        damping, stiffness, load, start, time = x.T
        swing = np.exp(-(1 + 3 * damping) * time) * np.cos((6 + 6 * stiffness) * time + start)
        return (1 + load) * (1 - swing) / (1 + stiffness)

    count = round(np.sqrt(0.8 * rows))
    return _measured(
        rng, simulator, _along_last(rng, count, rows // count, 4), rng.random((TEST_ROWS, 5)), 0.002
    )


COLLECTED = {kind.__name__: kind for kind in (duplicates, replicates, factorial, sweeps, boreholes, runs)}
