"""Samples of inputs that the user describes by distributions, fixed values or a table."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.io.columns import Columns, listing, locate
from prospar_lightning.surrogate.arrays import as_column, as_rows

# A quantile function, from probabilities (n,) to values (n,).
Quantiles = Callable[[np.ndarray], np.ndarray]
# Probabilities are kept this far from 0 and 1, where a quantile may be infinite.
EDGE = 1e-12
FEWEST_SAMPLES = 2


def is_distribution(given: Any) -> bool:
    """Return whether it is one of SciPy's distributions, of the older or the newer kind."""
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def quantiles_of(distribution: Any, column: int, columns: Columns) -> Quantiles:
    """Return the quantile function of an input's distribution, after checking that it gives numbers."""
    name = columns.inputs[column]
    if name in columns.levels:
        raise ProSparError(f"The input {name!r} is a category, so it takes one level or a list of levels.")
    function = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        median = np.asarray(function(0.5), np.float64)
    except (TypeError, ValueError):
        median = np.array(np.nan)
    if median.ndim or not np.isfinite(median):
        raise ProSparError(
            f"The distribution of {name!r} gives no single number. Check its parameters, as in "
            "scipy.stats.norm(5200, 20), whose second must be positive."
        )
    return lambda probabilities: np.asarray(function(probabilities.clip(EDGE, 1 - EDGE)), np.float64)


def sample_inputs(inputs: Any, columns: Columns, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return independent samples (n, d) of the inputs, as `Surrogate.propagate` takes them.

    If any input is given by samples, those set n, but at most `count` of them are picked.
    """
    require_at_least("samples", count, FEWEST_SAMPLES)
    if not isinstance(inputs, Mapping):
        inputs = dict(zip(columns.inputs, as_rows(inputs, columns).T, strict=True))
        columns = Columns(columns.inputs, columns.target, keep_missing=columns.keep_missing)
    given = dict(
        zip(locate(list(map(str, inputs)), columns.inputs, "The model"), inputs.values(), strict=True)
    )
    missing = [name for i, name in enumerate(columns.inputs) if i not in given]
    if missing:
        raise ProSparError(
            f"Nothing is given for {listing(missing)}. Give each input a distribution or a value."
        )

    values = {i: _values(each, i, columns) for i, each in given.items() if not is_distribution(each)}
    lengths = {len(each) for each in values.values()} - {1}
    if len(lengths) > 1 or 0 in lengths:
        sizes = [f"{columns.inputs[i]} has {len(each):,}" for i, each in values.items() if len(each) != 1]
        raise ProSparError(
            f"The inputs that are given by samples need equally many, and some: {listing(sizes)}."
        )
    available = max(lengths, default=count)
    rows = rng.permutation(available)[:count]
    x = np.empty((len(rows), len(columns.inputs)))
    for i in range(len(columns.inputs)):
        if i in values:
            x[:, i] = np.broadcast_to(values[i], available)[rows]
        else:
            x[:, i] = quantiles_of(given[i], i, columns)(rng.random(len(rows)))
    return x


def _values(given: Any, column: int, columns: Columns) -> np.ndarray:
    """Return one input's fixed value or its samples as numbers, with levels as positions."""
    name = columns.inputs[column]
    if np.ndim(given) > 1 or isinstance(given, tuple):
        raise ProSparError(
            f"The input {name!r} must be a SciPy distribution, one value, or a flat list of samples. For a "
            "range, give scipy.stats.uniform(low, high - low)."
        )
    values = as_column(given if np.ndim(given) else [given], name, columns).astype(np.float64)
    if np.isinf(values).any() or (np.isnan(values).any() and not columns.keep_missing):
        raise ProSparError(
            f"The input {name!r} has a value that is not finite. Fill it in, or drop that sample."
        )
    return values
