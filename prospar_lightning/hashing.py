"""Hashes of a table's rows, and the removal of duplicate rows.

A row's hash serves as a random number that depends only on the row's values. The code that holds rows out or
samples them uses it, so that equal rows are treated alike wherever they stand in the table.
"""

import numpy as np


def row_hashes(values: np.ndarray, salt: int) -> np.ndarray:
    """Hash each row of `values`, (n, c), to a number in [0, 1). Equal rows get equal numbers.

    Another `salt` gives other numbers. The bits are mixed as in SplitMix64 (Steele et al. 2014).
    """
    state = np.full(len(values), (salt * 0x9E3779B97F4A7C15 + 1) % 2**64, np.uint64)
    for column in (values.astype(np.float64) + 0.0).T:  # Adding zero turns −0 into 0.
        state = (state ^ np.ascontiguousarray(column).view(np.uint64)) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(11)) / 2.0**53


def distinct_rows(x: np.ndarray) -> np.ndarray:
    """Return the first occurrence of each distinct row of `x`, in their original order."""
    _, first = np.unique(row_hashes(x, 0), return_index=True)
    return x[np.sort(first)]


def drop_copied_rows(rows: np.ndarray, inputs: int) -> np.ndarray:
    """Remove the rows that are copies of others, but keep those that are equal by chance.

    `rows` is (n, c), with the first `inputs` columns followed by a target. A row that was pasted in twice
    says nothing new. But targets such as counts and ratings can agree by chance, and then the table also has
    rows with equal inputs that do not agree.

    So all duplicates are removed if the target has at least half as many distinct values as there are
    distinct rows, or if disagreements are fewer than a tenth of the duplicated rows. Otherwise only
    repetitions of the whole table are removed.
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
    # Equal rows are adjacent in this order, so the stride divides every row's count by the same number.
    kept = np.argsort(copy_of, kind="stable")[:: np.gcd.reduce(copies)]
    return rows[np.sort(kept)]


def round_significant(values: np.ndarray, step: np.ndarray | float | None = None) -> np.ndarray:
    """Round values to 13 significant digits, so that 0.1 + 0.2 becomes 0.3.

    If `step`, the spacing of a grid, is larger than a value, the digits are counted from the step's size.
    """
    size = np.fmax(np.abs(values), 1e-280 if step is None else step)
    unit = 10.0 ** np.clip(12 - np.floor(np.log10(size)), 0, 300)
    return np.asarray(np.round(values * unit) / unit)


def run_hashes(x: np.ndarray) -> np.ndarray:
    """Hash each row of the inputs `x` (n, d) to a number (n,), ignoring differences due to rounding.

    The code that suggests a simulator's next runs compares these hashes, so as not to suggest inputs that
    were already tried. Inputs that were written as text and read back keep their hash.
    """
    return row_hashes(round_significant(x), 0)
