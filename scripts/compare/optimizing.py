"""`suggest` beside BoTorch's defaults and random search: python -m scripts.compare.optimizing

Results are appended to a JSON-lines file, and a search that is already there is not run again.
"""

import argparse
import itertools
import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc

from scripts.compare.run import read_results
from scripts.compare.simulators import HARTMANN_MINIMUM, hartmann
from scripts.compare.textbook import branin, currin

RESULTS = Path("docs/results/optimizing.jsonl")
BATCH = 4


class Search(NamedTuple):
    """The first outputs are minimised, and all should stay under their limits."""

    simulator: Callable[[np.ndarray], np.ndarray]
    inputs: int
    objectives: int
    limits: dict[int, float]
    runs: int
    best: float  # the least value, or the greatest hypervolume


def gramacy_constrained(x: np.ndarray) -> np.ndarray:
    """Gramacy et al. (2016)."""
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
    """Or the missing hypervolume."""
    y = y[(y[:, list(search.limits)] <= list(search.limits.values())).all(axis=1)]
    if search.objectives == 1:
        return float(y[:, 0].min(initial=np.inf)) - search.best
    first, second = y[y[:, 0].argsort()].T
    return search.best - np.diff(first, append=search.limits[0]) @ (
        search.limits[1] - np.minimum.accumulate(second)
    )


def prospar(search: Search, x: np.ndarray, y: np.ndarray, seed: int) -> np.ndarray:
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
    """As in its tutorials: SingleTaskGP, and qLogNEI or qLogNEHVI with 10 restarts from 512 samples."""
    from botorch.acquisition import GenericMCObjective, qLogNoisyExpectedImprovement
    from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    inputs, several = torch.tensor(x), search.objectives > 1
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
    """All methods start from the same 2 (d + 1) runs."""
    x = qmc.LatinHypercube(search.inputs, rng=seed).random(2 * search.inputs + 2)
    started = time.process_time()
    while len(x) < search.runs:
        x = np.vstack([x, METHODS[method](search, x, search.simulator(x), 1000 * seed + len(x))])
    return {
        "regret": float(f"{regret(search, search.simulator(x)):.4g}"),
        "seconds": round(time.process_time() - started, 1),
    }


def main() -> None:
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
            key = {"search": name, "method": method, "seed": seed}
            if not (
                record := next(
                    (done for done in read_results(options.results) if key.items() <= done.items()), {}
                )
            ):
                record = key | searched(method, SEARCHES[name], seed)
                with options.results.open("a") as file:
                    print(json.dumps(record), file=file)
            found.append([record["regret"], record["seconds"]])
        (low, _), (median, seconds), (high, _) = np.quantile(found, [0.25, 0.5, 0.75], axis=0)
        print(
            f"{name:<15}{method:<9}regret {median:.3g} ({low:.3g} to {high:.3g}), {seconds:.0f} s", flush=True
        )


if __name__ == "__main__":
    main()
