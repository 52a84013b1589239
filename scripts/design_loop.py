"""An example of a whole sequential design: python -m scripts.design_loop [--goal accuracy|minimize]

It starts from a few runs of a simulator. Each round then fits a model, asks the model for the next inputs,
and runs the simulator on them.
"""

import argparse
from collections.abc import Callable, Iterator

import numpy as np
from scipy.stats import qmc

from prospar_lightning import ProSparRegressor
from scripts.compare.simulators import HARTMANN_MINIMUM, hartmann, peak

Simulator = Callable[[np.ndarray], np.ndarray]


def rounds(
    simulator: Simulator, inputs: int, goal: str, first: int, batch: int, budget: int, seed: int
) -> Iterator[tuple[ProSparRegressor, np.ndarray]]:
    """Run a sequential design, and yield the fitted estimator and all outputs (n,) so far after each round.

    Args:
        simulator: Maps inputs (n, d), which lie in [0, 1], to outputs (n,).
        inputs: The number of inputs, d.
        goal: The goal that is passed to `Surrogate.suggest`.
        first: The number of runs in the Latin hypercube that starts the design.
        batch: The number of runs that each round adds.
        budget: The greatest number of runs in all.
        seed: The seed of the Latin hypercube and of the fits.
    """
    x = qmc.LatinHypercube(inputs, rng=seed).random(first)
    y = simulator(x)
    estimator = ProSparRegressor(warm_start=True, random_state=seed)
    while True:
        yield estimator.fit(x, y), y
        if len(x) + batch > budget:
            return
        bounds = dict.fromkeys(estimator.model_.inputs, (0, 1))
        suggested = estimator.model_.suggest(batch, goal, bounds=bounds, seed=len(x))
        x = np.vstack([x, suggested])
        y = np.concatenate([y, simulator(suggested)])


def show_minimization(seed: int) -> None:
    """Search for the minimum of Hartmann's function, and print the best value after each round."""
    for _, y in rounds(hartmann, 6, "minimize", first=48, batch=6, budget=150, seed=seed):
        excess = 1 - y.min() / HARTMANN_MINIMUM
        print(f"{len(y):3} runs: best {y.min():.4f}, {excess:.1%} above the minimum")


def show_accuracy(seed: int) -> None:
    """Learn a surface with one peak, and print the test error after each round."""
    x_test = np.random.default_rng(0).random((5000, 2))
    for estimator, y in rounds(peak, 2, "accuracy", first=30, batch=10, budget=120, seed=seed):
        rmse = np.sqrt(np.mean((estimator.predict(x_test) - peak(x_test)) ** 2))
        print(f"{len(y):3} runs: RMSE {rmse:.5f}")


def main() -> None:
    """Run the example for the goal that the command line names."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--goal", choices=["accuracy", "minimize"], default="minimize")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.goal == "minimize":
        show_minimization(options.seed)
    else:
        show_accuracy(options.seed)


if __name__ == "__main__":
    main()
