"""L⁻¹ of every expert's inducing correlations, and its gradient. One expert per float64 lane."""

from typing import Any

import numpy as np

from prospar_lightning._backends.jit import helper, inlined, threaded
from prospar_lightning._backends.prospar.blocks import correlation, new_block
from prospar_lightning._backends.simd import VECTOR_BYTES, Vector, if_less, load, splat, sqrt, store

LANES: Any = np.int64(VECTOR_BYTES // 8)
CUTOFF = 40.0
# Which terms of a product of triangular matrices can be other than zero.
UP_TO_COLUMN, FROM_COLUMN, FROM_ROW = np.arange(3)


@helper
def _interleave(source: np.ndarray, first: int, out: np.ndarray, lower: bool) -> None:
    """out[:, lane] = source[first + lane].ravel(), perhaps in the `lower` triangle alone.

    Spare lanes repeat the last expert.
    """
    _, rows, columns = source.shape
    for i in range(rows):
        for lane in range(LANES):
            expert = np.uintp(min(first + lane, len(source) - 1))
            for c in range(i + 1 if lower else columns):
                out[np.uintp(i * columns + c), lane] = source[expert, i, c]


@helper
def _separate(block: np.ndarray, first: int, out: np.ndarray, lower: bool) -> None:
    _, rows, columns = out.shape
    for i in range(rows):
        for lane in range(min(LANES, len(out) - first)):
            row = out[first + lane, i]
            for c in range(columns if lower else 0):
                row[c] = 0
            for c in range(i + 1 if lower else columns):
                row[c] = block[np.uintp(i * columns + c), lane]


@inlined
def _dot(a: np.ndarray, a_at: int, a_step: int, b: np.ndarray, b_at: int, b_step: int, count: int) -> Vector:
    out = splat(a, 0)
    for i in range(count):
        out += load(a, a_at + i * a_step, 0) * load(b, b_at + i * b_step, 0)
    return out


@helper
def _lower_product(
    a: np.ndarray,
    a_row: int,
    a_term: int,
    b: np.ndarray,
    b_column: int,
    b_term: int,
    out: np.ndarray,
    m: int,
    terms: int,
) -> None:
    """The lower triangle of a product, whose factors are given with their strides.

    Four entries share their loads.
    """
    for i in range(0, m, 2):
        for j in range(0, i + 1, 2):
            below, right = min(i + 1, m - 1), min(j + 1, m - 1)
            first = 0 if terms == UP_TO_COLUMN else j if terms == FROM_COLUMN else i
            p = q = r = s = splat(a, 0)
            for term in range(first, right + 1 if terms == UP_TO_COLUMN else m):
                upper, lower = (
                    load(a, i * a_row + term * a_term, 0),
                    load(a, below * a_row + term * a_term, 0),
                )
                near, far = (
                    load(b, j * b_column + term * b_term, 0),
                    load(b, right * b_column + term * b_term, 0),
                )
                p, q, r, s = p + upper * near, q + upper * far, r + lower * near, s + lower * far
            store(out, i * m + j, 0, p)
            store(out, i * m + right, 0, q)
            store(out, below * m + j, 0, r)
            store(out, below * m + right, 0, s)


@inlined
def _squared_distance(z: np.ndarray, i: int, j: int, d: int) -> Vector:
    out = splat(z, 0)
    for e in range(d):
        gap = load(z, i * d + e, 0) - load(z, j * d + e, 0)
        out += gap * gap
    return out


@threaded
def forward(
    worker: int, workers: int, points: np.ndarray, nugget: np.ndarray, order: int, out: np.ndarray
) -> None:
    experts, m, d = points.shape
    double, whole, lower = np.empty(0), np.bool_(False), np.bool_(True)
    z, diagonal = new_block(m * d, LANES, double), new_block(m, LANES, double)
    root, inverse = new_block(m * m, LANES, double), new_block(m * m, LANES, double)
    for first in range(worker * LANES, experts, workers * LANES):
        _interleave(points, first, z, whole)
        _interleave(nugget.reshape(experts, 1, m), first, diagonal, whole)
        for j in range(m):
            least = load(diagonal, j, 0)
            pivot = 1.0 + least - _dot(root, j * m, 1, root, j * m, 1, j)
            # In exact arithmetic no pivot is below its nugget; raising it adds just the jitter needed.
            scale = 1.0 / sqrt(if_less(pivot, least, least, pivot))
            for i in range(j + 1, m):
                entry = correlation(_squared_distance(z, i, j, d), order, CUTOFF)[0]
                store(root, i * m + j, 0, (entry - _dot(root, i * m, 1, root, j * m, 1, j)) * scale)
            store(inverse, j * m + j, 0, scale)
            for i in range(j):
                store(
                    inverse,
                    j * m + i,
                    0,
                    _dot(root, j * m + i, 1, inverse, i * m + i, m, j - i) * scale * -1.0,
                )
        _separate(inverse, first, out, lower)


@threaded
def backward(
    worker: int,
    workers: int,
    points: np.ndarray,
    whitener: np.ndarray,
    whitener_grad: np.ndarray,
    order: int,
    points_grad: np.ndarray,
    nugget_grad: np.ndarray,
) -> None:
    """With A = L⁻¹, the gradient of R is −Aᵀ P A, where P mirrors half the lower triangle of Ā Aᵀ."""
    experts, m, d = points.shape
    double, whole, lower = np.empty(0), np.bool_(False), np.bool_(True)
    one = np.int64(1)
    z, z_grad = new_block(m * d, LANES, double), new_block(m * d, LANES, double)
    a, work = new_block(m * m, LANES, double), new_block(m * m, LANES, double)
    p, diagonal = new_block(m * m, LANES, double), new_block(m, LANES, double)
    for first in range(worker * LANES, experts, workers * LANES):
        _interleave(points, first, z, whole)
        _interleave(whitener, first, a, lower)
        _interleave(whitener_grad, first, work, lower)
        _lower_product(work, m, one, a, m, one, p, m, UP_TO_COLUMN)
        for i in range(m):
            for j in range(i + 1):
                entry = load(p, i * m + j, 0) * -0.5
                store(p, i * m + j, 0, entry)
                store(p, j * m + i, 0, entry)
        _lower_product(p, m, one, a, one, m, work, m, FROM_COLUMN)
        _lower_product(a, one, m, work, one, m, p, m, FROM_ROW)
        for i in range(m * d):
            store(z_grad, i, 0, splat(z, 0))
        for i in range(m):
            store(diagonal, i, 0, load(p, i * m + i, 0))
            for j in range(i):
                slope = correlation(_squared_distance(z, i, j, d), order, CUTOFF)[1]
                pull = load(p, i * m + j, 0) * slope * 2.0
                for e in range(d):
                    step = pull * (load(z, i * d + e, 0) - load(z, j * d + e, 0))
                    store(z_grad, i * d + e, 0, load(z_grad, i * d + e, 0) + step)
                    store(z_grad, j * d + e, 0, load(z_grad, j * d + e, 0) - step)
        _separate(z_grad, first, points_grad, whole)
        _separate(diagonal, first, nugget_grad.reshape(experts, 1, m), whole)
