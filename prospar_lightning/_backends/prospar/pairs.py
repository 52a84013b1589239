"""Compiled code that evaluates each expert at the rows that use it, and backpropagates through that.

A *pair* is a row and one of its experts. `routing.py` calls these functions, which equal `portable.sums` and
the scoring in `portable.best`. An expert's rows are taken in blocks, which have a column for each row, and of
which `width` columns are in use.

Pairs are sorted by expert, and each thread takes whole experts. So nothing is summed across threads, and the
result does not depend on how many threads there are.
"""

import numpy as np

from prospar_lightning._backends.jit import helper, inlined, serial, threaded
from prospar_lightning._backends.prospar import expert
from prospar_lightning._backends.prospar.blocks import (
    FULL,
    LOWER,
    UPPER,
    WIDTH,
    add_products,
    multiply,
    new_block,
    sum_of_squares,
)
from prospar_lightning._backends.prospar.records import Arrays, Gates, Matrices, Pairs, Scratch
from prospar_lightning._backends.simd import (
    Vector,
    at_least,
    at_most,
    exp,
    if_less,
    lanes,
    load,
    splat,
    store,
    total,
)
from prospar_lightning.gp.prospar.factors import MAX_POWER, RESIDUAL_FLOOR, SUMS

# Starting work on an expert costs a thread as much time as this many of its pairs do.
PAIRS_PER_EXPERT = 20


@serial
def sort_pairs(slots: np.ndarray, experts: int) -> Pairs:
    """Group the rows by the experts that they use, so that each expert can take all its rows at once.

    `slots` (B, k) holds the indices of each row's experts, with −1 for none, and `experts` is the number of
    experts. The pairs of a row and an expert are put in order by a counting sort. In plain torch, `tile` in
    gp/prospar/tiles.py has this role.
    """
    starts = np.zeros(experts + 2, np.int64)
    for j in slots.ravel():
        if j >= 0:
            starts[np.uintp(j + 2)] += 1
    for j in range(experts):
        starts[np.uintp(j + 2)] += starts[np.uintp(j + 1)]
    rows = np.empty(starts[-1], np.int32)
    places = np.empty(slots.shape, np.int32)
    for row in range(slots.shape[0]):
        for slot in range(slots.shape[1]):
            j = slots[row, slot]
            place = -1
            if j >= 0:
                place = starts[np.uintp(j + 1)]
                starts[np.uintp(j + 1)] = place + 1
                rows[np.uintp(place)] = row
            places[row, slot] = place
    return Pairs(starts[:-1], rows, places)


@helper
def _experts_of_worker(worker: int, workers: int, starts: np.ndarray) -> tuple[int, int]:
    """Return the start and end of the range of experts that thread `worker` of `workers` is to evaluate.

    All threads get about equally much work. `starts` (J + 1,) is the cumulative count of the experts' rows.
    """
    first = last = 0
    whole = starts[-1] + PAIRS_PER_EXPERT * (len(starts) - 1)
    for j in range(len(starts)):
        first += starts[j] + PAIRS_PER_EXPERT * j < whole * worker // workers
        last += starts[j] + PAIRS_PER_EXPERT * j < whole * (worker + 1) // workers
    return first, last


@inlined
def _weight(shifted: Vector, cutoff: float) -> Vector:
    """Return an expert's precision relative to the row's largest, from its logarithm `shifted`.

    The logarithm is first clamped to ±`cutoff`.
    """
    return exp(at_least(at_most(shifted, cutoff), -cutoff))


@inlined
def _weighted_sum(weights: np.ndarray, block: np.ndarray, t: int) -> Vector:
    """Return `weights @ block` for one vector of columns, starting at column t."""
    out = splat(block, 0)
    for i in range(len(weights)):
        out += weights[i] * load(block, i, t)
    return out


@threaded
def score(worker: int, workers: int, x: np.ndarray, pairs: Pairs, experts: Arrays, out: np.ndarray) -> None:
    """Compute each candidate expert's log precision at its rows of x (B, d), so that they can be ranked.

    `out` (pairs,) gets a value for each of the `pairs` of a row and an expert, with a small tie-break by the
    expert's number. `portable.best` ranks by the same keys.
    """
    starts = pairs.starts
    rows = pairs.rows
    factors = experts.matrices
    scratch = expert.new_scratch(x, factors.points.shape[1], np.int64(0))
    result = new_block(np.int64(1), WIDTH, x)
    for j in range(*_experts_of_worker(worker, workers, starts)):
        for start in range(starts[j], starts[j + 1], WIDTH):
            width = min(WIDTH, starts[j + 1] - start)
            number = experts.ids[j]
            expert.gather(x, rows[start : start + width], factors.centre[j], scratch.inputs)
            expert.score(j, width, experts, scratch, result)
            for t in range(width):
                out[np.uintp(start + t)] = expert.key(result[0, t], number)


@helper
def _terms(j: int, width: int, experts: Arrays, a: np.ndarray, b: np.ndarray, result: np.ndarray) -> None:
    """Compute expert j's contributions to the five sums from which each of `width` rows is predicted.

    `result` (5, WIDTH) gets p, pλ, pμ, p²v and pγ², as in `portable.sums`. Here p is the expert's precision
    relative to the row's largest, λ its residual variance, μ its mean, v its variational variance and γ² its
    noise variance. On entry, the first row of `result` must hold each row's largest log precision. a
    (m, WIDTH) is the projection L⁻¹ k(Z, x), and b is overwritten with q_rootᵀ a.
    """
    gates = experts.gates
    q_mean = experts.matrices.q_mean[j]
    s = np.exp(gates.log_variance[j] / 2)
    multiply(experts.matrices.q_root[j].T, a, b, width, UPPER)
    for t in range(0, width, lanes(a)):
        log_lambda, _, log_p = expert.gate(1.0 - sum_of_squares(a, t), gates, j)
        p = _weight(log_p - load(result, 0, t), experts.kernel.cutoff)
        store(result, 0, t, p)
        store(result, 1, t, p * exp(log_lambda))
        store(result, 2, t, p * s * _weighted_sum(q_mean, a, t))
        store(result, 3, t, (p * s) * (p * s) * sum_of_squares(b, t))
        store(result, 4, t, p * gates.noise[j])


@helper
def _unpack(block: np.ndarray, start: int, width: int, out: np.ndarray) -> None:
    """Copy the first `width` columns of `block` to the rows of `out`, from `start` on."""
    for t in range(width):
        for term in range(out.shape[1]):
            out[np.uintp(start + t), term] = block[term, t]


@threaded
def forward(
    worker: int, workers: int, x: np.ndarray, pairs: Pairs, experts: Arrays, peak: np.ndarray, out: np.ndarray
) -> None:
    """Evaluate each expert at the rows of x (B, d) that use it, and write its weighted prediction to `out`.

    `out` (pairs, 5) gets five numbers for each of the `pairs` of a row and an expert: the expert's precision,
    and its mean and three variances weighted by that. Precisions are relative to the row's largest, whose
    logarithm is `peak` (B,). Summed by row with `add_by_row`, these equal `portable.sums`.
    """
    starts = pairs.starts
    rows = pairs.rows
    m = experts.matrices.points.shape[1]
    scratch = expert.new_scratch(x, m, np.int64(0))
    result = new_block(np.int64(SUMS), WIDTH, x)
    for j in range(*_experts_of_worker(worker, workers, starts)):
        for start in range(starts[j], starts[j + 1], WIDTH):
            width = min(WIDTH, starts[j + 1] - start)
            expert.gather(x, rows[start : start + width], experts.matrices.centre[j], scratch.inputs)
            expert.project(j, width, experts, scratch)
            for t in range(width):
                result[0, t] = peak[np.uintp(rows[np.uintp(start + t)])]
            _terms(j, width, experts, scratch.a, scratch.k, result)
            _unpack(result, start, width, out)


@helper
def _pull_back_sums(
    j: int,
    width: int,
    q_mean: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    gates: Gates,
    cutoff: float,
    given: np.ndarray,
    gate_grads: Gates,
) -> None:
    """Backpropagate from the five sums over each row's experts to expert j's projection and its scalars.

    The sums are those of the experts' precisions, and of their weighted means and variances. a (m, WIDTH) is
    the projection L⁻¹ k(Z, x) of `width` rows, and b is q_rootᵀ a. On entry, `given` holds the gradients of
    the five sums, and then each row's largest log precision. On return, its first three rows hold the
    gradients of 1 − ‖a‖², aᵀ q_mean and ‖b‖². Those of the expert's log variance, temperature, noise and
    exponent are added to `gate_grads`.
    """
    s = np.exp(gates.log_variance[j] / 2)
    exponent = gates.exponent[0]
    for t in range(0, width, lanes(a)):
        residual = 1.0 - sum_of_squares(a, t)
        log_lambda, damping, log_p = expert.gate(residual, gates, j)
        shifted = log_p - load(given, SUMS, t)
        p = _weight(shifted, cutoff)
        mean_grad = load(given, 2, t) * p * s
        variance_grad = load(given, 3, t) * (p * s) * (p * s)
        through_s = mean_grad * _weighted_sum(q_mean, a, t) + variance_grad * sum_of_squares(b, t) * 2.0
        through_lambda = load(given, 1, t) * p * exp(log_lambda)
        noise_grad = load(given, 4, t) * p
        log_p_grad = load(given, 0, t) * p + through_lambda + through_s + noise_grad * gates.noise[j]
        log_p_grad = if_less(shifted * shifted, cutoff * cutoff, log_p_grad, 0.0)
        power = log_lambda * exponent
        power_grad = if_less(power * power, MAX_POWER * MAX_POWER, log_p_grad * damping * -1.0, 0.0)
        log_lambda_grad = through_lambda - log_p_grad + power_grad * exponent
        gate_grads.log_variance[j] += total(log_lambda_grad + through_s * 0.5)
        gate_grads.temperature[j] -= total(log_p_grad * damping) / gates.temperature[j]
        gate_grads.noise[j] += total(noise_grad)
        gate_grads.exponent[j] += total(power_grad * log_lambda)
        store(given, 0, t, if_less(residual, RESIDUAL_FLOOR, 0.0, log_lambda_grad / residual))
        store(given, 1, t, mean_grad)
        store(given, 2, t, variance_grad)


@helper
def _pull_back_projection(
    j: int,
    width: int,
    factors: Matrices,
    scratch: Scratch,
    given: np.ndarray,
    b: np.ndarray,
    a_grad: np.ndarray,
    grads: Matrices,
) -> None:
    """Backpropagate through expert j's variational posterior q and its projection a = L⁻¹ k(Z, x).

    The first three rows of `given` hold the gradients of 1 − ‖a‖², aᵀ q_mean and ‖b‖², for `width` rows of x.
    b (m, WIDTH) holds q_rootᵀ a on entry, and on return the gradient of half the squared distances to the
    inducing points Z. `a_grad` is working space. The gradients of `q_mean`, `q_root` and L⁻¹ (the `whitener`)
    are added to `grads`, unless its arrays are empty.
    """
    a = scratch.a
    q_mean = factors.q_mean[j]
    wanted = len(grads.q_root) > 0
    for i in range(len(a)):
        for t in range(0, width, lanes(a)):
            store(b, i, t, load(b, i, t) * load(given, 2, t) * 2.0)
    multiply(factors.q_root[j], b, a_grad, width, LOWER)
    for i in range(len(a)):
        mean_grad = splat(a, 0)
        for t in range(0, width, lanes(a)):
            mean_grad += load(a, i, t) * load(given, 1, t)
            direct = q_mean[i] * load(given, 1, t) - load(a, i, t) * load(given, 0, t) * 2.0
            store(a_grad, i, t, load(a_grad, i, t) + direct)
        if wanted:
            grads.q_mean[j, i] += total(mean_grad)
    if wanted:
        add_products(grads.q_root[j], a, b, width, LOWER)
        add_products(grads.whitener[j], a_grad, scratch.k, width, LOWER)
    multiply(factors.whitener[j].T, a_grad, b, width, UPPER)
    for i in range(len(a)):
        for t in range(0, width, lanes(a)):
            store(b, i, t, load(b, i, t) * load(scratch.slope, i, t))


@helper
def _pull_back_distances(
    j: int,
    width: int,
    points: np.ndarray,
    scratch: Scratch,
    pull: np.ndarray,
    mapped_grad: np.ndarray,
    grads: Matrices,
) -> None:
    """Backpropagate through the squared distances between `width` rows and expert j's inducing `points`.

    Both the rows and the `points` (m, d) have been mapped by the expert's matrix W_j of inverse
    length-scales. `pull` (m, WIDTH) is the gradient of half the squared distances, and is overwritten. The
    sum of pull × (mapped row − point) over the points is the gradient of a mapped row, and goes into
    `mapped_grad` (d, WIDTH). Minus its sum over the rows is the gradient of a point. That and the gradient of
    W_j are added to `grads`, unless its arrays are empty.
    """
    mapped = scratch.mapped
    m, d = points.shape
    multiply(points.T, pull, mapped_grad, width, FULL)
    for t in range(0, width, lanes(pull)):
        whole = splat(pull, 0)
        for i in range(m):
            whole += load(pull, i, t)
        for e in range(d):
            store(mapped_grad, e, t, load(mapped, e, t) * whole - load(mapped_grad, e, t))
    if not len(grads.points):
        return
    for i in range(m):
        whole = splat(pull, 0)
        for t in range(0, width, lanes(pull)):
            whole += load(pull, i, t)
            store(pull, i, t, load(pull, i, t) * -1.0)
        weight = total(whole)
        for e in range(d):
            grads.points[j, i, e] += weight * points[i, e]
    add_products(grads.points[j], pull, mapped, width, FULL)
    add_products(grads.transform[j], scratch.inputs, mapped_grad, width, FULL)


@threaded
def backward(
    worker: int,
    workers: int,
    x: np.ndarray,
    pairs: Pairs,
    experts: Arrays,
    upstream: np.ndarray,
    grads: Matrices,
    gate_grads: Gates,
    x_grad: np.ndarray,
) -> None:
    """Backpropagate through the sums of each row's experts' predictions, to the experts and to x (B, d).

    Each row of `upstream` (B, 6) holds the gradients of that row's five sums, and then its largest log
    precision. The gradients of the experts' matrices are added to `grads`, and those of their scalars to
    `gate_grads`. `x_grad` (pairs, d) gets, for each of the `pairs` of a row and an expert, that expert's part
    of the row's gradient. `grads` and `x_grad` are skipped if they are empty.

    The results are those that autograd would give for `portable.sums`. The forward pass is computed again,
    which is quicker than fetching its results from memory.
    """
    starts = pairs.starts
    rows = pairs.rows
    factors = experts.matrices
    m, d = factors.points.shape[1:]
    scratch = expert.new_scratch(x, m, m)
    b = new_block(m, WIDTH, x)
    a_grad = new_block(m, WIDTH, x)
    mapped_grad = new_block(d, WIDTH, x)
    given = new_block(upstream.shape[1], WIDTH, x)
    origin = np.zeros(upstream.shape[1], x.dtype)
    for j in range(*_experts_of_worker(worker, workers, starts)):
        for start in range(starts[j], starts[j + 1], WIDTH):
            width = min(WIDTH, starts[j + 1] - start)
            expert.gather(x, rows[start : start + width], factors.centre[j], scratch.inputs)
            expert.project(j, width, experts, scratch)
            # The last vector is cleared first, so that its lanes past `width` add nothing to the gradients.
            for term in range(len(given)):
                store(given, term, (width - 1) // lanes(x) * lanes(x), splat(x, 0))
            expert.gather(upstream, rows[start : start + width], origin, given)
            multiply(factors.q_root[j].T, scratch.a, b, width, UPPER)
            _pull_back_sums(
                j,
                width,
                factors.q_mean[j],
                scratch.a,
                b,
                experts.gates,
                experts.kernel.cutoff,
                given,
                gate_grads,
            )
            _pull_back_projection(j, width, factors, scratch, given, b, a_grad, grads)
            _pull_back_distances(j, width, factors.points[j], scratch, b, mapped_grad, grads)
            if len(x_grad):
                multiply(factors.transform[j], mapped_grad, scratch.inputs, width, FULL)
                _unpack(scratch.inputs, start, width, x_grad)


@serial
def add_by_row(shares: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Add up the experts' contributions to each of `count` rows, and return the totals (count, n).

    `shares` (pairs, n) has an entry for each pair of a row and one of its experts, and `rows` (pairs,) says
    which row that is.
    """
    out = np.zeros((count, shares.shape[1]), shares.dtype)
    for pair in range(len(rows)):
        for term in range(shares.shape[1]):
            out[np.uintp(rows[pair]), term] += shares[pair, term]
    return out
