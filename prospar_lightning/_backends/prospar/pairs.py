"""The work per (row, expert) pair, forward and backward.

Pairs are sorted by expert, and each thread takes whole experts. So nothing is summed across
threads, and the result does not depend on how many there are.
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

# Taking up an expert costs as much as this many of its pairs.
PAIRS_PER_EXPERT = 20


@serial
def sort_pairs(slots: np.ndarray, experts: int) -> Pairs:
    """A counting sort."""
    starts = np.zeros(experts + 2, np.int64)
    for j in slots.ravel():
        if j >= 0:
            starts[np.uintp(j + 2)] += 1
    for j in range(experts):
        starts[np.uintp(j + 2)] += starts[np.uintp(j + 1)]
    rows, places = np.empty(starts[-1], np.int32), np.empty(slots.shape, np.int32)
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
def _share(worker: int, workers: int, starts: np.ndarray) -> tuple[int, int]:
    """A run of experts with an equal share of the work."""
    first = last = 0
    whole = starts[-1] + PAIRS_PER_EXPERT * (len(starts) - 1)
    for j in range(len(starts)):
        first += starts[j] + PAIRS_PER_EXPERT * j < whole * worker // workers
        last += starts[j] + PAIRS_PER_EXPERT * j < whole * (worker + 1) // workers
    return first, last


@inlined
def _weight(shifted: Vector, cutoff: float) -> Vector:
    return exp(at_least(at_most(shifted, cutoff), -cutoff))


@inlined
def _weighted_sum(weights: np.ndarray, block: np.ndarray, t: int) -> Vector:
    out = splat(block, 0)
    for i in range(len(weights)):
        out += weights[i] * load(block, i, t)
    return out


@threaded
def score(worker: int, workers: int, x: np.ndarray, pairs: Pairs, experts: Arrays, out: np.ndarray) -> None:
    """The key of every pair, in sorted order."""
    starts, rows, factors = pairs.starts, pairs.rows, experts.matrices
    scratch, result = (
        expert.new_scratch(x, factors.points.shape[1], np.int64(0)),
        new_block(np.int64(1), WIDTH, x),
    )
    for j in range(*_share(worker, workers, starts)):
        for start in range(starts[j], starts[j + 1], WIDTH):
            width, number = min(WIDTH, starts[j + 1] - start), experts.ids[j]
            expert.gather(x, rows[start : start + width], factors.centre[j], scratch.inputs)
            expert.score(j, width, experts, scratch, result)
            for t in range(width):
                out[np.uintp(start + t)] = expert.key(result[0, t], number)


@helper
def _terms(j: int, width: int, experts: Arrays, a: np.ndarray, b: np.ndarray, result: np.ndarray) -> None:
    """The first row of `result` comes with the peaks."""
    gates, q_mean = experts.gates, experts.matrices.q_mean[j]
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
    for t in range(width):
        for term in range(out.shape[1]):
            out[np.uintp(start + t), term] = block[term, t]


@threaded
def forward(
    worker: int, workers: int, x: np.ndarray, pairs: Pairs, experts: Arrays, peak: np.ndarray, out: np.ndarray
) -> None:
    """Every pair's share of its row's sums, in sorted order."""
    starts, rows, m = pairs.starts, pairs.rows, experts.matrices.points.shape[1]
    scratch, result = expert.new_scratch(x, m, np.int64(0)), new_block(np.int64(SUMS), WIDTH, x)
    for j in range(*_share(worker, workers, starts)):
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
    """Turn `given` from the gradients of the sums into those of 1 − |a|², aᵀm and |b|²."""
    s, exponent = np.exp(gates.log_variance[j] / 2), gates.exponent[0]
    for t in range(0, width, lanes(a)):
        residual = 1.0 - sum_of_squares(a, t)
        log_lambda, heat, log_p = expert.gate(residual, gates, j)
        shifted = log_p - load(given, SUMS, t)
        p = _weight(shifted, cutoff)
        mean_grad, variance_grad = load(given, 2, t) * p * s, load(given, 3, t) * (p * s) * (p * s)
        through_s = mean_grad * _weighted_sum(q_mean, a, t) + variance_grad * sum_of_squares(b, t) * 2.0
        through_lambda, noise_grad = load(given, 1, t) * p * exp(log_lambda), load(given, 4, t) * p
        log_p_grad = load(given, 0, t) * p + through_lambda + through_s + noise_grad * gates.noise[j]
        log_p_grad = if_less(shifted * shifted, cutoff * cutoff, log_p_grad, 0.0)
        power = log_lambda * exponent
        power_grad = if_less(power * power, MAX_POWER * MAX_POWER, log_p_grad * heat * -1.0, 0.0)
        log_lambda_grad = through_lambda - log_p_grad + power_grad * exponent
        gate_grads.log_variance[j] += total(log_lambda_grad + through_s * 0.5)
        gate_grads.temperature[j] -= total(log_p_grad * heat) / gates.temperature[j]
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
    """From `given` as `_pull_back_sums` leaves it. b becomes the gradient of half the squared distances."""
    a, q_mean, wanted = scratch.a, factors.q_mean[j], len(grads.q_root) > 0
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
    """Σ pull × (mapped − point), over the points for each row and over the rows for each point."""
    mapped, (m, d) = scratch.mapped, points.shape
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
    """Recomputes the forward pass, which is quicker than fetching it from memory.

    Each row of `upstream` holds the gradients of that row's sums, then its peak. `x_grad` gets a row for each
    pair. It, or `grads`, may have no entries.
    """
    starts, rows, factors = pairs.starts, pairs.rows, experts.matrices
    m, d = factors.points.shape[1:]
    scratch, b, a_grad = expert.new_scratch(x, m, m), new_block(m, WIDTH, x), new_block(m, WIDTH, x)
    mapped_grad, given = new_block(d, WIDTH, x), new_block(upstream.shape[1], WIDTH, x)
    origin = np.zeros(upstream.shape[1], x.dtype)
    for j in range(*_share(worker, workers, starts)):
        for start in range(starts[j], starts[j + 1], WIDTH):
            width = min(WIDTH, starts[j + 1] - start)
            expert.gather(x, rows[start : start + width], factors.centre[j], scratch.inputs)
            expert.project(j, width, experts, scratch)
            for term in range(len(given)):  # so that lanes past `width` add nothing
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
    out = np.zeros((count, shares.shape[1]), shares.dtype)
    for pair in range(len(rows)):
        for term in range(shares.shape[1]):
            out[np.uintp(rows[pair]), term] += shares[pair, term]
    return out
