"""Compiled ordinary kriging of each query point from its nearest training rows, and its gradient.

`backend.py` calls `forward` and `backward`, which compute the same as the plain torch `krige` in
gp/nearest/kriging.py. There are n query points with k neighbours each, in d inputs. The functions work on
several query points at once, with one in each lane of a SIMD vector. So their working arrays are *blocks*,
which have a column for each lane, and a row for each number that a query point needs.

In the backward pass, `on_x` names the gradient of the loss with respect to x.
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

# This many results have a gradient: the mean, the variance and the misfit. The statistics come after them.
RESULTS = 3


class Problem(NamedTuple):
    """All that is needed to krige n query points from their neighbours, as contiguous arrays.

    The fields are the arguments of `krige` in gp/nearest/kriging.py. `rows` holds the neighbours' offsets and
    targets. They come from several levels, which are subsets of the training rows of rising density. The
    farthest neighbour in each level, its edge, only marks where the neighbourhood ends. `metrics` holds the
    weights on the squared offsets with which the neighbours were found.
    """

    rows: np.ndarray  # (n, slots, columns)
    sizes: np.ndarray  # (levels,), the number of slots of each level, counting its edge
    metrics: np.ndarray  # (n, 2 d)
    variogram: np.ndarray  # (n, columns), the fields of a `Variogram` side by side


class Scratch(NamedTuple):
    """One thread's working arrays for kriging several query points at once, each from k neighbours.

    Each array has a column for each query point, which is one lane of a SIMD vector. The comments count their
    rows.
    """

    rows: np.ndarray  # slots × columns: `Problem.rows`, with the drift taken out of the targets
    metrics: np.ndarray  # 2 d: `Problem.metrics`
    variogram: np.ndarray  # `Problem.variogram`
    slots: np.ndarray  # (k, 3), not a block: each neighbour's slot, and the first and last slot of its level
    squares: np.ndarray  # slots: the squared distances in the search's metric
    taper: np.ndarray  # k: each neighbour's extra noise, as a multiple of its `gamma`
    mapped: np.ndarray  # TERMS × (k + 1) × d: the offsets in each term's metric; the query point comes last
    pairs: np.ndarray  # 3 × k: one neighbour's squared distances r², log(1 + r²), and (1 + r²)^power − 1
    gamma: np.ndarray  # k: the variogram between each neighbour and the query point
    lower: np.ndarray  # k (k + 1) / 2: the covariance's lower triangle, row by row, and then its factor
    solved: np.ndarray  # 2 × k: the kriging weights, and α = K⁻¹ (y − mean)
    results: np.ndarray  # RESULTS + STATISTICS; in the backward pass, the gradients of the RESULTS


@allocating
def _block(count: int, like: np.ndarray) -> np.ndarray:
    """Return zeros (count, lanes) in the dtype of `like`, aligned so that each row is one cache line."""
    width = lanes(like)
    spare = np.zeros((count + 1) * width, like.dtype)
    start = -(spare.ctypes.data // spare.itemsize) % width
    return spare[start : start + count * width].reshape(count, width)


@allocating
def _new_scratch(problem: Problem) -> Scratch:
    """Allocate one thread's working arrays for kriging the query points of `problem`.

    It also fills in `Scratch.slots`, which says where each neighbour lies in `problem.rows`.
    """
    rows = problem.rows
    _, size, columns = problem.rows.shape
    d = problem.metrics.shape[1] // 2
    k = size - len(problem.sizes)
    first = 0
    slots = np.empty((k, 3), np.int64)
    for level, count in enumerate(problem.sizes):
        for slot in range(first, first + count - 1):
            slots[slot - level, 0] = slot
            slots[slot - level, 1] = first
            slots[slot - level, 2] = first + count - 1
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
def _to_lanes(source: np.ndarray, first: int, block: np.ndarray) -> None:
    """Copy one SIMD vector's worth of the rows of `source` (n, columns) into `block`, transposed.

    Row `first` + i becomes column i of `block` (columns, lanes), so that each lane of a vector holds one
    query point. Lanes past the end of `source` repeat its last row.
    """
    for lane in range(lanes(block)):
        row = source[min(first + lane, len(source) - 1)]
        for j in range(len(row)):
            block[j, lane] = row[j]


@helper
def _from_lanes(block: np.ndarray, first: int, target: np.ndarray) -> None:
    """Copy the columns of `block`, one for each SIMD lane, into the rows of `target` (n, columns).

    Column i becomes row `first` + i, as far as `target` has rows.
    """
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
def _shear_count(variogram: np.ndarray, d: int) -> int:
    """Return how many off-diagonal entries (shears) the linear map of each of a variogram's terms has.

    That is d (d − 1) / 2 for triangular maps of d inputs, and 0 for diagonal ones. It follows from the length
    of `variogram`, which has a row for each parameter.
    """
    return (len(variogram) - 1 - d) // TERMS - 2 - d


@inlined
def _fraction_to_edge(scratch: Scratch, i: int) -> tuple[Vector, Vector]:
    """Return how far neighbour i lies toward the edge of its neighbourhood, and that ratio's denominator.

    The edge is the farthest point that the search found in the same level (subset of the training rows). The
    ratio rises from 0 to 1 there, and sets the extra noise that fades the neighbour out. It is that of
    `fraction_to_edge` in gp/nearest/kriging.py, clamped to at most 1.
    """
    slot, first, last = scratch.slots[i]
    squares = scratch.squares
    inner = INNER * _at(squares, first)
    span = _at(squares, last) - inner + 1e-20
    return at_most((_at(squares, slot) - inner) / span, 1.0), span


@helper
def _prepare(problem: Problem, rows: np.ndarray, first: int, scratch: Scratch) -> None:
    """Load one SIMD vector's worth of query points, from `first` on, into `scratch`, ready for kriging.

    It computes the neighbours' squared distances, subtracts the linear drift from their targets, sets the
    extra noise that fades out the farthest, and maps their offsets into the metric of each of the variogram's
    terms. `rows` is `problem.rows`, reshaped to (n, slots × columns). This equals the start of `krige` in
    gp/nearest/kriging.py, and `Variogram.mapped`.
    """
    _to_lanes(rows, first, scratch.rows)
    _to_lanes(problem.metrics, first, scratch.metrics)
    _to_lanes(problem.variogram, first, scratch.variogram)
    near = scratch.rows
    variogram = scratch.variogram
    d = problem.metrics.shape[1] // 2
    columns = problem.rows.shape[2]
    k = len(scratch.slots)
    shears = _shear_count(variogram, d)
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
        u, _ = _fraction_to_edge(scratch, i)
        offset = scratch.slots[i, 0] * columns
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
    """Compute the r² and log(1 + r²) that one term of the variogram needs for neighbour i's covariances.

    The variogram is a sum of terms amplitude × ((1 + r²)^power − 1), where r is a distance in the term's own
    metric. The distances are from neighbour i to the i neighbours before it, and then to the query point.
    Their squares go into `scratch.pairs` from row 0, and the logarithms from row k, the number of neighbours.
    The two loops are kept short and separate, so that the processor works on several of these long sums at
    once.
    """
    mapped = scratch.mapped
    pairs = scratch.pairs
    k = len(scratch.slots)
    own = (term * (k + 1) + i) * d
    for j in range(i + 1):
        square = splat(mapped, 0.0)
        other = (term * (k + 1) + (j if j < i else k)) * d
        for f in range(d):
            gap = _at(mapped, own + f) - _at(mapped, other + f)
            square += gap * gap
        store(pairs, j, 0, square)
    for j in range(i + 1):
        store(pairs, k + j, 0, log1p(_at(pairs, j)))


@helper
def _covariance(scratch: Scratch, d: int, columns: int) -> None:
    """Set up the kriging system: the neighbours' covariance K, and the right-hand sides 1 and y.

        Kᵢⱼ = γ(hᵢ) + γ(hⱼ) − γ(hᵢ − hⱼ), plus neighbour i's noise if i = j

    Here γ is the variogram without its nugget, hᵢ is neighbour i's offset from the query point, and y holds
    the neighbours' targets. K's lower triangle goes into `scratch.lower`, and the right-hand sides into
    `scratch.solved`. `columns` is how many numbers describe each neighbour.
    """
    variogram = scratch.variogram
    lower = scratch.lower
    gamma = scratch.gamma
    k = len(scratch.slots)
    lower[:] = 0
    for term in range(TERMS):
        amplitude = _at(variogram, len(variogram) - 1 - 2 * TERMS + term)
        power = _at(variogram, len(variogram) - 1 - TERMS + term)
        for i in range(k):
            # At first, the diagonal gets the variogram between each neighbour and the query point.
            _logarithms(scratch, term, i, d)
            for j in range(i + 1):
                _add(lower, i * (i + 1) // 2 + j, amplitude * expm1(power * _at(scratch.pairs, k + j)))
    for i in range(k):
        row = i * (i + 1) // 2
        offset = scratch.slots[i, 0] * columns + d
        own = _at(lower, row + i)
        noise = _at(variogram, len(variogram) - 1)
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
    """Replace the covariance in `lower` by its Cholesky factor L, and multiply `solved` by L⁻¹.

    The diagonal of L is stored inverted. `solved` holds two right-hand sides of k rows each. Together with
    `_solve`, this takes the place of `torch.linalg.solve_ex` in the plain `krige`.
    """
    for j in range(k):
        row = j * (j + 1) // 2
        pivot = _at(lower, row + j)
        u = _at(solved, j)
        v = _at(solved, k + j)
        least = pivot * (JITTER / 4)
        for m in range(j):
            entry = _at(lower, row + m)
            pivot = pivot - entry * entry
            u = u - entry * _at(solved, m)
            v = v - entry * _at(solved, k + m)
        # Only rounding can take a pivot below `least`. Such a neighbour is left out, or else the error would
        # grow without bound.
        inverse = if_less(least, pivot, 1.0 / sqrt(at_least(pivot, least)), 0.0)
        store(lower, row + j, 0, inverse)
        store(solved, j, 0, u * inverse)
        store(solved, k + j, 0, v * inverse)
        # Four rows at a time keep the processor's multipliers busy. The last row may be computed repeatedly.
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
    """Finish solving the ordinary kriging system, and write the mean, variance and misfit to `results`.

        variance = 1 / (1ᵀ K⁻¹ 1),   weights = variance × K⁻¹ 1,   mean = weightsᵀ y

    `lower` holds the Cholesky factor L of the k neighbours' covariance K, with its diagonal inverted. The
    misfit is (y − mean)ᵀ α / k, with α = K⁻¹ (y − mean), and says how much rougher the neighbours are than
    the variogram expects. `solved` holds L⁻¹ 1 and L⁻¹ y on entry, and the weights and α on return.
    """
    precision = weighted_sum = misfit = splat(lower, 0.0)
    for j in range(k):
        precision = precision + _at(solved, j) * _at(solved, j)
        weighted_sum = weighted_sum + _at(solved, j) * _at(solved, k + j)
    variance = 1.0 / precision
    for j in range(k):
        rest = _at(solved, k + j) - weighted_sum * variance * _at(solved, j)
        misfit += rest * rest
        store(solved, k + j, 0, rest)
        store(solved, j, 0, _at(solved, j) * variance)
    for j in range(k - 1, -1, -1):
        row = j * (j + 1) // 2
        u = _at(solved, j) * _at(lower, row + j)
        v = _at(solved, k + j) * _at(lower, row + j)
        store(solved, j, 0, u)
        store(solved, k + j, 0, v)
        for m in range(j):
            store(solved, m, 0, _at(solved, m) - _at(lower, row + m) * u)
            store(solved, k + m, 0, _at(solved, k + m) - _at(lower, row + m) * v)
    store(results, 0, 0, weighted_sum * variance)
    store(results, 1, 0, variance)
    store(results, 2, 0, misfit * (1 / k) + LEAST_MISFIT)


@helper
def _statistics(scratch: Scratch, d: int, columns: int) -> None:
    """Append summaries of the neighbours' residuals to `scratch.results`, after the kriging is solved.

    They are the inputs of the small network that corrects the kriging mean and variance. Most are averages
    over the neighbours, under weights made from the kriging weights. They equal those of `_statistics` in
    gp/nearest/kriging.py. `columns` is how many numbers describe each neighbour.
    """
    results = scratch.results
    solved = scratch.solved
    k = len(scratch.slots)
    mean = _at(results, 0)
    total = _at(results, 1) + _at(scratch.variogram, len(scratch.variogram) - 1)
    misfit = _at(results, 2)
    per_std = 1.0 / sqrt(total * misfit)
    sizes = splat(results, 0.0)
    squares = splat(results, 0.0)
    for i in range(k):
        sizes = sizes + _abs(_at(solved, i))
        squares = squares + _at(solved, i) * _at(solved, i)
    results[RESULTS:] = 0
    store(results, RESULTS, 0, total)
    store(results, RESULTS + 1, 0, misfit)
    store(results, RESULTS + 2, 0, squares / (sizes * sizes))
    per_size = 1.0 / sizes
    per_square = 1.0 / squares
    means = RESULTS + 3
    for i in range(k):
        weight = _at(solved, i)
        slot = scratch.slots[i, 0]
        broad = _abs(weight) * per_size
        narrow = weight * weight * per_square
        residual = _at(solved, k + i) * total * per_std
        deviation = (_at(scratch.rows, slot * columns + d) - mean) * per_std
        size = _abs(deviation)
        summands = (
            broad * residual * residual,
            narrow * residual * residual,
            broad * _abs(residual),
            broad * size * size,
            narrow * size,
            broad * _at(scratch.squares, slot),
            broad * residual,
            narrow * residual,
            broad * deviation,
            narrow * deviation,
            weight * size,
            weight * deviation / (1.0 + size),
        )
        for j in range(len(summands)):
            _add(results, means + j, summands[j])
    signed = (means + len(results)) // 2
    for j in range(RESULTS, signed):
        store(results, j, 0, log(_at(results, j) + (1e-3 if j >= means else 0.0)) * (1 / 3))
    for j in range(signed, len(results)):
        store(results, j, 0, _at(results, j) / sqrt(sqrt(1.0 + _at(results, j) * _at(results, j))))


@threaded
def forward(worker: int, workers: int, results: np.ndarray, solved: np.ndarray, problem: Problem) -> None:
    """Predict the n query points of `problem` by ordinary kriging from their k neighbours each.

    `results` (n, RESULTS + STATISTICS) gets the mean, the variance, the misfit (how much rougher the
    neighbours are than the variogram says) and summaries of their residuals. `solved` gets the kriging
    weights and then α = K⁻¹ (y − mean), as far as its 0, k or 2 k columns have room. Thread `worker` of
    `workers` does its share of the points. This equals `krige` in gp/nearest/kriging.py.
    """
    scratch = _new_scratch(problem)
    n, _, columns = problem.rows.shape
    d = problem.metrics.shape[1] // 2
    width = lanes(results)
    rows = problem.rows.reshape(n, len(scratch.rows))
    k = len(scratch.slots)
    for first in range(worker * width, n, workers * width):
        _prepare(problem, rows, first, scratch)
        _covariance(scratch, d, columns)
        _factorize(scratch.lower, scratch.solved, k)
        _solve(scratch.lower, scratch.solved, k, scratch.results)
        _statistics(scratch, d, columns)
        _from_lanes(scratch.results, first, results)
        _from_lanes(scratch.solved, first, solved)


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
    """Backpropagate the kriging results to the parameters of one term of the variogram, and to the nugget.

    The variogram is a sum of such terms, each with its own metric, amplitude and power. A block is an array
    with a column for each query point in a SIMD vector, and α is K⁻¹ (y − mean) for k neighbours.

    With the kriging weights λ, the gradient of the covariance is a sum of λλᵀ, λαᵀ and ααᵀ, so no system has
    to be solved again. `scratch.lower` is only working space here.

    Args:
        term: The number of the term.
        scratch: The blocks, with the gradients of the mean, variance and misfit in `results`.
        d: The number of inputs.
        columns: The number of columns of `Problem.rows`.
        on_mapped: A block of k × d rows, as working space for the gradient of the mapped offsets.
        on_taper: A block of k rows, to which the gradient of `scratch.taper` is added.
        out: The block of gradients, whose first rows are laid out as `scratch.variogram` is.
    """
    variogram = scratch.variogram
    solved = scratch.solved
    mapped = scratch.mapped
    pulls = scratch.lower
    k = len(scratch.slots)
    nugget = len(variogram) - 1
    base = term * (k + 1)
    shears = _shear_count(variogram, d)
    amplitude = _at(variogram, nugget - 2 * TERMS + term)
    power = _at(variogram, nugget - TERMS + term)
    on_mean = _at(scratch.results, 0)
    on_variance = _at(scratch.results, 1)
    on_misfit = _at(scratch.results, 2) * (1 / k)
    on_amplitude = on_power = on_nugget = splat(out, 0.0)
    for i in range(k):
        weight = _at(solved, i)
        alpha = _at(solved, k + i)
        by_weights = 2.0 * on_variance * weight - on_mean * alpha
        by_alphas = 2.0 * on_misfit * alpha + on_mean * weight
        on_diagonal = (by_weights * weight - by_alphas * alpha) * 0.5
        on_nugget += on_diagonal / _at(scratch.rows, scratch.slots[i, 0] * columns + d + 1)
        _logarithms(scratch, term, i, d)
        for j in range(i + 1):
            store(scratch.pairs, 2 * k + j, 0, expm1(power * _at(scratch.pairs, k + j)))
        for j in range(i + 1):
            if j < i:
                on_gamma = by_alphas * _at(solved, k + j) - by_weights * _at(solved, j)
            else:
                on_gamma = by_weights + on_diagonal * _at(scratch.taper, i)
            growth = _at(scratch.pairs, 2 * k + j)
            on_amplitude = on_amplitude + on_gamma * growth
            slope = on_gamma * (growth + 1.0)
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
        shear = TERMS * d + term * shears
        offset = scratch.slots[i, 0] * columns
        for f in range(d):
            on_z = 2.0 * amplitude * power * _at(on_mapped, i * d + f)
            _add(out, term * d + f, on_z * _at(scratch.rows, offset + f))
            for e in range(f + 1, d if shears else 0):
                _add(out, shear, on_z * _at(scratch.rows, offset + e) * _at(variogram, term * d + e))
                _add(out, term * d + e, on_z * _at(scratch.rows, offset + e) * _at(variogram, shear))
                shear += 1


@helper
def _through_drift(scratch: Scratch, d: int, columns: int, out: np.ndarray) -> None:
    """Backpropagate the kriging results to the slopes of the linear drift, and add that gradient to `out`.

    The drift is subtracted from the neighbours' targets before kriging. `out` has a row for each parameter,
    and a column for each query point in a SIMD vector. `columns` is how many numbers describe each neighbour.
    """
    k = len(scratch.slots)
    first = TERMS * (d + _shear_count(scratch.variogram, d))
    on_mean = _at(scratch.results, 0)
    on_misfit = _at(scratch.results, 2) * (2 / k)
    for i in range(k):
        on_target = 0.0 - on_mean * _at(scratch.solved, i) - on_misfit * _at(scratch.solved, k + i)
        for e in range(d):
            _add(out, first + e, on_target * _at(scratch.rows, scratch.slots[i, 0] * columns + e))


@helper
def _through_taper(scratch: Scratch, d: int, columns: int, on_taper: np.ndarray, out: np.ndarray) -> None:
    """Backpropagate through the taper, the extra noise that fades out a query point's farthest neighbours.

    The taper depends on the neighbours' distances in the search's metrics, which are weights on the squared
    offsets. Given its gradient `on_taper` (k, lanes), this adds the gradient of those weights to the last 2 d
    rows of `out`. `columns` is how many numbers describe each neighbour.
    """
    for i in range(len(on_taper)):
        u, span = _fraction_to_edge(scratch, i)
        slot, first, last = scratch.slots[i]
        cube = u * u * u
        gap = 1 + EDGE_MARGIN - u * u * u
        pull = _at(on_taper, i) * (3 * TAPER) * u * u * (gap + 2.0 * cube) / (gap * gap * gap) / span
        for e in range(d):
            own = _at(scratch.rows, slot * columns + e)
            inner = _at(scratch.rows, first * columns + e)
            edge = _at(scratch.rows, last * columns + e)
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
    """Backpropagate through the kriging of n query points, to their variograms and their search metrics.

    `upstream` (n, RESULTS) holds the gradients of the mean, the variance and the misfit (the neighbours'
    roughness, relative to the variogram). `solved` (n, 2 k) holds the kriging weights and K⁻¹ (y − mean) from
    `forward`. Each row of `gradients` gets those of one query point's variogram, and then of the metrics in
    which its neighbours were found. They equal what autograd would give for `krige` in gp/nearest/kriging.py.
    Thread `worker` of `workers` does its share of the points.
    """
    scratch = _new_scratch(problem)
    n, _, columns = problem.rows.shape
    d = problem.metrics.shape[1] // 2
    width = lanes(gradients)
    rows = problem.rows.reshape(n, len(scratch.rows))
    k = len(scratch.slots)
    on_mapped = _block(k * d, rows)
    on_taper = _block(k, rows)
    out = _block(gradients.shape[1], rows)
    for first in range(worker * width, n, workers * width):
        _prepare(problem, rows, first, scratch)
        _to_lanes(upstream, first, scratch.results)
        _to_lanes(solved, first, scratch.solved)
        on_taper[:] = 0
        out[:] = 0
        for term in range(TERMS):
            _through_term(term, scratch, d, columns, on_mapped, on_taper, out)
        _through_drift(scratch, d, columns, out)
        _through_taper(scratch, d, columns, on_taper, out)
        _from_lanes(out, first, gradients)
