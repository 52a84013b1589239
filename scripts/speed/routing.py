"""Measure what approximate routing costs in accuracy: python -m scripts.speed.routing --data FOLDER SET ...

Routing chooses a few experts for each row. For each seed a data set is fitted twice: once scoring only a
learned shortlist of experts, and once scoring every expert. Any change sends training down another path, so a
single pair of fits says little.
"""

import argparse
import copy
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy.stats import sem

from prospar_lightning import ProSparRegressor
from prospar_lightning.gp.prospar import portable
from prospar_lightning.surrogate.loaded import Surrogate
from scripts.compare.collected import Problem
from scripts.compare.problems import load_problem


def chosen(surrogate: Surrogate, x: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the experts (n, k) that routing chooses for each row of x (n, d), and their weights (n, k)."""
    (experts,) = surrogate.posterior.blends[0].members.values()
    inputs = surrogate.description.transforms.inputs(torch.tensor(x))
    rows = experts.gp.standardized(experts.mean_at(inputs).features)
    slots, peak, *_ = experts.gp.route(rows, experts.factors)
    precisions, _ = portable.precisions_and_loadings(rows, slots, peak, experts.factors)
    return slots, precisions / precisions.sum(1, keepdim=True)


def without_shortlist(surrogate: Surrogate) -> Surrogate:
    """Return a copy of the model that scores every expert when it routes a row, and uses no shortlist."""
    twin = copy.copy(surrogate)
    blend = surrogate.posterior.blends[0]
    members = {
        name: replace(member, factors=member.factors._replace(envelopes=None))
        for name, member in blend.members.items()
    }
    twin.posterior = replace(surrogate.posterior, blends=[replace(blend, members=members)])
    return twin


def jumps(surrogate: Surrogate, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the sizes (n,) of the jumps in the predicted mean at places where the chosen experts change.

    Bisection finds one such place between each row of `starts` (n, d) and the same row of `ends` (n, d).
    """
    for _ in range(40):
        middles = (starts + ends) / 2
        experts_at_start = chosen(surrogate, starts)[0].sort().values
        experts_at_middle = chosen(surrogate, middles)[0].sort().values
        same = (experts_at_start == experts_at_middle).all(1)[:, None]
        starts = np.where(same, middles, starts)
        ends = np.where(same, ends, middles)
    return np.abs(surrogate.predict(starts) - surrogate.predict(ends))


def trial(problem: Problem, recipe: str, steps: int, seed: int) -> dict[str, float]:
    """Fit the problem with a shortlist and without one, and return measures of the difference, by name.

    "weight found" is the share of the weight under exact routing that belongs to experts which are also
    chosen with the shortlist.
    """
    x, y, x_test, y_test = problem
    listed, exact = (
        ProSparRegressor(recipe=recipe, shortlist=size, max_steps=steps, random_state=seed).fit(x, y).model_
        for size in (None, 10**6)
    )
    slots, weights = chosen(without_shortlist(listed), x_test[:2000])
    found = (slots[:, :, None] == chosen(listed, x_test[:2000])[0][:, None]).any(2)

    def test_rmse(model: Surrogate) -> float:
        return np.sqrt(np.mean((model.predict(x_test) - y_test) ** 2))

    rmse = test_rmse(listed)
    rmse_trained_exactly = test_rmse(exact)
    rmse_predicted_exactly = test_rmse(without_shortlist(listed))
    median, high = np.quantile(jumps(listed, x_test[:300], x_test[300:600]), [0.5, 0.99]) / rmse
    return {
        "weight found": float((found * weights).sum(1).mean()),
        "log RMSE over predicting by exact routing": np.log(rmse / rmse_predicted_exactly),
        "log RMSE over training by it too": np.log(rmse / rmse_trained_exactly),
        "median jump, in RMSEs": median,
        "99th percentile": high,
    }


def main() -> None:
    """Print each measure's mean over the seeds, and its standard error, for each data set."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", help="NAME:RECIPE, such as michalewicz5:axes")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--seeds", type=int, default=4, help="the number of seeds, at least 2")
    options = parser.parse_args()
    for entry in options.sets:
        name, recipe = entry.split(":")
        problem = load_problem(name, 0, options.data)
        trials = [trial(problem, recipe, options.steps, seed) for seed in range(options.seeds)]
        print(f"{entry}, means and their standard errors:")
        for measure in trials[0]:
            each = [found[measure] for found in trials]
            print(f"  {measure}: {np.mean(each):.4f} ± {sem(each):.4f}", flush=True)


if __name__ == "__main__":
    main()
