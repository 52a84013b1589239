"""Compiled code for the inverse Cholesky factor L⁻¹ of each expert's kernel matrix, and for its gradient.

L⁻¹ is called the whitener, and `portable.whiten` is the plain torch version. `preparing.py` calls `forward`
and `backward`. They work in float64, with one expert in each lane of a SIMD vector. So a *block* here has a
column for each lane, and a row for each entry of a flattened matrix.
"""

from typing import Any

import numpy as np

from prospar_lightning._backends.jit import helper, inlined, threaded
from prospar_lightning._backends.prospar.blocks import correlation, new_block
from prospar_lightning._backends.simd import VECTOR_BYTES, Vector, if_less, load, splat, sqrt, store

# The number of float64 lanes in a vector, and so of experts that are factorised at once.
LANES: Any = np.int64(VECTOR_BYTES // 8)
# How far below zero the kernel function's exponent may go. It is the `cutoff` of gp/tensors.py for float64.
CUTOFF = 40.0
# These say which terms t of entry (i, j) in a product of triangular matrices can be other than zero: those
# with t ≤ j, those with t ≥ j, or those with t ≥ i.
UP_TO_COLUMN, FROM_COLUMN, FROM_ROW = np.arange(3)


@helper
def _interleave(source: np.ndarray, first: int, out: np.ndarray, lower: bool) -> None:
    """Copy several experts' matrices into `out`, so that each lane of a SIMD vector holds one expert.

    The matrices `source` (J, rows, columns), from `first` on, are flattened into the columns of `out`
    (rows × columns, lanes). If `lower` is set, only the lower triangles are copied. Lanes past the last
    expert repeat it.
    """
    _, rows, columns = source.shape
    for i in range(rows):
        for lane in range(LANES):
            expert = np.uintp(min(first + lane, len(source) - 1))
            for c in range(i + 1 if lower else columns):
                out[np.uintp(i * columns + c), lane] = source[expert, i, c]


@helper
def _separate(block: np.ndarray, first: int, out: np.ndarray, lower: bool) -> None:
    """Copy matrices that were computed with one expert in each SIMD lane back to `out` (J, rows, columns).

    Column i of `block` (rows × columns, lanes) is the flattened matrix of expert `first` + i. If `lower` is
    set, the entries above the diagonal are set to zero.
    """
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
    """Return Σᵢ a[a_at + i × a_step] × b[b_at + i × b_step] over `count` terms, for each SIMD lane.

    Each column of a and b is one expert's flattened matrix, so this multiplies a row or a column of one
    matrix by one of another, for several experts at once.
    """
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
    """Multiply two m × m matrices for several experts at once, and write the lower triangle to `out`.

        out[i, j] = Σ_t a[i × a_row + t × a_term] × b[j × b_column + t × b_term]

    Each column of a, b and `out` is one expert's flattened matrix, in one SIMD lane. The strides let either
    factor be transposed, and `terms` says which t can contribute, since factors are triangular. Four entries
    are computed at a time, so that they share their loads. Some just above the diagonal are overwritten too.
    """
    for i in range(0, m, 2):
        for j in range(0, i + 1, 2):
            below = min(i + 1, m - 1)
            right = min(j + 1, m - 1)
            if terms == UP_TO_COLUMN:
                first = 0
            elif terms == FROM_COLUMN:
                first = j
            else:
                first = i
            p = q = r = s = splat(a, 0)
            for term in range(first, right + 1 if terms == UP_TO_COLUMN else m):
                upper = load(a, i * a_row + term * a_term, 0)
                lower = load(a, below * a_row + term * a_term, 0)
                near = load(b, j * b_column + term * b_term, 0)
                far = load(b, right * b_column + term * b_term, 0)
                p, q, r, s = p + upper * near, q + upper * far, r + lower * near, s + lower * far
            store(out, i * m + j, 0, p)
            store(out, i * m + right, 0, q)
            store(out, below * m + j, 0, r)
            store(out, below * m + right, 0, s)


@inlined
def _squared_distance(z: np.ndarray, i: int, j: int, d: int) -> Vector:
    """Return the squared distance between the inducing points i and j, for one expert in each SIMD lane.

    z (m × d, lanes) holds the d coordinates of each point in consecutive rows.
    """
    out = splat(z, 0)
    for e in range(d):
        gap = load(z, i * d + e, 0) - load(z, j * d + e, 0)
        out += gap * gap
    return out


@threaded
def forward(
    worker: int, workers: int, points: np.ndarray, nugget: np.ndarray, order: int, out: np.ndarray
) -> None:
    """Fill `out` (J, m, m) with the inverse Cholesky factor L⁻¹ of each expert's kernel matrix.

        L Lᵀ = ρ(points, points) + diag(nugget)

    `points` (J, m, d) are the inducing points, and `nugget` is (J, m). `order` names the kernel function ρ:
    2ν for a Matérn kernel, and 0 for the squared exponential. This equals `portable.whiten`, except in the
    jitter that is added where rounding would make the factorisation fail.
    """
    experts, m, d = points.shape
    double = np.empty(0)
    whole = np.bool_(False)
    lower = np.bool_(True)
    z = new_block(m * d, LANES, double)
    diagonal = new_block(m, LANES, double)
    root = new_block(m * m, LANES, double)
    inverse = new_block(m * m, LANES, double)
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
    """Backpropagate through each expert's inverse Cholesky factor, to its inducing points and its nuggets.

    The results go into `points_grad` (J, m, d) and `nugget_grad` (J, m). Let A = L⁻¹ be the `whitener`
    (J, m, m), and Ā be `whitener_grad`. The gradient of the kernel matrix L Lᵀ is then −Aᵀ P A, where P is
    the symmetric matrix whose lower triangle is half that of Ā Aᵀ. `order` names the kernel function.
    """
    experts, m, d = points.shape
    double = np.empty(0)
    whole = np.bool_(False)
    lower = np.bool_(True)
    one = np.int64(1)
    z = new_block(m * d, LANES, double)
    z_grad = new_block(m * d, LANES, double)
    a = new_block(m * m, LANES, double)
    work = new_block(m * m, LANES, double)
    p = new_block(m * m, LANES, double)
    diagonal = new_block(m, LANES, double)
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
