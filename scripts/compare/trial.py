"""Fit and score one method on one data set, and print the result as a line of JSON.

run.py starts this module in a process of its own, with the arguments METHOD SET SEED [FOLDER].
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml
from scipy.stats import norm

from scripts.compare import peers
from scripts.compare.problems import Predictor, load_problem

# A method's fit. It takes standardised inputs (n, d), standardised targets (n,) and a seed.
Fit = Callable[[np.ndarray, np.ndarray, int], Predictor]
PAPER_CONFIG = Path(__file__).parents[2] / "configs" / "paper.yaml"
# The data sets whose required accuracy is stated in percent. They are also scored by their relative error.
PERCENT_SETS = ["satdrag"]


class Method(NamedTuple):
    """A method in the comparison, with the label that it has in tables and figures."""

    label: str
    fit: Fit | None  # None for results that came from another checkout
    test_rows: int | None = None  # a slow predictor is scored on only this many random test rows


class Fitted:
    """A ProSpar model as a `Predictor`. It also has the model's own intervals, which need not be normal."""

    def __init__(self, model: Any) -> None:
        self.interval = model.interval
        self.members = "+".join(model.description.members)
        self.predict = partial(model.predict, return_std=True)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.predict(x)


def prospar(x: np.ndarray, y: np.ndarray, seed: int, **options: Any) -> Fitted:
    from prospar_lightning import ProSparRegressor

    return Fitted(ProSparRegressor(random_state=seed, **options).fit(x, y).model_)


def prospar_paper(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Fit Li and Mak's model, with the settings in configs/paper.yaml."""
    config = yaml.safe_load(PAPER_CONFIG.read_text())
    return prospar(x, y, seed, **config["model"], **config["data"], **config["trainer"])


def imported(module: str, name: str, **options: Any) -> Fit:
    """Return a `Fit` that calls the function `name` in a module of this folder, with these options.

    The module is imported only when the fit runs, so that only the methods that need torch pay for it.
    """

    def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
        function = getattr(import_module(f"scripts.compare.{module}"), name)
        return function(x, y, seed, **options)

    return fit


METHODS = {
    "prospar": Method("ProSpar, default", prospar),
    "prospar-quarter": Method("ProSpar, effort 1/4", partial(prospar, effort=0.25)),
    "prospar-four": Method("ProSpar, effort 4", partial(prospar, effort=4.0)),
    "prospar-0.2": Method("ProSpar 0.2", None),
    "prospar-0.1": Method("ProSpar 0.1", None),
    "prospar-paper": Method("ProSpar, the paper's", prospar_paper),
    "network": Method("Plain network", imported("everyday", "network")),
    "network-long": Method("Plain network, 5 × the steps", imported("everyday", "network", steps=60_000)),
    "realmlp": Method("RealMLP", imported("everyday", "realmlp")),
    "exact": Method("Exact GP", imported("everyday", "exact_gp")),
    "vecchia25": Method("Scaled Vecchia, 25", partial(peers.vecchia, neighbours=25, estimation_rows=5000)),
    "vecchia150": Method(
        "Scaled Vecchia, 150", partial(peers.vecchia, neighbours=150, estimation_rows=2000), 5000
    ),
    "svgp": Method("SVGP", peers.svgp),
    "lagp": Method("Hybrid local GP", peers.local_gp, 500),
    "deepgp": Method("Vecchia deep GP", peers.deep_gp, 500),
    "healed": Method("Healed experts", imported("healed_experts", "healed_experts"), 5000),
    "trees": Method("Boosted trees", peers.trees),
    "kriging": Method("Nearest-row kriging", imported("massive", "NeighbourKriging", local=False)),
    "kriging-local": Method(
        "Nearest-row kriging, local scale", imported("massive", "NeighbourKriging", local=True)
    ),
    "lightgbm": Method("LightGBM", imported("massive", "lightgbm")),
    "vecchia-patches": Method("Vecchia, fitted on patches", imported("massive", "vecchia")),
    "muygps": Method("MuyGPs", imported("massive", "muygps")),
}


def scores(y: np.ndarray, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    """Score normal predictions with this `mean` (n,) and `std` (n,) against the observed values y (n,).

    The scores are the root mean squared error, the continuous ranked probability score, the negative log
    predictive density, and the coverage of the 95% intervals.
    """
    z = (y - mean) / std
    crps = std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return {
        "rmse": float(np.sqrt(np.mean((y - mean) ** 2))),
        "crps": float(crps.mean()),
        "nlpd": float(-norm.logpdf(y, mean, std).mean()),
        "coverage": float(np.mean(np.abs(z) < norm.ppf(0.975))),
    }


def run_trial(method: Method, name: str, seed: int, folder: Path | None) -> dict[str, Any]:
    """Fit the method to the standardised data set `name`, and return its test scores, times and peak memory.

    Scores are in the target's own units. Times are CPU seconds of one thread, which other load on the machine
    hardly changes.
    """
    problem = load_problem(name, seed, folder)
    x_mean = problem.x.mean(axis=0)
    x_std = problem.x.std(axis=0)
    x_std[np.ptp(problem.x, axis=0) == 0] = 1
    y_mean = problem.y.mean()
    y_std = problem.y.std()
    x_test, y_test = peers.subset(problem.x_test, problem.y_test, method.test_rows or len(problem.y_test), 0)
    started = time.process_time()
    predict = method.fit((problem.x - x_mean) / x_std, (problem.y - y_mean) / y_std, seed)
    fitted = time.process_time()
    mean, std = predict((x_test - x_mean) / x_std)
    predicted = time.process_time()
    mean = y_mean + y_std * mean
    std = y_std * std
    found: dict[str, Any] = scores(y_test, mean, std)
    for coverage in (0.5, 0.8):
        lower, upper = norm.interval(coverage, mean, std)
        if isinstance(predict, Fitted):
            lower, upper = y_mean + y_std * np.array(predict.interval((x_test - x_mean) / x_std, coverage))
        found[f"coverage{100 * coverage:.0f}"] = float(np.mean((lower <= y_test) & (y_test <= upper)))
    if isinstance(predict, Fitted):
        found["members"] = predict.members
    if name in PERCENT_SETS:
        found["rmspe"] = float(100 * np.sqrt(np.mean((mean / y_test - 1) ** 2)))
    return found | {
        "fit_seconds": fitted - started,
        "predict_seconds": predicted - fitted,
        "test_rows": len(y_test),
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


if __name__ == "__main__":
    method_name, set_name, seed_text, *folders = sys.argv[1:]
    folder_path = Path(folders[0]) if folders else None
    print(json.dumps(run_trial(METHODS[method_name], set_name, int(seed_text), folder_path)))
