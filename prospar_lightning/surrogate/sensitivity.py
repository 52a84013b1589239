"""The Sobol indices of a model's predicted mean, for `Surrogate.sensitivity` and the report.

`scipy.stats.sobol_indices` estimates them. Their intervals come from doing the same for functions that are
drawn from the posterior.
"""

from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from prospar_lightning.gp.predictive import normal_quantile
from prospar_lightning.io.columns import Columns, locate
from prospar_lightning.surrogate.design.constraints import Constraint
from prospar_lightning.surrogate.paths import Paths
from prospar_lightning.surrogate.propagation import Estimate
from prospar_lightning.surrogate.space import Bounds, Space
from prospar_lightning.surrogate.uncertain_inputs import Quantiles, is_distribution, quantiles_of

# About this many predictions are spent on one set of indices. Each base point takes d + 2 of them.
PREDICTIONS = 60_000
# The fewest base points, however many inputs there are.
FEWEST_POINTS = 512
# The most base points, however few inputs there are.
MOST_POINTS = 8192
# An interval rests on this many independent sets of points.
REPEATS = 4
# This many functions are drawn from the posterior for each of those sets.
DRAWS = 32


class Sensitivity(NamedTuple):
    """The Sobol indices, which are shares of the variance of the predicted mean.

    Each field is an array (d,) or (d, targets), or an `Estimate` of such arrays.
    """

    first_order: Any  # the share that an input explains alone
    total: Any  # the share that it explains alone and through all its interactions


def split_bounds(bounds: Bounds | None, columns: Columns) -> tuple[Bounds | None, dict[int, Quantiles]]:
    """Split the user's `bounds` for a sensitivity analysis into plain ranges and SciPy distributions.

    Returns the entries that describe uniform inputs, by name, and the quantile functions of the other
    entries' distributions, by the input's position.
    """
    if not isinstance(bounds, Mapping):
        return bounds, {}
    distributions = {name: given for name, given in bounds.items() if is_distribution(given)}
    positions = locate(list(map(str, distributions)), columns.inputs, "The model")
    functions = {
        i: quantiles_of(given, i, columns) for i, given in zip(positions, distributions.values(), strict=True)
    }
    return {name: given for name, given in bounds.items() if name not in distributions}, functions


def sobol_indices(
    mean_at: Callable[[np.ndarray], np.ndarray],
    space: Space,
    seed: int | None,
    distributions: Mapping[int, Quantiles] = MappingProxyType({}),
) -> Sensitivity:
    """Estimate the Sobol indices (d, ...) of `mean_at`, which maps rows (n, d) to values (n, ...).

    The inputs are uniform in the `space`, except for those that have `distributions`.
    """

    def rows_at(unit: np.ndarray) -> np.ndarray:
        x = space.at(unit)
        for i, quantiles in distributions.items():
            x[:, i] = quantiles(unit[:, i])
        return x

    inputs = len(space.low)
    points = 2 ** int(np.log2(np.clip(PREDICTIONS / (inputs + 2), FEWEST_POINTS, MOST_POINTS)))
    shape = mean_at(rows_at(np.full((1, inputs), 0.5))).shape[1:]
    # SciPy needs two inputs or more, so a model of one input gets a second that has no effect.
    with np.errstate(divide="ignore", invalid="ignore"):
        found = stats.sobol_indices(
            func=lambda unit: mean_at(rows_at(unit[:inputs].T)).reshape(unit.shape[1], -1).T,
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


def with_intervals(
    indices: Sensitivity,
    sample_paths: Callable[..., Paths],
    space: Space,
    seed: int | None,
    distributions: Mapping[int, Quantiles],
    level: float,
) -> Sensitivity:
    """Return the `indices` of the mean as `Estimate`s, with intervals of the coverage `level`.

    The intervals show how the indices vary between functions that `sample_paths` draws from the posterior,
    and between independent sets of points.
    """
    normal_quantile(level)  # This call only checks that the coverage lies between 0 and 1.
    repeats = []
    for own_seed in np.random.default_rng(seed).integers(2**31, size=REPEATS).tolist():
        paths = sample_paths(DRAWS, seed=own_seed)
        repeats.append(sobol_indices(partial(_by_row, paths), space, own_seed, distributions))
    # These are the first-order indices and then the total ones, each (all draws, d, ...).
    by_kind = (np.moveaxis(np.concatenate(kind, axis=1), 1, 0) for kind in zip(*repeats, strict=True))
    return Sensitivity(
        *(Estimate.of(value, draws, level) for value, draws in zip(indices, by_kind, strict=True))
    )


def _by_row(paths: Paths, x: np.ndarray) -> np.ndarray:
    """Evaluate the posterior draws `paths` at x (n, d), as (n, draws) or (n, draws, targets).

    The rows come first, so that `sobol_indices` can treat each draw as one output of a function.
    """
    return paths.values(x).swapaxes(0, 1)


def dependence_note(relations: list[Constraint]) -> str:
    """Return the warning that Sobol indices mislead, because the training inputs obey linear `relations`."""
    return (
        f"The inputs are not independent: all training rows obey "
        f"{'; '.join(each.text for each in relations[:3])}. "
        "Sobol indices vary them one by one, and so rest on places where the model has no data."
    )
