"""Random numbers that depend on a row's values alone."""

import numpy as np


def row_hashes(values: np.ndarray, salt: int) -> np.ndarray:
    """A number in [0, 1) for each row of (n, c) values, the same for equal rows.

    The mixing is SplitMix64's (Steele et al. 2014).
    """
    state = np.full(len(values), (salt * 0x9E3779B97F4A7C15 + 1) % 2**64, np.uint64)
    for column in (values.astype(np.float64) + 0.0).T:  # adding zero turns −0 into 0
        state = (state ^ np.ascontiguousarray(column).view(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


def distinct_rows(x: np.ndarray) -> np.ndarray:
    """In their order."""
    _, first = np.unique(row_hashes(x, 0), return_index=True)
    return x[np.sort(first)]


def without_copies(rows: np.ndarray, inputs: int) -> np.ndarray:
    """Rows that were pasted in twice say nothing new. But counts and ratings can agree by chance.

    That shows in other rows with equal inputs, which do not agree.
    """
    if not len(rows):
        return rows
    _, first, copy_of, copies = np.unique(
        row_hashes(rows, 0), return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == len(rows):
        return rows
    disagreeing = len(first) - len(distinct_rows(rows[:, :inputs]))
    if len(np.unique(rows[first, inputs])) >= len(first) / 2 or 10 * disagreeing < (copies > 1).sum():
        return rows[np.sort(first)]
    kept = np.argsort(copy_of, kind="stable")[:: np.gcd.reduce(copies)]
    return rows[np.sort(kept)]


def tidied(values: np.ndarray, step: np.ndarray | float | None = None) -> np.ndarray:
    """To 13 digits of their own size, or of the step's if that is larger, so that 0.1 + 0.2 is 0.3."""
    size = np.fmax(np.abs(values), 1e-280 if step is None else step)
    unit = 10.0 ** np.clip(12 - np.floor(np.log10(size)), 0, 300)
    return np.asarray(np.round(values * unit) / unit)


def run_hashes(x: np.ndarray) -> np.ndarray:
    """The same for inputs that differ only by rounding, as after a trip through text."""
    return row_hashes(tidied(x), 0)
