"""Finds stepped inputs: numeric inputs that take only a few values, their levels, as in a factorial design.

No row lies between two levels, so the rows cannot show how the target behaves there. The exact GP and the
calibration both allow for that.
"""

import math

import numpy as np
import torch
from torch import Tensor

# An input is stepped if it has at most this many values.
MAX_LEVELS = 256
# A stepped input must also have at least this many rows for each value, on average.
ROWS_PER_LEVEL = 4


def stepped_inputs(x: np.ndarray) -> dict[int, np.ndarray]:
    """Find the inputs that take only a few values, and return each one's sorted values by its column.

    x (n, d) holds distinct rows. A column counts if it has at most `MAX_LEVELS` values, with at least
    `ROWS_PER_LEVEL` rows for each on average. A constant column has one value.
    """
    most_levels = min(MAX_LEVELS, len(x) // ROWS_PER_LEVEL)
    values_by_column = {index: np.unique(column) for index, column in enumerate(x.T)}
    return {index: values for index, values in values_by_column.items() if len(values) <= most_levels}


def is_grid(x: np.ndarray) -> bool:
    """Return whether the rows hold at least half of all combinations of the columns' values."""
    return math.prod(len(np.unique(column)) for column in x.T) <= 2 * len(x)


def level_gaps(x: np.ndarray) -> Tensor:
    """Return the median step between the values of each input that takes only a few, as (d,).

    x (n, d) holds distinct rows. The result is 0 for all other inputs. An input with two values counts only
    if the rows form a grid. Elsewhere it is taken for an on/off flag, with nothing in between.
    """
    gaps = torch.zeros(x.shape[1], dtype=torch.float64)
    fewest_levels = 2 if is_grid(x) else 3
    for column, levels in stepped_inputs(x).items():
        if len(levels) >= fewest_levels:
            gaps[column] = torch.tensor(levels).diff().median()
    return gaps


def constant_within(groups: np.ndarray, x: np.ndarray) -> list[int]:
    """Return the columns of x (n, d) that vary, but not within any group. `groups` (n,) labels the rows."""
    _, first, group = np.unique(groups, return_index=True, return_inverse=True)
    varies = (x != x[:1]).any(0)
    return np.flatnonzero(varies & (x == x[first][group]).all(0)).tolist()
