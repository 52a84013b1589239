"""Compare `suggest` with BoTorch's defaults and with random search: python -m scripts.compare.optimizing

Results are appended to a JSON-lines file, and a search that is already there is not run again.
"""

import argparse
import itertools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import qmc

from scripts.compare.run import read_results
from scripts.compare.simulators import HARTMANN_MINIMUM, hartmann
from scripts.compare.textbook import branin, currin

RESULTS = Path("docs/results/optimizing.jsonl")
# The number of runs that a method proposes at a time.
BATCH = 4


class Search(NamedTuple):
    """An optimisation problem on the unit cube. With two objectives, their limits are the reference point."""

    simulator: Callable[[np.ndarray], np.ndarray]  # maps inputs (n, d) to outputs (n, t)
    inputs: int  # the number of inputs, d
    objectives: int  # how many of the outputs, counted from the first, are minimised
    limits: dict[int, float]  # upper limits on outputs, by their positions
    runs: int  # the number of runs that a search may make
    best: float  # the least feasible value, or the greatest hypervolume


def gramacy_constrained(x: np.ndarray) -> np.ndarray:
    """Return the objective and the two constraints (n, 3) of the problem of Gramacy et al. (2016)."""
    a, b = x.T
    return np.column_stack(
        [a + b, 1.5 - a - 2 * b - 0.5 * np.sin(2 * np.pi * (a**2 - 2 * b)), a**2 + b**2 - 1.5]
    )


def branin_currin(x: np.ndarray) -> np.ndarray:
    return np.column_stack([branin(x), currin(x.clip(1e-9))])


SEARCHES = {
    "Hartmann": Search(lambda x: hartmann(x)[:, None], 6, 1, {}, 62, HARTMANN_MINIMUM),
    "Gramacy": Search(gramacy_constrained, 2, 1, {1: 0.0, 2: 0.0}, 34, 0.599788),
    "Branin-Currin": Search(branin_currin, 2, 2, {0: 18.0, 1: 6.0}, 38, 59.36012),
}


def regret(search: Search, y: np.ndarray) -> float:
    """Return how far the outputs y (n, t) fall short of the optimum. Only runs within the limits count.

    With one objective, this is the least value found less the least possible. With two, it is the greatest
    possible hypervolume less the one that the runs dominate.
    """
    within_limits = (y[:, list(search.limits)] <= list(search.limits.values())).all(axis=1)
    y = y[within_limits]
    if search.objectives == 1:
        return float(y[:, 0].min(initial=np.inf)) - search.best
    first, second = y[y[:, 0].argsort()].T
    widths = np.diff(first, append=search.limits[0])
    heights = search.limits[1] - np.minimum.accumulate(second)
    return search.best - widths @ heights


def prospar(search: Search, x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Return the next inputs (BATCH, d) that `suggest` proposes, given the runs x (n, d) and y (n, t)."""
    from prospar_lightning import ProSparRegressor

    model = ProSparRegressor().fit(x, y.squeeze()).model_
    return model.suggest(
        BATCH,
        "minimize",
        target=model.targets[: search.objectives],
        bounds=dict.fromkeys(model.inputs, (0, 1)),
        constraints=[f"{model.targets[i]} <= {limit}" for i, limit in search.limits.items()],
        seed=seed,
    )


def botorch(search: Search, x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    """Return the next inputs (BATCH, d) that BoTorch proposes, given the runs x (n, d) and y (n, t).

    The settings are those of its tutorials: SingleTaskGP, and qLogNEI or qLogNEHVI with 10 restarts from 512
    samples. BoTorch maximises, so the outputs are negated.
    """
    from botorch.acquisition import GenericMCObjective, qLogNoisyExpectedImprovement
    from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    inputs = torch.tensor(x)
    several = search.objectives > 1
    model = SingleTaskGP(inputs, -torch.tensor(y))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    if several:
        reference = [-limit for limit in search.limits.values()]
        gain = qLogNoisyExpectedHypervolumeImprovement(model, reference, inputs, prune_baseline=True)
    else:
        limits = [lambda z, i=i, limit=limit: -z[..., i] - limit for i, limit in search.limits.items()]
        first = GenericMCObjective(lambda z, X=None: z[..., 0])
        gain = qLogNoisyExpectedImprovement(model, inputs, objective=first, constraints=limits or None)
    box = torch.tensor([[0.0], [1.0]], dtype=torch.float64).repeat(1, search.inputs)
    return optimize_acqf(gain, box, BATCH, num_restarts=10, raw_samples=512, sequential=several)[0].numpy()


def random(search: Search, x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random((BATCH, search.inputs))


METHODS = {method.__name__: method for method in (prospar, botorch, random)}


def searched(method: str, search: Search, seed: int) -> dict[str, float]:
    """Run one whole search with the named method, and return its final regret and its CPU seconds.

    For a given seed, all methods start from the same Latin hypercube of 2 (d + 1) runs.
    """
    x = qmc.LatinHypercube(search.inputs, rng=seed).random(2 * search.inputs + 2)
    started = time.process_time()
    while len(x) < search.runs:
        proposed = METHODS[method](search, x, search.simulator(x), 1000 * seed + len(x))
        x = np.vstack([x, proposed])
    return {
        "regret": float(f"{regret(search, search.simulator(x)):.4g}"),
        "seconds": round(time.process_time() - started, 1),
    }


def result_of(name: str, method: str, seed: int, path: Path) -> dict[str, Any]:
    """Return a search's record from the results file. If there is none, run the search and append it."""
    key = {"search": name, "method": method, "seed": seed}
    for record in read_results(path):
        if key.items() <= record.items():
            return record
    record = key | searched(method, SEARCHES[name], seed)
    with path.open("a") as file:
        print(json.dumps(record), file=file)
    return record


def main() -> None:
    """Print each method's median regret on each problem, with its quartiles and the median time."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--searches", nargs="+", choices=SEARCHES, default=list(SEARCHES))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(10)))
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name, method in itertools.product(options.searches, options.methods):
        found = []
        for seed in options.seeds:
            record = result_of(name, method, seed, options.results)
            found.append([record["regret"], record["seconds"]])
        (low, _), (median, seconds), (high, _) = np.quantile(found, [0.25, 0.5, 0.75], axis=0)
        print(
            f"{name:<15}{method:<9}regret {median:.3g} ({low:.3g} to {high:.3g}), {seconds:.0f} s", flush=True
        )


if __name__ == "__main__":
    main()
