"""`kriging.krige` and its gradient, with one question in each lane of a vector.

Arrays of the scratch have a row for each number of a question, and a column for each lane.
"""

from typing import NamedTuple

import numpy as np

from prospar_lightning._backends.jit import allocating, helper, inlined, threaded
from prospar_lightning._backends.simd import (
    Vector,
    at_least,
    at_most,
    expm1,
    if_less,
    lanes,
    load,
    log,
    log1p,
    splat,
    sqrt,
    store,
)
from prospar_lightning.gp.nearest.kriging import (
    EDGE_MARGIN,
    INNER,
    JITTER,
    LEAST_MISFIT,
    STATISTICS,
    TAPER,
    TERMS,
)

RESULTS = 3  # the mean, the variance and the misfit


class Problem(NamedTuple):
    rows: np.ndarray  # (n, slots, columns)
    sizes: np.ndarray
    metrics: np.ndarray
    variogram: np.ndarray  # (n, its fields side by side)


class Scratch(NamedTuple):
    rows: np.ndarray
    metrics: np.ndarray
    variogram: np.ndarray
    slots: np.ndarray  # each neighbour's, and the first and last of its level
    squares: np.ndarray  # by slot, in the search's metric
    taper: np.ndarray
    mapped: np.ndarray  # (term, neighbour, input), with the question as a last neighbour
    pairs: np.ndarray  # for one neighbour: squared distances, their `_logarithms`, and the term's growth
    gamma: np.ndarray  # from the question
    lower: np.ndarray  # a packed triangle
    solved: np.ndarray  # the weights, then α
    results: np.ndarray


@allocating
def _block(count: int, like: np.ndarray) -> np.ndarray:
    """Zeros, aligned so that no vector straddles two lines of the cache."""
    width = lanes(like)
    spare = np.zeros((count + 1) * width, like.dtype)
    start = -(spare.ctypes.data // spare.itemsize) % width
    return spare[start : start + count * width].reshape(count, width)


@allocating
def _new_scratch(problem: Problem) -> Scratch:
    rows, (_, size, columns), d = problem.rows, problem.rows.shape, problem.metrics.shape[1] // 2
    k, first = size - len(problem.sizes), 0
    slots = np.empty((k, 3), np.int64)
    for level, count in enumerate(problem.sizes):
        for slot in range(first, first + count - 1):
            slots[slot - level, 0], slots[slot - level, 1], slots[slot - level, 2] = (
                slot,
                first,
                first + count - 1,
            )
        first += count
    return Scratch(
        _block(size * columns, rows),
        _block(2 * d, rows),
        _block(problem.variogram.shape[1], rows),
        slots,
        _block(size, rows),
        _block(k, rows),
        _block(TERMS * (k + 1) * d, rows),
        _block(3 * k, rows),
        _block(k, rows),
        _block(k * (k + 1) // 2, rows),
        _block(2 * k, rows),
        _block(RESULTS + STATISTICS, rows),
    )


@helper
def _spread(source: np.ndarray, first: int, block: np.ndarray) -> None:
    """Spare lanes repeat the last question."""
    for lane in range(lanes(block)):
        row = source[min(first + lane, len(source) - 1)]
        for j in range(len(row)):
            block[j, lane] = row[j]


@helper
def _collect(block: np.ndarray, first: int, target: np.ndarray) -> None:
    for lane in range(min(lanes(block), len(target) - first)):
        for j in range(target.shape[1]):
            target[first + lane, j] = block[j, lane]


@inlined
def _at(block: np.ndarray, row: int) -> Vector:
    return load(block, row, 0)


@inlined
def _add(block: np.ndarray, row: int, value: Vector) -> None:
    store(block, row, 0, load(block, row, 0) + value)


@inlined
def _abs(value: Vector) -> Vector:
    return at_least(value, 0.0 - value)


@inlined
def _shears(variogram: np.ndarray, d: int) -> int:
    return (len(variogram) - 1 - d) // TERMS - 2 - d


@inlined
def _nearness(scratch: Scratch, i: int) -> tuple[Vector, Vector]:
    """And its denominator."""
    (slot, first, last), squares = scratch.slots[i], scratch.squares
    inner = INNER * _at(squares, first)
    span = _at(squares, last) - inner + 1e-20
    return at_most((_at(squares, slot) - inner) / span, 1.0), span


@helper
def _prepare(problem: Problem, rows: np.ndarray, first: int, scratch: Scratch) -> None:
    """Fills the scratch up to `mapped`."""
    _spread(rows, first, scratch.rows)
    _spread(problem.metrics, first, scratch.metrics)
    _spread(problem.variogram, first, scratch.variogram)
    near, variogram, d, columns, k = (
        scratch.rows,
        scratch.variogram,
        problem.metrics.shape[1] // 2,
        problem.rows.shape[2],
        len(scratch.slots),
    )
    shears = _shears(variogram, d)
    for slot in range(len(scratch.squares)):
        square = splat(near, 0.0)
        for e in range(d):
            square += (
                _at(near, slot * columns + e)
                * _at(near, slot * columns + e)
                * _at(scratch.metrics, e + d * (slot >= problem.sizes[0]))
            )
        store(scratch.squares, slot, 0, square)
    for i in range(k):
        (u, _), offset = _nearness(scratch, i), scratch.slots[i, 0] * columns
        for e in range(d):
            _add(near, offset + d, 0.0 - _at(near, offset + e) * _at(variogram, TERMS * (d + shears) + e))
        gap = 1 + EDGE_MARGIN - u * u * u
        store(scratch.taper, i, 0, JITTER + TAPER * u * u * u / (gap * gap))
        for term in range(TERMS):
            shear = TERMS * d + term * shears
            for f in range(d):
                z = _at(near, offset + f) * _at(variogram, term * d + f)
                for e in range(f + 1, d if shears else 0):
                    z += _at(variogram, shear) * _at(near, offset + e) * _at(variogram, term * d + e)
                    shear += 1
                store(scratch.mapped, (term * (k + 1) + i) * d + f, 0, z)


@inlined
def _logarithms(scratch: Scratch, term: int, i: int, d: int) -> None:
    """Of one plus the squared distances from neighbour i to those before it, and then to the question.

    In short loops, the processor works on several of these long sums at once.
    """
    mapped, pairs, k = scratch.mapped, scratch.pairs, len(scratch.slots)
    own = (term * (k + 1) + i) * d
    for j in range(i + 1):
        square, other = splat(mapped, 0.0), (term * (k + 1) + (j if j < i else k)) * d
        for f in range(d):
            gap = _at(mapped, own + f) - _at(mapped, other + f)
            square += gap * gap
        store(pairs, j, 0, square)
    for j in range(i + 1):
        store(pairs, k + j, 0, log1p(_at(pairs, j)))


@helper
def _covariance(scratch: Scratch, d: int, columns: int) -> None:
    variogram, lower, gamma, k = scratch.variogram, scratch.lower, scratch.gamma, len(scratch.slots)
    lower[:] = 0
    for term in range(TERMS):
        amplitude, power = (
            _at(variogram, len(variogram) - 1 - 2 * TERMS + term),
            _at(variogram, len(variogram) - 1 - TERMS + term),
        )
        for i in range(k):
            # The diagonal gets the variogram from the question.
            _logarithms(scratch, term, i, d)
            for j in range(i + 1):
                _add(lower, i * (i + 1) // 2 + j, amplitude * expm1(power * _at(scratch.pairs, k + j)))
    for i in range(k):
        row, offset = i * (i + 1) // 2, scratch.slots[i, 0] * columns + d
        own, noise = _at(lower, row + i), _at(variogram, len(variogram) - 1)
        store(gamma, i, 0, own)
        for j in range(i):
            store(lower, row + j, 0, own + _at(gamma, j) - _at(lower, row + j))
        if columns > d + 2:
            noise += _at(scratch.rows, offset + 2)
        store(lower, row + i, 0, own * (2.0 + _at(scratch.taper, i)) + noise / _at(scratch.rows, offset + 1))
        store(scratch.solved, i, 0, splat(lower, 1.0))
        store(scratch.solved, k + i, 0, _at(scratch.rows, offset))


@helper
def _factorize(lower: np.ndarray, solved: np.ndarray, k: int) -> None:
    """Cholesky in place, with the diagonal inverted, and forward substitution of both halves of `solved`."""
    for j in range(k):
        row = j * (j + 1) // 2
        pivot, u, v = _at(lower, row + j), _at(solved, j), _at(solved, k + j)
        least = pivot * (JITTER / 4)
        for m in range(j):
            entry = _at(lower, row + m)
            pivot, u, v = pivot - entry * entry, u - entry * _at(solved, m), v - entry * _at(solved, k + m)
        # Only rounding takes it lower. That neighbour is left out, or the error would grow without bound.
        inverse = if_less(least, pivot, 1.0 / sqrt(at_least(pivot, least)), 0.0)
        store(lower, row + j, 0, inverse)
        store(solved, j, 0, u * inverse)
        store(solved, k + j, 0, v * inverse)
        # Four rows at a time keep the multipliers busy. The last may come more than once.
        for i in range(j + 1, k, 4):
            i1, i2, i3 = min(i + 1, k - 1), min(i + 2, k - 1), min(i + 3, k - 1)
            r0, r1, r2, r3 = i * (i + 1) // 2, i1 * (i1 + 1) // 2, i2 * (i2 + 1) // 2, i3 * (i3 + 1) // 2
            s0, s1, s2, s3 = _at(lower, r0 + j), _at(lower, r1 + j), _at(lower, r2 + j), _at(lower, r3 + j)
            for m in range(j):
                entry = _at(lower, row + m)
                s0, s1 = s0 - entry * _at(lower, r0 + m), s1 - entry * _at(lower, r1 + m)
                s2, s3 = s2 - entry * _at(lower, r2 + m), s3 - entry * _at(lower, r3 + m)
            store(lower, r0 + j, 0, s0 * inverse)
            store(lower, r1 + j, 0, s1 * inverse)
            store(lower, r2 + j, 0, s2 * inverse)
            store(lower, r3 + j, 0, s3 * inverse)


@helper
def _solve(lower: np.ndarray, solved: np.ndarray, k: int, results: np.ndarray) -> None:
    precision = pull = misfit = splat(lower, 0.0)
    for j in range(k):
        precision, pull = (
            precision + _at(solved, j) * _at(solved, j),
            pull + _at(solved, j) * _at(solved, k + j),
        )
    variance = 1.0 / precision
    for j in range(k):
        rest = _at(solved, k + j) - pull * variance * _at(solved, j)
        misfit += rest * rest
        store(solved, k + j, 0, rest)
        store(solved, j, 0, _at(solved, j) * variance)
    for j in range(k - 1, -1, -1):
        row = j * (j + 1) // 2
        u, v = _at(solved, j) * _at(lower, row + j), _at(solved, k + j) * _at(lower, row + j)
        store(solved, j, 0, u)
        store(solved, k + j, 0, v)
        for m in range(j):
            store(solved, m, 0, _at(solved, m) - _at(lower, row + m) * u)
            store(solved, k + m, 0, _at(solved, k + m) - _at(lower, row + m) * v)
    store(results, 0, 0, pull * variance)
    store(results, 1, 0, variance)
    store(results, 2, 0, misfit * (1 / k) + LEAST_MISFIT)


@helper
def _statistics(scratch: Scratch, d: int, columns: int) -> None:
    results, solved, k = scratch.results, scratch.solved, len(scratch.slots)
    mean, total, misfit = (
        _at(results, 0),
        _at(results, 1) + _at(scratch.variogram, len(scratch.variogram) - 1),
        _at(results, 2),
    )
    per_std, sizes, squares = 1.0 / sqrt(total * misfit), splat(results, 0.0), splat(results, 0.0)
    for i in range(k):
        sizes, squares = sizes + _abs(_at(solved, i)), squares + _at(solved, i) * _at(solved, i)
    results[RESULTS:] = 0
    store(results, RESULTS, 0, total)
    store(results, RESULTS + 1, 0, misfit)
    store(results, RESULTS + 2, 0, squares / (sizes * sizes))
    per_size, per_square, means = 1.0 / sizes, 1.0 / squares, RESULTS + 3
    for i in range(k):
        weight, slot = _at(solved, i), scratch.slots[i, 0]
        broad, narrow = _abs(weight) * per_size, weight * weight * per_square
        e, deviation = (
            _at(solved, k + i) * total * per_std,
            (_at(scratch.rows, slot * columns + d) - mean) * per_std,
        )
        size = _abs(deviation)
        each = (
            broad * e * e,
            narrow * e * e,
            broad * _abs(e),
            broad * size * size,
            narrow * size,
            broad * _at(scratch.squares, slot),
            broad * e,
            narrow * e,
            broad * deviation,
            narrow * deviation,
            weight * size,
            weight * deviation / (1.0 + size),
        )
        for j in range(len(each)):
            _add(results, means + j, each[j])
    signed = (means + len(results)) // 2
    for j in range(RESULTS, signed):
        store(results, j, 0, log(_at(results, j) + (1e-3 if j >= means else 0.0)) * (1 / 3))
    for j in range(signed, len(results)):
        store(results, j, 0, _at(results, j) / sqrt(sqrt(1.0 + _at(results, j) * _at(results, j))))


@threaded
def forward(worker: int, workers: int, results: np.ndarray, solved: np.ndarray, problem: Problem) -> None:
    """Fills `results` and, unless it has no columns, `solved`."""
    scratch, (n, _, columns), d, width = (
        _new_scratch(problem),
        problem.rows.shape,
        problem.metrics.shape[1] // 2,
        lanes(results),
    )
    rows, k = problem.rows.reshape(n, len(scratch.rows)), len(scratch.slots)
    for first in range(worker * width, n, workers * width):
        _prepare(problem, rows, first, scratch)
        _covariance(scratch, d, columns)
        _factorize(scratch.lower, scratch.solved, k)
        _solve(scratch.lower, scratch.solved, k, scratch.results)
        _statistics(scratch, d, columns)
        _collect(scratch.results, first, results)
        _collect(scratch.solved, first, solved)


@helper
def _through_term(
    term: int,
    scratch: Scratch,
    d: int,
    columns: int,
    on_mapped: np.ndarray,
    on_taper: np.ndarray,
    out: np.ndarray,
) -> None:
    """With weights λ, the gradient by the covariance is a sum of λλᵀ, λαᵀ and ααᵀ, and needs no solve."""
    variogram, solved, mapped, pulls, k = (
        scratch.variogram,
        scratch.solved,
        scratch.mapped,
        scratch.lower,
        len(scratch.slots),
    )
    nugget, base, shears = len(variogram) - 1, term * (k + 1), _shears(variogram, d)
    amplitude, power = _at(variogram, nugget - 2 * TERMS + term), _at(variogram, nugget - TERMS + term)
    on_mean, on_variance, on_misfit = (
        _at(scratch.results, 0),
        _at(scratch.results, 1),
        _at(scratch.results, 2) * (1 / k),
    )
    on_amplitude = on_power = on_nugget = splat(out, 0.0)
    for i in range(k):
        weight, alpha = _at(solved, i), _at(solved, k + i)
        by_weights, by_alphas = (
            2.0 * on_variance * weight - on_mean * alpha,
            2.0 * on_misfit * alpha + on_mean * weight,
        )
        on_diagonal = (by_weights * weight - by_alphas * alpha) * 0.5
        on_nugget += on_diagonal / _at(scratch.rows, scratch.slots[i, 0] * columns + d + 1)
        _logarithms(scratch, term, i, d)
        for j in range(i + 1):
            store(scratch.pairs, 2 * k + j, 0, expm1(power * _at(scratch.pairs, k + j)))
        for j in range(i + 1):
            if j < i:
                pull = by_alphas * _at(solved, k + j) - by_weights * _at(solved, j)
            else:
                pull = by_weights + on_diagonal * _at(scratch.taper, i)
            growth = _at(scratch.pairs, 2 * k + j)
            on_amplitude, slope = on_amplitude + pull * growth, pull * (growth + 1.0)
            on_power += slope * _at(scratch.pairs, k + j)
            store(pulls, j, 0, slope / (_at(scratch.pairs, j) + 1.0))
        _add(on_taper, i, on_diagonal * amplitude * growth)
        for f in range(d):
            z = _at(mapped, (base + i) * d + f)
            total = _at(pulls, i) * z
            for j in range(i):
                force = _at(pulls, j) * (_at(mapped, (base + j) * d + f) - z)
                total -= force
                _add(on_mapped, j * d + f, force)
            store(on_mapped, i * d + f, 0, total)
    store(out, nugget - 2 * TERMS + term, 0, on_amplitude)
    store(out, nugget - TERMS + term, 0, on_power * amplitude)
    store(out, nugget, 0, on_nugget)
    for i in range(k):
        shear, offset = TERMS * d + term * shears, scratch.slots[i, 0] * columns
        for f in range(d):
            on_z = 2.0 * amplitude * power * _at(on_mapped, i * d + f)
            _add(out, term * d + f, on_z * _at(scratch.rows, offset + f))
            for e in range(f + 1, d if shears else 0):
                _add(out, shear, on_z * _at(scratch.rows, offset + e) * _at(variogram, term * d + e))
                _add(out, term * d + e, on_z * _at(scratch.rows, offset + e) * _at(variogram, shear))
                shear += 1


@helper
def _through_drift(scratch: Scratch, d: int, columns: int, out: np.ndarray) -> None:
    k, first = len(scratch.slots), TERMS * (d + _shears(scratch.variogram, d))
    on_mean, on_misfit = _at(scratch.results, 0), _at(scratch.results, 2) * (2 / k)
    for i in range(k):
        pull = 0.0 - on_mean * _at(scratch.solved, i) - on_misfit * _at(scratch.solved, k + i)
        for e in range(d):
            _add(out, first + e, pull * _at(scratch.rows, scratch.slots[i, 0] * columns + e))


@helper
def _through_taper(scratch: Scratch, d: int, columns: int, on_taper: np.ndarray, out: np.ndarray) -> None:
    """Adds the gradient by the metrics to the last rows of `out`."""
    for i in range(len(on_taper)):
        (u, span), (slot, first, last) = _nearness(scratch, i), scratch.slots[i]
        cube, gap = u * u * u, 1 + EDGE_MARGIN - u * u * u
        pull = _at(on_taper, i) * (3 * TAPER) * u * u * (gap + 2.0 * cube) / (gap * gap * gap) / span
        for e in range(d):
            own, inner, edge = (
                _at(scratch.rows, slot * columns + e),
                _at(scratch.rows, first * columns + e),
                _at(scratch.rows, last * columns + e),
            )
            _add(
                out,
                len(out) - (d if first else 2 * d) + e,
                pull * (own * own - u * edge * edge - (1.0 - u) * INNER * inner * inner),
            )


@threaded
def backward(
    worker: int,
    workers: int,
    gradients: np.ndarray,
    upstream: np.ndarray,
    solved: np.ndarray,
    problem: Problem,
) -> None:
    """From `upstream`, (n, RESULTS), to each question's gradients by its variogram and then its metrics."""
    scratch, (n, _, columns), d, width = (
        _new_scratch(problem),
        problem.rows.shape,
        problem.metrics.shape[1] // 2,
        lanes(gradients),
    )
    rows, k = problem.rows.reshape(n, len(scratch.rows)), len(scratch.slots)
    on_mapped, on_taper, out = _block(k * d, rows), _block(k, rows), _block(gradients.shape[1], rows)
    for first in range(worker * width, n, workers * width):
        _prepare(problem, rows, first, scratch)
        _spread(upstream, first, scratch.results)
        _spread(solved, first, scratch.solved)
        on_taper[:], out[:] = 0, 0
        for term in range(TERMS):
            _through_term(term, scratch, d, columns, on_mapped, on_taper, out)
        _through_drift(scratch, d, columns, out)
        _through_taper(scratch, d, columns, on_taper, out)
        _collect(out, first, gradients)
