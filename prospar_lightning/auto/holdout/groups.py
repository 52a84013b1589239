"""Finding rows that belong together, such as the time points of one run or the depths at one site."""

import itertools

import numpy as np

MAX_ROWS = 60_000
MIN_GROUPS = 5
# Pairs are tried among this many columns: those with the most values.
SEED_COLUMNS = 12
# Columns go together if they show at most this share of the combinations that chance would give.
TOGETHER = 0.5
# A further column belongs to the groups if it splits hardly any.
SPLIT = 1.1
# Coarsely rounded measurements also go together, but in a few common combinations and many rare ones.
LEAST_MEDIAN_SIZE = 0.3  # of the mean size


def _codes(values: np.ndarray) -> np.ndarray:
    _, codes = np.unique(values, return_inverse=True)
    return codes


def _combined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _codes(a * (b.max() + 1) + b)


def find_groups(x: np.ndarray) -> list[int]:
    """The columns on which the rows of a group agree; none if there are no groups.

    The rows are distinct and in random order.
    """
    codes = [_codes(column) for column in x[:MAX_ROWS].T]
    rows = len(codes[0])
    repeating = sorted(
        (i for i, c in enumerate(codes) if 0 < c.max() < 0.9 * rows), key=lambda i: -codes[i].max()
    )
    best: list[int] = []
    most = MIN_GROUPS - 1
    for a, b in itertools.combinations(repeating[:SEED_COLUMNS], 2):
        if a in best and b in best:
            continue
        groups, by_chance = _combined(codes[a], codes[b]), _combined(codes[a], np.roll(codes[b], 1))
        count = groups.max() + 1
        if count <= most or count > TOGETHER * (by_chance.max() + 1):
            continue
        columns = [i for i in repeating if _combined(groups, codes[i]).max() < SPLIT * count]
        sizes = np.bincount(groups)
        if np.median(sizes) >= LEAST_MEDIAN_SIZE * sizes.mean():
            best, most = sorted(columns), count
    return best
