"""Samples of inputs that the user describes by distributions, fixed values or a table.

`Surrogate.propagate` calls `sample_inputs`, and `sensitivity.py` uses the quantile functions.
"""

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
# The fewest samples that the user may ask for. A standard deviation needs two.
FEWEST_SAMPLES = 2


def is_distribution(given: Any) -> bool:
    """Return whether `given` is a SciPy distribution, of the older kind (`ppf`) or the newer (`icdf`)."""
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def quantiles_of(distribution: Any, column: int, columns: Columns) -> Quantiles:
    """Return the quantile function of the `distribution` that the user gave the input at position `column`.

    Raises an error if that input is categorical, or if the distribution's median is not one finite number.
    """
    name = columns.inputs[column]
    if name in columns.levels:
        raise ProSparError(
            f"The input {name!r} is categorical, so it takes no distribution. Give one category or a list of "
            "categories."
        )
    function = distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf
    try:
        median = np.asarray(function(0.5), np.float64)
    except (TypeError, ValueError):
        median = np.array(np.nan)
    if median.ndim or not np.isfinite(median):
        raise ProSparError(
            f"The distribution of {name!r} gives no single number. Check its parameters, as in "
            "scipy.stats.norm(5200, 20), where the second must be positive."
        )
    return lambda probabilities: np.asarray(function(probabilities.clip(EDGE, 1 - EDGE)), np.float64)


def sample_inputs(inputs: Any, columns: Columns, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw independent samples (n, d) of uncertain inputs, to propagate through the model.

    `inputs` is a table of samples, or a dict that gives each input a SciPy distribution, one fixed value or
    an array of samples. n is `count`, unless some input is given by fewer samples than that. Given samples
    are picked at random without replacement, and in the same order for all inputs, so that they stay paired.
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
            "The inputs that are given by samples need equally many, and at least one each, but "
            f"{listing(sizes)}."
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
    """Check one input's fixed value or samples, and return them as numbers, with categories as positions."""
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
