"""Compiled functions that sort points into a k-d tree, and find the leaf into which a new point falls.

`gp/nearest/tiles.py` uses them to build the index for the search for neighbours, and `gp/nearest/index.py` to
find which region of the inputs a point lies in. They have no counterpart in plain torch.
"""

import numpy as np

from prospar_lightning._backends.jit import helper, serial

# A cut's direction is chosen from about this many rows.
PROBES = 64


@helper
def _select(keys: np.ndarray, order: np.ndarray, low: int, high: int, place: int) -> None:
    """Partition `keys[low:high]` in place round the key of rank `place`, by Hoare's quickselect.

    Afterwards no key before `place` is larger than `keys[place]`, and none after it is smaller. `order` is
    permuted along with the keys.
    """
    high -= 1
    while low < high:
        a, b, c = keys[low], keys[(low + high) // 2], keys[high]
        pivot = max(min(a, b), min(max(a, b), c))
        below = low
        # The pivot is the median of three keys. This pass swaps the smaller keys forward, without a branch.
        for i in range(low, high + 1):
            key = keys[i]
            row = order[i]
            keys[i], order[i], keys[below], order[below] = keys[below], order[below], key, row
            below += key < pivot
        if place < below:
            high = below - 1
            continue
        # If no key was smaller, a second pass swaps the equal keys forward, so that the range still shrinks.
        equal = below
        for i in range(below, high + 1 if below == low else below):
            key = keys[i]
            row = order[i]
            keys[i], order[i], keys[equal], order[equal] = keys[equal], order[equal], key, row
            equal += key <= pivot
        if place < equal:
            return
        low = equal


@helper
def _widest_column(x: np.ndarray, order: np.ndarray, scale: np.ndarray) -> int:
    """Return the input along which the points `x[order]`, multiplied by `scale` (d,), vary the most."""
    probes = order[:: max(1, len(order) // PROBES)]
    widest = 0
    most = -1.0
    for e in range(len(scale)):
        total = 0.0
        squares = 0.0
        for row in probes:
            value = (x[row, e] - x[order[0], e]) * scale[e]
            total = total + value
            squares = squares + value * value
        spread = squares - total * total / len(probes)
        if spread > most:
            widest = e
            most = spread
    return widest


@serial
def kd_order(x: np.ndarray, scale: np.ndarray, leaf: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the order (n,) of the rows of x in a k-d tree, and the tree's cuts (runs, 2).

    The first d columns of x (n, columns) are the inputs, which count as multiplied by `scale` (d,). In the
    order, each *run* of `leaf` rows is a leaf of the tree, and every aligned stretch of 2ᵏ runs fills a box.
    Cut i separates run i from run i − 1, and holds the column and the value at which it does so. Cut 0 is
    unused.
    """
    order = np.arange(len(x))
    keys = np.empty(len(x))
    cuts = np.zeros((-(-len(x) // leaf), 2))
    waiting = [(0, len(x))]
    while waiting:
        low, high = waiting.pop()
        if high - low > leaf:
            middle = low + leaf * _power_of_two_below(-(-(high - low) // leaf))
            column = _widest_column(x, order[low:high], scale)
            for i in range(low, high):
                keys[i] = x[order[i], column]
            _select(keys, order, low, high, middle)
            cuts[middle // leaf, 0] = column
            cuts[middle // leaf, 1] = keys[middle]
            waiting.append((middle, high))
            waiting.append((low, middle))
    return order, cuts


@helper
def _power_of_two_below(runs: int) -> int:
    """Return the largest power of two below `runs`, or 1.

    When a k-d tree splits a node of `runs` leaves, that many go to the lower side.
    """
    part = 1
    while 2 * part < runs:
        part *= 2
    return part


@serial
def leaf_of(x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return the number (n,) of the k-d tree's leaf into which each point of x (n, d) falls.

    `cuts` (leaves, 2) holds the column and the value of each of the tree's splits, as `kd_order` returns
    them. Equal points fall into the same leaf.
    """
    runs = np.empty(len(x), np.int64)
    for i in range(len(x)):
        low = 0
        high = len(cuts)
        while high - low > 1:
            middle = low + _power_of_two_below(high - low)
            low, high = (low, middle) if x[i, int(cuts[middle, 0])] < cuts[middle, 1] else (middle, high)
        runs[i] = low
    return runs
