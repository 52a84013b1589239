"""Fit and score one method on one data set, and print the result as a line of JSON.

run.py starts this module in a process of its own, with the arguments METHOD SET SEED [FOLDER].
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import norm

from scripts.compare.peers import subset
from scripts.compare.problems import Predictor, load_problem

# A method's fit. It takes inputs (n, d), targets (n,) and a seed.
Fit = Callable[[np.ndarray, np.ndarray, int], Predictor]
# The data sets whose required accuracy is stated in percent. They are also scored by their relative error.
PERCENT_SETS = ["satdrag"]


class Method(NamedTuple):
    """A method in the comparison, with the label that it has in tables and figures."""

    label: str
    fit: Fit
    test_rows: int | None = None  # a slow predictor is scored on only this many random test rows


def imported(module: str, name: str, **options: Any) -> Fit:
    """Return a `Fit` that calls the function `name` in a module of this folder, with these options.

    The module is imported only when the fit runs, so that each method's time includes only its own imports.
    """

    def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
        function = getattr(import_module(f"scripts.compare.{module}"), name)
        return function(x, y, seed, **options)

    return fit


def rival(module: str, name: str, **options: Any) -> Fit:
    """Return a `Fit` like that of `imported`, which standardises the table for the method.

    The rivals expect inputs and a target with mean 0 and variance 1. Predictions are in the original units.
    """

    def fit(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
        x_mean = x.mean(axis=0)
        x_std = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
        y_mean = y.mean()
        y_std = y.std()
        predict = imported(module, name, **options)((x - x_mean) / x_std, (y - y_mean) / y_std, seed)

        def predict_in_own_units(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mean, std = predict((new - x_mean) / x_std)
            return y_mean + y_std * mean, y_std * std

        return predict_in_own_units

    return fit


METHODS = {
    "default": Method("Our default fit", imported("ours", "AutomaticFit")),
    "effort4": Method("Our default fit, effort 4", imported("ours", "AutomaticFit", effort=4.0)),
    # Any option of the experts restricts the automatic fit to experts. Most have this value anyway.
    "experts": Method("Experts alone", imported("ours", "AutomaticFit", shortlist=128)),
    "paper": Method("The paper's model", imported("ours", "paper_model")),
    "kriging": Method("Nearest-row kriging", rival("massive", "NeighbourKriging", local=False)),
    "kriging-local": Method(
        "Nearest-row kriging, local scale", rival("massive", "NeighbourKriging", local=True)
    ),
    "exact": Method("Exact GP", rival("everyday", "exact_gp")),
    "vecchia25": Method("Scaled Vecchia, 25", rival("peers", "vecchia", neighbours=25, estimation_rows=5000)),
    "vecchia150": Method(
        "Scaled Vecchia, 150", rival("peers", "vecchia", neighbours=150, estimation_rows=2000), 5000
    ),
    "vecchia-patches": Method("Vecchia, fitted on patches", rival("massive", "vecchia")),
    "muygps": Method("MuyGPs", rival("massive", "muygps")),
    "svgp": Method("SVGP", rival("peers", "svgp")),
    # This is laGP's default nugget, which Li and Mak use for the satellite.
    "lagp": Method("Hybrid local GP", rival("peers", "local_gp", nugget=1e-4), 500),
    "deepgp": Method("Vecchia deep GP", rival("peers", "deep_gp"), 500),
    "healed": Method("Healed experts", rival("healed_experts", "healed_experts"), 5000),
    "network": Method("Plain network", rival("everyday", "network")),
    "lightgbm": Method("LightGBM", rival("massive", "lightgbm")),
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
    """Fit the method to the data set `name`, and return its test scores, times and peak memory.

    Scores are in the target's own units. Times are CPU seconds of one thread.
    """
    problem = load_problem(name, seed, folder)
    x_test, y_test = subset(problem.x_test, problem.y_test, method.test_rows or len(problem.y_test), 0)
    started = time.process_time()
    predict = method.fit(problem.x, problem.y, seed)
    fitted = time.process_time()
    mean, std = predict(x_test)
    predicted = time.process_time()
    found: dict[str, Any] = scores(y_test, mean, std)
    if hasattr(predict, "members"):
        found["members"] = "+".join(predict.members)
    if name in PERCENT_SETS:
        found["rmspe"] = float(100 * np.sqrt(np.mean((mean / y_test - 1) ** 2)))
    return found | {
        "fit_seconds": fitted - started,
        "predict_seconds": predicted - fitted,
        "rows": len(problem.x),
        "inputs": problem.x.shape[1],
        "test_rows": len(y_test),
        "peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


if __name__ == "__main__":
    method_name, set_name, seed_text, *folders = sys.argv[1:]
    folder_path = Path(folders[0]) if folders else None
    print(json.dumps(run_trial(METHODS[method_name], set_name, int(seed_text), folder_path)))
