"""Compare the default fit with textbook kriging on few noise-free rows: python -m scripts.compare.few_rows"""

import argparse
import time

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.stats import qmc

from prospar_lightning import ProSparRegressor
from scripts.compare.collected import Problem
from scripts.compare.problems import Predictor
from scripts.compare.textbook import FUNCTIONS
from scripts.compare.trial import scores

# A CRPS below this, in units of the function's standard deviation, is as good as exact and is raised to it.
FLOOR = 1e-4
# The rival's kernel is fitted to at most this many rows.
KERNEL_ROWS = 500


def design(name: str, seed: int) -> Problem:
    """Return the named test function on a Latin hypercube and on random test rows, all standardised."""
    function, inputs, rows = FUNCTIONS[name]
    rng = np.random.default_rng(seed)
    x = qmc.LatinHypercube(inputs, rng=rng).random(rows)
    x_test = rng.random((1000, inputs))
    y = function(x)
    y_test = function(x_test)
    shift = y.mean()
    scale = y.std()
    # A uniform variable on [0, 1] has the variance 1/12.
    return Problem(
        (x - 0.5) * 12**0.5, (y - shift) / scale, (x_test - 0.5) * 12**0.5, (y_test - shift) / scale
    )


def _correlation(squares: np.ndarray, gaussian: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the correlation at these squared distances, and its derivative with respect to them.

    The kernel is exp(−r² / 2) if `gaussian`. Otherwise it is the Matérn 5/2, (1 + t + t² / 3) exp(−t) with t
    = √5 r.
    """
    if gaussian:
        return np.exp(-squares / 2), -np.exp(-squares / 2) / 2
    t = np.sqrt(5 * squares)
    return (1 + t + t**2 / 3) * np.exp(-t), -5 / 6 * (1 + t) * np.exp(-t)


def kriging(x: np.ndarray, y: np.ndarray) -> Predictor:
    """Fit zero-mean kriging to x (n, d) and y (n,) by maximum likelihood, and return its predictor.

    The kernel is the likelier of a Gaussian and a Matérn 5/2, each with a length-scale per input and a
    nugget.
    """
    squared_offsets = (x[:KERNEL_ROWS, None] - x[:KERNEL_ROWS]) ** 2
    targets = y[:KERNEL_ROWS]
    inputs = x.shape[1]

    def deviance(logs: np.ndarray, gaussian: bool) -> tuple[float, np.ndarray]:
        """Return n log(yᵀ K⁻¹ y) + log |K| and its gradient with respect to `logs` (d + 1,).

        Up to a constant, this is −2 times the log likelihood at the best signal variance. `logs` holds the
        logarithms of the inverse squared length-scales, and then that of the nugget.
        """
        gains = np.exp(logs[:-1])
        nugget = np.exp(logs[-1])
        rho, slope = _correlation(squared_offsets @ gains, gaussian)
        factor = cho_factor(rho + nugget * np.eye(len(targets)))
        alpha = cho_solve(factor, targets)
        w = cho_solve(factor, np.eye(len(targets))) - np.outer(alpha, alpha) / np.mean(alpha * targets)
        gradient = np.append(np.tensordot(w * slope, squared_offsets) * gains, nugget * np.trace(w))
        return len(targets) * np.log(alpha @ targets) + 2 * np.log(factor[0].diagonal()).sum(), gradient

    start = np.append(np.full(inputs, -np.log(inputs)), -5)
    bounds = [(-14, 8)] * inputs + [(-23, 2)]
    fits = {
        gaussian: minimize(deviance, start, (gaussian,), jac=True, bounds=bounds)
        for gaussian in (True, False)
    }
    gaussian = min(fits, key=lambda kind: fits[kind].fun)
    logs = fits[gaussian].x

    def with_rows(new: np.ndarray) -> np.ndarray:
        """Return the correlations (n, q) between the training rows and the points `new` (q, d)."""
        return _correlation((x[:, None] - new) ** 2 @ np.exp(logs[:-1]), gaussian)[0]

    factor = cho_factor(with_rows(x) + np.exp(logs[-1]) * np.eye(len(x)))
    alpha = cho_solve(factor, y)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cross = with_rows(new)
        left = 1 + np.exp(logs[-1]) - (cross * cho_solve(factor, cross)).sum(axis=0)
        return alpha @ cross, np.sqrt(np.mean(alpha * y) * left.clip(1e-14))

    return predict


def compared(name: str, seed: int) -> tuple[float, float, float, float, float]:
    """Fit the named test function with the default settings and by kriging, and compare the two.

    Returns our CRPS over kriging's, the coverage of our 95% intervals, that of kriging's, the CPU seconds of
    our fit, and those of kriging's.
    """
    x, y, x_test, y_test = design(name, seed)
    started = time.process_time()
    model = ProSparRegressor().fit(x, y)
    between = time.process_time()
    rival = kriging(x, y)
    our_seconds = between - started
    their_seconds = time.process_time() - between
    ours = scores(y_test, *model.predict(x_test, True))
    theirs = scores(y_test, *rival(x_test))
    crps_ratio = max(ours["crps"], FLOOR) / max(theirs["crps"], FLOOR)
    return crps_ratio, ours["coverage"], theirs["coverage"], our_seconds, their_seconds


def main() -> None:
    """Print the comparison for each test function, and then a summary of all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11, 12])
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    found = np.array([[compared(name, seed) for seed in seeds] for name in FUNCTIONS])
    for name, each in zip(FUNCTIONS, found, strict=True):
        print(f"{name:<22}CRPS ratio {each[:, 0].round(2)}, coverage {each[:, 1]}")
    ratios = found[..., 0]
    ours, theirs, seconds, their_seconds = np.median(found[..., 1:], axis=(0, 1))
    print(f"CRPS ratio: geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {ratios.max():.2f}")
    print(
        f"Medians: coverage {ours:.3f}, kriging's {theirs:.3f}; "
        f"{seconds:.2f} s, kriging's {their_seconds:.2f}"
    )


if __name__ == "__main__":
    main()
