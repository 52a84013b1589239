"""Small matrix products, distances and the covariance function, in SIMD code for evaluating the experts.

They work on *blocks*. A block is a matrix with a column for each row of x, so that one vector holds the same
quantity for several rows. `width` is the number of columns in use, and is rounded up to whole vectors.
"""

from typing import Any

import numpy as np

from prospar_lightning._backends.jit import allocating, helper, inlined
from prospar_lightning._backends.simd import (
    VECTOR_BYTES,
    Vector,
    add_totals,
    at_most,
    exp,
    if_less,
    lanes,
    load,
    splat,
    sqrt,
    store,
    total,
)
from prospar_lightning.gp.kernels import CUSP

# A block holds up to this many rows of x. With m × 96 float32 numbers, it stays in the first-level cache.
WIDTH: Any = np.int64(96)
# These say whether a matrix is full, lower triangular or upper triangular. They are NumPy integers, because
# Numba compiles a function anew for each plain integer constant that is passed to it.
FULL, LOWER, UPPER = np.arange(3)


@inlined
def share_of(worker: int, workers: int, count: int) -> tuple[int, int]:
    """Return the start and end of thread `worker`'s part, when `workers` threads share `count` items."""
    return count * worker // workers, count * (worker + 1) // workers


@inlined
def whole_vectors(count: int, like: np.ndarray) -> int:
    """Round `count` up to a multiple of how many numbers of the dtype of `like` fill a SIMD vector."""
    return -(-count // lanes(like)) * lanes(like)


@allocating
def new_block(rows: int, columns: int, like: np.ndarray) -> np.ndarray:
    """Return zeros (rows, columns) in the dtype of `like`, with each vector in one cache line."""
    spare = np.zeros(rows * columns + lanes(like), like.dtype)
    skip = (-np.int64(spare.ctypes.data) % VECTOR_BYTES) // like.itemsize
    return spare[skip : skip + rows * columns].reshape(rows, columns)


@helper
def multiply(matrix: np.ndarray, block: np.ndarray, out: np.ndarray, width: int, shape: int) -> None:
    """Set `out` to `matrix @ block`, in the first `width` columns.

    `shape` is FULL, LOWER or UPPER. A triangular matrix must hold zeros in its other half.
    """
    rows, inner = matrix.shape
    # Four output rows share each load of the block.
    for i in range(0, rows - 3, 4):
        first = i if shape == UPPER else 0
        last = i + 4 if shape == LOWER else inner
        for t in range(0, width, lanes(block)):
            a = b = c = d = splat(block, 0)
            for j in range(first, last):
                column = load(block, j, t)
                at = np.uintp(j)
                a += matrix[np.uintp(i), at] * column
                b += matrix[np.uintp(i + 1), at] * column
                c += matrix[np.uintp(i + 2), at] * column
                d += matrix[np.uintp(i + 3), at] * column
            store(out, i, t, a)
            store(out, i + 1, t, b)
            store(out, i + 2, t, c)
            store(out, i + 3, t, d)
    for i in range(rows - rows % 4, rows):
        for t in range(0, width, lanes(block)):
            a = splat(block, 0)
            for j in range(i if shape == UPPER else 0, i + 1 if shape == LOWER else inner):
                a += matrix[np.uintp(i), np.uintp(j)] * load(block, j, t)
            store(out, i, t, a)


@helper
def distances(points: np.ndarray, block: np.ndarray, out: np.ndarray, width: int) -> None:
    """Fill `out` (m, WIDTH) with the squared distances from `points` (m, d) to the columns of `block`.

    This equals `squared_distances` in gp/tensors.py. Four points are taken at a time, so the last may be
    computed repeatedly.
    """
    last = len(points) - 1
    for i in range(0, len(points), 4):
        first, second, third, fourth = i, min(i + 1, last), min(i + 2, last), min(i + 3, last)
        for t in range(0, width, lanes(block)):
            a = b = c = d = splat(block, 0)
            for e in range(points.shape[1]):
                column = load(block, e, t)
                p, q = column - points[np.uintp(first), e], column - points[np.uintp(second), e]
                r, s = column - points[np.uintp(third), e], column - points[np.uintp(fourth), e]
                a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
            store(out, first, t, a)
            store(out, second, t, b)
            store(out, third, t, c)
            store(out, fourth, t, d)


@helper
def add_products(out: np.ndarray, left: np.ndarray, right: np.ndarray, width: int, shape: int) -> None:
    """Add `left @ right.T`, over the first `width` columns of both blocks, to `out`.

    If `shape` is LOWER, only the lower triangle and a few entries above it are computed.
    """
    for i in range(out.shape[0]):
        columns = min(i - i % 4 + 4, out.shape[1]) if shape == LOWER else out.shape[1]
        for j in range(0, columns - 3, 4):
            a = b = c = d = splat(left, 0)
            for t in range(0, width, lanes(left)):
                row = load(left, i, t)
                a += row * load(right, j, t)
                b += row * load(right, j + 1, t)
                c += row * load(right, j + 2, t)
                d += row * load(right, j + 3, t)
            add_totals(out, i, j, a, b, c, d)
        for j in range(columns - columns % 4, columns):
            a = splat(left, 0)
            for t in range(0, width, lanes(left)):
                a += load(left, i, t) * load(right, j, t)
            out[i, j] += total(a)


@inlined
def sum_of_squares(block: np.ndarray, t: int) -> Vector:
    """Return the squared norms of the columns of `block` from t on, as many as fill one SIMD vector."""
    out = splat(block, 0)
    for i in range(block.shape[0]):
        out += load(block, i, t) * load(block, i, t)
    return out


@inlined
def correlation(square: Vector, order: int, cutoff: float) -> tuple[Vector, Vector]:
    """Return the kernel function ρ and its slope 2 dρ/d(r²), at the squared distance r² = `square`.

    `order` is 2ν for a Matérn kernel, and 0 for the squared exponential. The exponent is kept above
    −`cutoff`. This equals `BuiltInKernel.with_slope` in gp/kernels.py, but with the slope doubled.
    """
    if order == 0:
        value = exp(at_most(square, 2 * cutoff) * -0.5)
        return value, value * -1.0
    t = at_most(sqrt(square * order + 1e-12), cutoff)
    decay = exp(t * -1.0)
    if order == 1:
        return decay, if_less(t, CUSP, 0.0, decay / t * -1.0)
    if order == 3:
        return (1.0 + t) * decay, decay * -3.0
    return (1.0 + t + t * t * (1 / 3)) * decay, (1.0 + t) * decay * (-5 / 3)
