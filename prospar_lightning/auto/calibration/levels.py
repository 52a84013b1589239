"""Stepped inputs: numbers that take only a few values, their levels, as in a factorial design."""

import math

import numpy as np

# An input is stepped if it has at most this many values, and this many rows for each on average.
MAX_LEVELS, ROWS_PER_LEVEL = 256, 4


def stepped_inputs(x: np.ndarray) -> dict[int, np.ndarray]:
    """The ascending levels of each stepped column of distinct rows. A constant has one."""
    most = min(MAX_LEVELS, len(x) // ROWS_PER_LEVEL)
    return {i: values for i, column in enumerate(x.T) if len(values := np.unique(column)) <= most}


def is_grid(x: np.ndarray) -> bool:
    """Whether the rows hold at least half of all combinations of the columns' values."""
    return math.prod(len(np.unique(column)) for column in x.T) <= 2 * len(x)
