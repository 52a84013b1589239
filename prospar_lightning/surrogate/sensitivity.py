"""Sobol indices of a model's mean."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from prospar_lightning.surrogate.design.constraints import Constraint
from prospar_lightning.surrogate.space import Space

# The predictions to spend, and the fewest and most base points that they are cut into.
PREDICTIONS, FEWEST_POINTS, MOST_POINTS = 60_000, 512, 8192


class Sensitivity(NamedTuple):
    """Shares of the variance of the predicted mean, each (d,) or (d, targets)."""

    first_order: np.ndarray  # what an input explains alone
    total: np.ndarray  # with all its interactions


def sobol_indices(mean_at: Callable[[np.ndarray], np.ndarray], space: Space, seed: int | None) -> Sensitivity:
    inputs = len(space.low)
    points = 2 ** int(np.log2(np.clip(PREDICTIONS / (inputs + 2), FEWEST_POINTS, MOST_POINTS)))
    shape = mean_at(space.at(np.zeros((1, inputs)))).shape[1:]
    # SciPy wants two inputs or more, so it gets one that does nothing.
    with np.errstate(divide="ignore", invalid="ignore"):
        found = stats.sobol_indices(
            func=lambda unit: mean_at(space.at(unit[:inputs].T)).T,
            n=points,
            dists=[stats.uniform()] * max(2, inputs),
            rng=seed,
        )
    first, total = (
        np.reshape(part, (-1, max(2, inputs))).T[:inputs].reshape(inputs, *shape)
        for part in (found.first_order, found.total_order)
    )
    # Sampling error may put an estimate just outside what is possible.
    first = np.nan_to_num(first).clip(0, 1)
    return Sensitivity(first, np.nan_to_num(total).clip(first, 1))


def dependence_note(relations: list[Constraint]) -> str:
    return (
        f"The inputs are not independent: all training rows obey "
        f"{'; '.join(each.text for each in relations[:3])}. "
        "Sobol indices vary them one by one, and so rest on places where the model has no data."
    )
