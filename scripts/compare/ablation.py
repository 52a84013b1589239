"""Measure what each part of the default model is worth: python -m scripts.compare.ablation --data FOLDER

Each line of the output changes one thing in a short fit. Real tables are scored on a tenth of their training
rows.
"""

import argparse
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

from prospar_lightning import ProSparRegressor
from prospar_lightning.auto.holdout import choosing
from prospar_lightning.auto.means.network import Network
from prospar_lightning.auto.members.exact import fitting
from prospar_lightning.auto.members.experts import recipes
from prospar_lightning.auto.members.experts.recipes import RECIPES, ExpertsRecipe
from scripts.compare.peers import subset
from scripts.compare.problems import Problem, load_problem
from scripts.compare.trial import scores

# The number of training steps in each fit.
STEPS = 600
# The seed of the synthetic data sets.
SEED = 100


class Change(NamedTuple):
    """A change to a recipe: further `options` of the estimator, or a `context` that patches the code."""

    label: str
    options: dict[str, Any] = {}
    context: AbstractContextManager = nullcontext()


def recipe_with(name: str, **changes: Any) -> AbstractContextManager:
    """Return a context within which the named recipe has these settings changed."""
    return patch.dict(RECIPES, {name: replace(RECIPES[name], **changes)})


# The sizes of a single network, in place of the usual three.
ONE_NETWORK = {"heads": 1, "width": 64, "depth": 6, "knots": 0}
# For each pair of a data set and a recipe, the changes to try.
CHANGES = {
    ("satdrag", "deep"): [
        Change("experts alone (`turned`)", {"recipe": "turned"}),
        Change(
            "one network, not three",
            context=patch.object(ExpertsRecipe, "network_sizes", lambda *_: ONE_NETWORK),
        ),
        Change("plain Adam", context=patch.object(Network, "matrices", lambda self: [self.last])),
    ],
    ("front", "deep"): [
        Change(
            "experts on the network left untrained",
            context=patch.multiple(recipes, EXPERTS_AFTER_NETWORK=0, FEWEST_AFTER_NETWORK=0),
        )
    ],
    ("michalewicz10", "curved"): [Change("no curves (`deep`)", {"recipe": "deep"})],
    ("ridges", "turned"): [Change("no linear map", {"linear_map": False})],
    ("rough", "rough"): [
        Change("no hierarchical prior", context=recipe_with("rough", hyperparameter_precision=0.0))
    ],
    ("islands", "rough"): [Change("no coarse mean", context=recipe_with("rough", coarse_mean=False))],
    ("airfoil", "exact+deep"): [
        Change("`exact` alone", {"recipe": "exact"}),
        Change("`deep` alone", {"recipe": "deep"}),
        Change(
            "`exact` alone, a Matérn",
            {"recipe": "exact"},
            patch.object(fitting, "is_coarse_grid", lambda *_: True),
        ),
    ],
    ("boreholes-3000", "axes"): [
        Change("no groups held out", context=patch.object(choosing, "find_groups", lambda _: []))
    ],
}


def development_problem(name: str, folder: Path | None) -> Problem:
    """Load the named data set. A table from `folder` is tested on a random tenth of its training rows.

    The table's own test rows are left unused, so that they cannot influence the choice of defaults.
    """
    problem = load_problem(name, SEED, folder)
    if folder is None or not (folder / name).is_dir():
        return problem
    x, y = subset(problem.x, problem.y, len(problem.y), 0)
    training_rows = len(y) * 9 // 10
    return Problem(x[:training_rows], y[:training_rows], x[training_rows:], y[training_rows:])


def main() -> None:
    """Print a Markdown table with the scores of each recipe, unchanged and then with each change."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    folder = parser.parse_args().data
    print("| set, recipe | change | RMSE | CRPS | coverage |\n|---|---|--:|--:|--:|")
    for (name, recipe), changes in CHANGES.items():
        x, y, x_test, y_test = development_problem(name, folder)
        for label, options, context in [Change(""), *changes]:
            with context:
                model = ProSparRegressor(**{"recipe": recipe, "max_steps": STEPS} | options).fit(x, y)
            found = scores(y_test, *model.predict(x_test, return_std=True))
            figures = (f"{found[key]:.3g}" for key in ("rmse", "crps", "coverage"))
            heading = "" if label else f"{name}, `{recipe}`"
            print(f"| {' | '.join([heading, label, *figures])} |", flush=True)


if __name__ == "__main__":
    main()
