"""Fit the tables in a folder with default settings, and print their scores as one line of JSON.

`versions.Version.compute_result` runs this file in a process of its own, with the version under test on the
path. It must work with every release, so it uses only the public interface and imports nothing from the other
scripts.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean, norm

from prospar_lightning import ProSparRegressor


def normal_crps(errors: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Return the continuous ranked probability score of each normal prediction, in the shape of `errors`.

    CRPS = σ (z (2 Φ(z) − 1) + 2 φ(z) − 1 / √π),      z = error / σ
    """
    z = errors / std
    return std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)


def fit_and_score(path: Path, seed: int) -> dict[str, Any]:
    """Fit a default `ProSparRegressor` to the training rows in the .npz file `path`, and score its test rows.

    Returns the CRPS, the RMSE, the coverage of the 95% intervals, the processor time, the number of test
    rows, and the names of the models that the fit blended. The CRPS and the RMSE of several targets are
    geometric means.
    """
    table = np.load(path)
    settings = json.loads(path.with_suffix(".json").read_text())
    x = table["x"]
    y = table["y"]
    x_test = table["x_test"]
    y_test = table["y_test"]

    started = time.process_time()
    estimator = ProSparRegressor(random_state=seed, **settings["options"]).fit(x, y)
    mean, std = estimator.predict(x_test, return_std=True)
    seconds = time.process_time() - started

    errors = y_test - mean
    crps = np.maximum(normal_crps(errors, std).mean(axis=0), settings["least_crps"])
    rmse = np.maximum(np.sqrt(np.square(errors).mean(axis=0)), settings["least_crps"])
    return {
        "crps": gmean(np.ravel(crps)),
        "rmse": gmean(np.ravel(rmse)),
        "coverage": np.mean(np.abs(errors) < norm.ppf(0.975) * std),
        "seconds": seconds,
        "test_rows": len(y_test),
        "members": {name.partition(":")[0] for name in estimator.model_.description.members},
    }


def warm_up() -> None:
    """Import and compile what the fits need, so that no timed fit pays for it."""
    x = np.random.default_rng(0).random((2600, 2))
    for recipe in ("turned", "nearest"):
        try:
            estimator = ProSparRegressor(recipe=recipe, max_steps=3).fit(x, x.sum(axis=1))
        except Exception as error:
            # Releases before 0.3 have no `nearest`, and refuse it by name.
            if "recipe" not in str(error):
                raise
        else:
            estimator.predict(x)


def main() -> None:
    """Fit every table in the folder, and print their combined scores. The arguments are FOLDER SEED."""
    folder = Path(sys.argv[1])
    seed = int(sys.argv[2])
    warnings.simplefilter("ignore")
    warm_up()
    fits = [fit_and_score(path, seed) for path in sorted(folder.glob("*.npz"))]
    scores = {
        "crps": gmean([fit["crps"] for fit in fits]),
        "rmse": gmean([fit["rmse"] for fit in fits]),
        "coverage": np.median([fit["coverage"] for fit in fits]),
        "seconds": sum(fit["seconds"] for fit in fits),
    }
    result: dict[str, Any] = {name: float(f"{value:.5g}") for name, value in scores.items()}
    result["test_rows"] = min(fit["test_rows"] for fit in fits)
    result["members"] = "+".join(sorted(set().union(*(fit["members"] for fit in fits))))
    print(json.dumps(result))


if __name__ == "__main__":
    main()
