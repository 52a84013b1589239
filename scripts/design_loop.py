"""A whole design loop: python -m scripts.design_loop [--goal accuracy|minimize]

It starts from a few runs, and then takes turns: fit, ask for the next runs, make them.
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
    """The model and all results so far, after each round. The inputs lie in [0, 1]."""
    x = qmc.LatinHypercube(inputs, rng=seed).random(first)
    y, estimator = simulator(x), ProSparRegressor(warm_start=True, random_state=seed)
    while True:
        yield estimator.fit(x, y), y
        if len(x) + batch > budget:
            return
        bounds = dict.fromkeys(estimator.model_.inputs, (0, 1))
        new = estimator.model_.suggest(batch, goal, bounds=bounds, seed=len(x))
        x, y = np.vstack([x, new]), np.concatenate([y, simulator(new)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--goal", choices=["accuracy", "minimize"], default="minimize")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.goal == "minimize":
        for _, y in rounds(hartmann, 6, "minimize", first=48, batch=6, budget=150, seed=options.seed):
            print(
                f"{len(y):3} runs: best {y.min():.4f}, {1 - y.min() / HARTMANN_MINIMUM:.1%} above the minimum"
            )
        return
    x_test = np.random.default_rng(0).random((5000, 2))
    for estimator, y in rounds(peak, 2, "accuracy", first=30, batch=10, budget=120, seed=options.seed):
        print(
            f"{len(y):3} runs: RMSE {np.sqrt(np.mean((estimator.predict(x_test) - peak(x_test)) ** 2)):.5f}"
        )


if __name__ == "__main__":
    main()
