"""Time whole fits against what users would run instead: python -m scripts.speed.waits JOB [SET ...]

network: our CRPS when given no more time than a plain neural network takes.
small: the default fit against scikit-learn's exact GP.
wide: the default fit of 2,000 rows of 128 inputs against a plain exact GP.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from scripts.compare import everyday
from scripts.compare.collected import Problem
from scripts.compare.problems import Predictor, load_problem
from scripts.compare.trial import Fit, prospar, scores


def scikit_learn(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Fit scikit-learn's exact GP, with noise and a Matérn 5/2 kernel that has a length-scale per input."""
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5) + kernels.WhiteKernel(0.1)
    with warnings.catch_warnings(action="ignore"):
        return partial(GaussianProcessRegressor(kernel, random_state=seed).fit(x, y).predict, return_std=True)


def wide_problem() -> Problem:
    """Return 2,000 training rows and 2,000 test rows of 128 inputs, of which only ten affect the target."""
    rng = np.random.default_rng(0)
    x = rng.random((4000, 128))
    y = (
        np.sin(5 * x[:, 0] * x[:, 1])
        + (2 * x[:, 2] - 1) ** 2
        + x[:, 3:10].mean(1)
        + rng.normal(0, 0.05, len(x))
    )
    return Problem(x[:2000], y[:2000], x[2000:], y[2000:])


def timed(fit: Fit, problem: Problem) -> tuple[float, float]:
    """Fit the standardised problem, and return the fit's seconds and the test CRPS in standardised units."""
    x, y, x_test, y_test = problem
    x_shift = x.mean(0)
    x_scale = np.where(np.ptp(x, axis=0) > 0, x.std(0), 1)
    started = time.perf_counter()
    predict = fit((x - x_shift) / x_scale, (y - y.mean()) / y.std(), 0)
    took = time.perf_counter() - started
    mean, std = predict((x_test - x_shift) / x_scale)
    return took, scores((y_test - y.mean()) / y.std(), mean, std)["crps"]


def main() -> None:
    """Print a Markdown table of our time and CRPS against the rival's, with a row for each data set."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    rivals = {"network": everyday.network, "small": scikit_learn, "wide": everyday.exact_gp}
    parser.add_argument("job", choices=rivals)
    parser.add_argument("sets", nargs="*", default=["wide"])
    parser.add_argument("--data", type=Path)
    options = parser.parse_args()
    # A tiny fit comes first, so that the timed fits do not pay for imports.
    timed(prospar, load_problem("piston-20", 0, None))
    print("| set | rival's seconds | ours | ratio | our CRPS over the rival's |\n|---|--:|--:|--:|--:|")
    for name in options.sets:
        problem = wide_problem() if name == "wide" else load_problem(name, 0, options.data)
        rival_time, rival_crps = timed(rivals[options.job], problem)
        max_time = rival_time if options.job == "network" else None
        took, crps = timed(partial(prospar, max_time=max_time), problem)
        print(
            f"| {name} | {rival_time:.1f} | {took:.1f} | {took / rival_time:.2f} | {crps / rival_crps:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
