"""What routing costs in accuracy: python -m scripts.speed.routing --data FOLDER SET ...

For each seed a set is fitted twice: with learned envelopes, and scoring every expert exactly. Any change
sends training down another path, so that one pair says little.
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
    """Each row's experts and their weights."""
    (experts,) = surrogate.posterior.blends[0].members.values()
    rows = experts.member.gp.standardized(torch.tensor(x))
    slots, peak, _ = experts.member.gp.route(rows, experts.factors)
    precisions, _ = portable.precisions_and_loadings(rows, slots, peak, experts.factors)
    return slots, precisions / precisions.sum(1, keepdim=True)


def without_shortlist(surrogate: Surrogate) -> Surrogate:
    twin, members = copy.copy(surrogate), surrogate.posterior.blends[0].members.items()
    exact = {name: replace(part, factors=part.factors._replace(envelopes=None)) for name, part in members}
    twin.posterior = replace(
        surrogate.posterior, blends=[replace(surrogate.posterior.blends[0], members=exact)]
    )
    return twin


def jumps(surrogate: Surrogate, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The step in the mean where the experts change, found by bisection between pairs of rows."""
    for _ in range(40):
        middles = (starts + ends) / 2
        same = (
            chosen(surrogate, starts)[0].sort().values == chosen(surrogate, middles)[0].sort().values
        ).all(1)[:, None]
        starts, ends = np.where(same, middles, starts), np.where(same, ends, middles)
    return np.abs(surrogate.predict(starts) - surrogate.predict(ends))


def trial(problem: Problem, recipe: str, steps: int, seed: int) -> dict[str, float]:
    x, y, x_test, y_test = problem
    listed, exact = (
        ProSparRegressor(recipe=recipe, shortlist=size, max_steps=steps, random_state=seed).fit(x, y).model_
        for size in (None, 10**6)
    )
    slots, weights = chosen(without_shortlist(listed), x_test[:2000])
    found = (slots[:, :, None] == chosen(listed, x_test[:2000])[0][:, None]).any(2)
    rmse, of_exact, rescored = (
        np.sqrt(np.mean((m.predict(x_test) - y_test) ** 2))
        for m in (listed, exact, without_shortlist(listed))
    )
    median, high = np.quantile(jumps(listed, x_test[:300], x_test[300:600]), [0.5, 0.99]) / rmse
    return {
        "weight found": float((found * weights).sum(1).mean()),
        "log RMSE over predicting by exact routing": np.log(rmse / rescored),
        "log RMSE over training by it too": np.log(rmse / of_exact),
        "median jump, in RMSEs": median,
        "99th percentile": high,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", help="NAME:RECIPE, such as michalewicz5:axes")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--steps", type=int, default=1200)
    parser.add_argument("--seeds", type=int, default=4, help="how many; at least 2")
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
