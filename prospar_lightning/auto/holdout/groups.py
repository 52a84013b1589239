"""Finding rows that belong together, such as the time points of one run or the depths at one site.

`choose_holdout` calls `find_groups` if the user has named no groups. It then holds out whole groups, since
scattered rows would not show how well a new run or site is predicted.
"""

import itertools

import numpy as np

# Groups are sought among at most this many rows.
MAX_ROWS = 60_000
# Rows count as grouped only if they fall into at least this many groups.
MIN_GROUPS = 5
# Pairs of columns are tried among this many: the repeating columns that have the most distinct values.
SEED_COLUMNS = 12
# Two columns define groups if they show at most this share of the combinations that chance would give.
MOST_COMBINATION_SHARE = 0.5
# A further column belongs to the groups if it multiplies their number by less than this.
MOST_SPLITTING = 1.1
# The median size of the groups must be at least this share of their mean size. Coarsely rounded measurements
# also go together, but in a few common combinations and many rare ones.
LEAST_MEDIAN_SIZE = 0.3


def _codes(values: np.ndarray) -> np.ndarray:
    """Number the distinct `values` (n,) from 0, and return each value's number (n,)."""
    _, codes = np.unique(values, return_inverse=True)
    return codes


def _combined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Number the distinct pairs of values in two columns, and return the number of each row's pair (n,).

    a (n,) and b (n,) must hold integers from 0 upward.
    """
    return _codes(a * (b.max() + 1) + b)


def find_groups(x: np.ndarray) -> list[int]:
    """Detect whether the rows come in groups, and return the positions of the inputs that a group shares.

    The list is empty if there are no groups. Two inputs reveal groups if their values occur in far fewer
    combinations than they would if they were independent, as a borehole's latitude and longitude do. The pair
    that gives the most groups wins. The rows of x (n, d) must be distinct and in random order.
    """
    codes = [_codes(column) for column in x[:MAX_ROWS].T]
    rows = len(codes[0])
    repeating = sorted(
        (i for i, c in enumerate(codes) if 0 < c.max() < 0.9 * rows), key=lambda i: -codes[i].max()
    )
    best: list[int] = []
    best_count = MIN_GROUPS - 1
    for a, b in itertools.combinations(repeating[:SEED_COLUMNS], 2):
        if a in best and b in best:
            continue
        groups = _combined(codes[a], codes[b])
        # The rows are in random order, so shifting one column by a row makes it independent of the other.
        by_chance = _combined(codes[a], np.roll(codes[b], 1))
        count = groups.max() + 1
        if count <= best_count or count > MOST_COMBINATION_SHARE * (by_chance.max() + 1):
            continue
        columns = [i for i in repeating if _combined(groups, codes[i]).max() < MOST_SPLITTING * count]
        sizes = np.bincount(groups)
        if np.median(sizes) >= LEAST_MEDIAN_SIZE * sizes.mean():
            best = sorted(columns)
            best_count = count
    return best
