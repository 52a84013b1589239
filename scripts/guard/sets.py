"""The data sets on which `python -m scripts.guard` checks that the default fit has not become worse.

Each set gives one table or several. They are passed to the estimator as they are, in their own units.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc, special_ortho_group

from prospar_lightning.data.synthetic import michalewicz
from scripts.compare import few_rows, simulators, textbook
from scripts.compare.collected import Problem
from scripts.compare.problems import TEST_ROWS, TRAIN_ROWS, alloys, load_problem


class Table(NamedTuple):
    """One fit's training and test rows, with the estimator's options that describe its columns."""

    problem: Problem
    options: dict[str, Any] = {}
    # A smaller CRPS or RMSE is raised to this floor, below which the scores reflect only rounding errors.
    least_crps: float = 0.0


def textbook_functions(seed: int) -> list[Table]:
    """Return the 32 noise-free functions, each on a Latin hypercube of about 100 rows."""
    tables = []
    for function, inputs, rows in textbook.FUNCTIONS.values():
        rng = np.random.default_rng(seed)
        x = qmc.LatinHypercube(inputs, rng=rng).random(rows)
        x_test = rng.random((1000, inputs))
        y = function(x)
        problem = Problem(x, y, x_test, function(x_test))
        tables.append(Table(problem, least_crps=few_rows.FLOOR * float(y.std())))
    return tables


def categories(seed: int) -> list[Table]:
    """Return a data set that tests a categorical input: 600 noisy measurements of thirty related alloys."""
    problem = alloys(np.random.default_rng(seed), rows=600)
    return [Table(problem, {"categorical": [2]})]


def several_targets(seed: int) -> list[Table]:
    """Return 300 runs of a simulator with five outputs, whose noise is 1% of their spread."""
    rng = np.random.default_rng(seed)
    x = rng.random((300, 4))
    x_test = rng.random((2000, 4))
    noise = 0.01 * simulators.forces(x_test).std(axis=0)
    y = rng.normal(simulators.forces(x), noise)
    y_test = rng.normal(simulators.forces(x_test), noise)
    return [Table(Problem(x, y, x_test, y_test))]


def rotated_michalewicz(seed: int) -> list[Table]:
    """Return the Michalewicz function of five inputs, with its ridges turned away from the axes."""
    rng = np.random.default_rng(seed)
    x = np.pi * qmc.LatinHypercube(5, rng=rng).random(TRAIN_ROWS)
    x_test = np.pi * rng.random((TEST_ROWS, 5))
    rotation = special_ortho_group.rvs(5, random_state=rng)
    return [Table(Problem(x @ rotation, michalewicz(x), x_test @ rotation, michalewicz(x_test)))]


# The sets that are made here. `load_problem` makes or reads all others.
MADE_HERE: dict[str, Callable[[int], list[Table]]] = {
    "functions": textbook_functions,
    "categories": categories,
    "targets": several_targets,
    "michalewicz5-rotated": rotated_michalewicz,
}

# The names of the sets, by kind. docs/benchmarks.md gives their sources.
FIELDS = ["earth1e6", "winds", "earth-holes", "earth-tracks", "modis"]
LARGE_TABLES = ["flights", "sgemm", "kaust1", "protein"]
SIMULATORS = ["satdrag", "kin40k", "gfunction5", "michalewicz5", "michalewicz5-rotated"]
SMALL_TABLES = ["airfoil", "housing", "yacht", "pendulum", "gas", "functions"]
COLLECTED_TABLES = ["replicates-500", "sweeps-500", "runs-500", "categories", "targets"]
ALL_SETS = [*FIELDS, *LARGE_TABLES, *SIMULATORS, *SMALL_TABLES, *COLLECTED_TABLES]
# The sets for --quick. They include every kind of table, and each kind of model wins on at least one.
QUICK_SETS = [
    *["earth1e6", "earth-holes", "earth-tracks", "protein", "satdrag", "gfunction5"],
    *["airfoil", "housing", "yacht", "pendulum", "functions"],
    *COLLECTED_TABLES,
]


def load_tables(name: str, seed: int, folder: Path | None) -> list[Table]:
    """Return the tables (each a training and a test set) that make up the data set `name`.

    Real data are read from `folder`. Synthetic data are generated from the `seed`.
    """
    if name in MADE_HERE:
        return MADE_HERE[name](seed)
    return [Table(load_problem(name, seed, folder))]
