"""Putting rows in the order of a k-d tree, and sending further rows down its cuts."""

import numpy as np

from prospar_lightning._backends.jit import helper, serial

# A cut's direction is chosen from about this many rows.
PROBES = 64


@helper
def _select(keys: np.ndarray, order: np.ndarray, low: int, high: int, place: int) -> None:
    """Hoare's quickselect on keys[low:high], with `order` following."""
    high -= 1
    while low < high:
        a, b, c = keys[low], keys[(low + high) // 2], keys[high]
        pivot, below = max(min(a, b), min(max(a, b), c)), low
        # Two passes without a branch, for the smaller keys and then the equal ones.
        for i in range(low, high + 1):
            key, row = keys[i], order[i]
            keys[i], order[i], keys[below], order[below] = keys[below], order[below], key, row
            below += key < pivot
        if place < below:
            high = below - 1
            continue
        equal = below
        for i in range(below, high + 1 if below == low else below):
            key, row = keys[i], order[i]
            keys[i], order[i], keys[equal], order[equal] = keys[equal], order[equal], key, row
            equal += key <= pivot
        if place < equal:
            return
        low = equal


@helper
def _widest(x: np.ndarray, order: np.ndarray, scale: np.ndarray) -> int:
    probes, widest, most = order[:: max(1, len(order) // PROBES)], 0, -1.0
    for e in range(len(scale)):
        total, squares = 0.0, 0.0
        for row in probes:
            value = (x[row, e] - x[order[0], e]) * scale[e]
            total, squares = total + value, squares + value * value
        spread = squares - total * total / len(probes)
        if spread > most:
            widest, most = e, spread
    return widest


@serial
def kd_order(x: np.ndarray, scale: np.ndarray, leaf: int) -> tuple[np.ndarray, np.ndarray]:
    """An order of the rows in which every aligned run of leaf × 2ᵏ is a box, and the cuts that made it.

    The first columns of x are the inputs, each times its `scale`. Cut i parts the runs of `leaf` rows before
    run i from the rest, and is its column and its value.
    """
    order, keys, cuts = np.arange(len(x)), np.empty(len(x)), np.zeros((-(-len(x) // leaf), 2))
    waiting = [(0, len(x))]
    while waiting:
        low, high = waiting.pop()
        if high - low > leaf:
            middle, column = (
                low + leaf * _first_part(-(-(high - low) // leaf)),
                _widest(x, order[low:high], scale),
            )
            for i in range(low, high):
                keys[i] = x[order[i], column]
            _select(keys, order, low, high, middle)
            cuts[middle // leaf, 0], cuts[middle // leaf, 1] = column, keys[middle]
            waiting.append((middle, high))
            waiting.append((low, middle))
    return order, cuts


@helper
def _first_part(runs: int) -> int:
    """The largest power of two below it."""
    part = 1
    while 2 * part < runs:
        part *= 2
    return part


@serial
def run_of(x: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The run that each row falls into. Equal rows fall into the same."""
    runs = np.empty(len(x), np.int64)
    for i in range(len(x)):
        low, high = 0, len(cuts)
        while high - low > 1:
            middle = low + _first_part(high - low)
            low, high = (low, middle) if x[i, int(cuts[middle, 0])] < cuts[middle, 1] else (middle, high)
        runs[i] = low
    return runs
