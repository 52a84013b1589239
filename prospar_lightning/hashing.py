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
