"""Noise-free functions on few rows, beside textbook kriging: python -m scripts.compare.few_rows"""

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

# A lower CRPS, in units of the function's spread, is as good as exact.
FLOOR = 1e-4
KERNEL_ROWS = 500


def design(name: str, seed: int) -> Problem:
    """A Latin hypercube and random test rows, standardised."""
    (function, inputs, rows), rng = FUNCTIONS[name], np.random.default_rng(seed)
    x, x_test = qmc.LatinHypercube(inputs, rng=rng).random(rows), rng.random((1000, inputs))
    y, y_test = function(x), function(x_test)
    y, y_test = ((values - y.mean()) / y.std() for values in (y, y_test))
    return Problem((x - 0.5) * 12**0.5, y, (x_test - 0.5) * 12**0.5, y_test)


def _correlation(squares: np.ndarray, gaussian: bool) -> tuple[np.ndarray, np.ndarray]:
    """And its slope by the squared distance."""
    if gaussian:
        return np.exp(-squares / 2), -np.exp(-squares / 2) / 2
    t = np.sqrt(5 * squares)
    return (1 + t + t**2 / 3) * np.exp(-t), -5 / 6 * (1 + t) * np.exp(-t)


def kriging(x: np.ndarray, y: np.ndarray) -> Predictor:
    """The likelier of a Gaussian and a Matérn 5/2, each with a length-scale per input and a nugget."""
    apart, few, inputs = (x[:KERNEL_ROWS, None] - x[:KERNEL_ROWS]) ** 2, y[:KERNEL_ROWS], x.shape[1]

    def deviance(logs: np.ndarray, gaussian: bool) -> tuple[float, np.ndarray]:
        gains, nugget = np.exp(logs[:-1]), np.exp(logs[-1])
        rho, slope = _correlation(apart @ gains, gaussian)
        factor = cho_factor(rho + nugget * np.eye(len(few)))
        alpha = cho_solve(factor, few)
        w = cho_solve(factor, np.eye(len(few))) - np.outer(alpha, alpha) / np.mean(alpha * few)
        gradient = np.append(np.tensordot(w * slope, apart) * gains, nugget * np.trace(w))
        return len(few) * np.log(alpha @ few) + 2 * np.log(factor[0].diagonal()).sum(), gradient

    start, bounds = np.append(np.full(inputs, -np.log(inputs)), -5), [(-14, 8)] * inputs + [(-23, 2)]
    fits = {
        gaussian: minimize(deviance, start, (gaussian,), jac=True, bounds=bounds)
        for gaussian in (True, False)
    }
    gaussian = min(fits, key=lambda kind: fits[kind].fun)
    logs = fits[gaussian].x

    def with_rows(new: np.ndarray) -> np.ndarray:
        return _correlation((x[:, None] - new) ** 2 @ np.exp(logs[:-1]), gaussian)[0]

    factor = cho_factor(with_rows(x) + np.exp(logs[-1]) * np.eye(len(x)))
    alpha = cho_solve(factor, y)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cross = with_rows(new)
        left = 1 + np.exp(logs[-1]) - (cross * cho_solve(factor, cross)).sum(axis=0)
        return alpha @ cross, np.sqrt(np.mean(alpha * y) * left.clip(1e-14))

    return predict


def compared(name: str, seed: int) -> tuple[float, float, float, float, float]:
    """Our CRPS over kriging's, our coverage and its, and our seconds and its."""
    x, y, x_test, y_test = design(name, seed)
    started = time.process_time()
    model = ProSparRegressor().fit(x, y)
    halfway, rival = time.process_time(), kriging(x, y)
    seconds = halfway - started, time.process_time() - halfway
    ours, theirs = scores(y_test, *model.predict(x_test, True)), scores(y_test, *rival(x_test))
    return (
        max(ours["crps"], FLOOR) / max(theirs["crps"], FLOOR),
        ours["coverage"],
        theirs["coverage"],
        *seconds,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11, 12])
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    found = np.array([[compared(name, seed) for seed in seeds] for name in FUNCTIONS])
    for name, each in zip(FUNCTIONS, found, strict=True):
        print(f"{name:<22}CRPS ratio {each[:, 0].round(2)}, coverage {each[:, 1]}")
    ratios, (ours, theirs, seconds, its_seconds) = found[..., 0], np.median(found[..., 1:], axis=(0, 1))
    print(f"CRPS ratio: geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {ratios.max():.2f}")
    print(
        f"Medians: coverage {ours:.3f}, kriging's {theirs:.3f}; {seconds:.2f} s, kriging's {its_seconds:.2f}"
    )


if __name__ == "__main__":
    main()
