"""The work per (row, expert) pair, forward and backward.

Pairs are sorted by expert, and each thread takes whole experts. So nothing is summed across
threads, and the result does not depend on how many there are.
"""

import numpy as np

from prospar_lightning.gp.factors import MAX_POWER, SUMS
from prospar_lightning.gp.fused.blocks import (
    FULL,
    LOWER,
    UPPER,
    WIDTH,
    add_products,
    correlation,
    multiply,
    new_block,
    sum_of_squares,
)
from prospar_lightning.gp.fused.jit import helper, inlined, serial, threaded
from prospar_lightning.gp.fused.records import Gates, Kernel, Matrices, Pairs, Scratch
from prospar_lightning.gp.fused.simd import Vector, exp, if_less, lanes, load, log, splat, store, total
from prospar_lightning.gp.kernels import RESIDUAL_FLOOR


@serial
def sort_pairs(slots: np.ndarray, experts: int) -> Pairs:
    """A counting sort."""
    starts = np.zeros(experts + 2, np.int64)
    for expert in slots.ravel():
        if expert >= 0:
            starts[expert + 2] += 1
    for expert in range(experts):
        starts[expert + 2] += starts[expert + 1]
    rows, places = np.empty(starts[-1], np.int32), np.empty(slots.shape, np.int32)
    for row in range(slots.shape[0]):
        for slot in range(slots.shape[1]):
            expert = slots[row, slot]
            place = -1
            if expert >= 0:
                place = starts[expert + 1]
                starts[expert + 1] = place + 1
                rows[place] = row
            places[row, slot] = place
    return Pairs(starts[:-1], rows, places)


@helper
def _share(worker: int, workers: int, starts: np.ndarray) -> tuple[int, int]:
    """A run of experts with an equal share of the pairs."""
    first = last = 0
    for start in starts:
        first += start < starts[-1] * worker // workers
        last += start < starts[-1] * (worker + 1) // workers
    return first, last


@helper
def _scratch(x: np.ndarray, m: int) -> Scratch:
    d = x.shape[1]
    inputs, mapped = new_block(d, WIDTH, x), new_block(d, WIDTH, x)
    return Scratch(inputs, mapped, new_block(m, WIDTH, x), new_block(m, WIDTH, x), new_block(m, WIDTH, x))


@helper
def _project(
    x: np.ndarray, rows: np.ndarray, j: int, factors: Matrices, kernel: Kernel, scratch: Scratch
) -> None:
    """Fill the scratch blocks for expert j, ending with a = L⁻¹ k(Z, x)."""
    centre, transform = factors.centre[j], factors.transform[j]
    points, whitener = factors.points[j], factors.whitener[j]
    inputs, mapped, k, slope, a = scratch
    width, (m, d) = len(rows), points.shape
    for e in range(d):
        for t in range(width):
            inputs[e, t] = x[np.uintp(rows[t]), e] - centre[e]
    multiply(transform.T, inputs, mapped, width, FULL)
    for t in range(0, width, lanes(x)):
        for i in range(m):
            square = splat(x, 0)
            for e in range(d):
                gap = load(mapped, e, t) - points[i, e]
                square += gap * gap
            store(k, i, t, square)
    for i in range(m):
        for t in range(0, width, lanes(x)):
            value, derivative = correlation(load(k, i, t), kernel.order, kernel.cutoff)
            store(k, i, t, value)
            store(slope, i, t, derivative)
    multiply(whitener, k, a, width, LOWER)


@inlined
def _gate(residual: Vector, gates: Gates, j: int) -> tuple[Vector, Vector, Vector]:
    """log λ_j, T_j λ_j^c and log p_j."""
    log_variance, temperature, exponent = gates.log_variance[j], gates.temperature[j], gates.exponent[0]
    log_lambda = log(if_less(residual, RESIDUAL_FLOOR, RESIDUAL_FLOOR, residual)) + log_variance
    power = log_lambda * exponent
    heat = (
        exp(if_less(power, -MAX_POWER, -MAX_POWER, if_less(power, MAX_POWER, power, MAX_POWER))) * temperature
    )
    return log_lambda, heat, (heat + log_lambda) * -1.0


@inlined
def _weight(shifted: Vector, cutoff: float) -> Vector:
    return exp(if_less(shifted, -cutoff, -cutoff, if_less(shifted, cutoff, shifted, cutoff)))


@inlined
def _weighted_sum(weights: np.ndarray, block: np.ndarray, t: int) -> Vector:
    out = splat(block, 0)
    for i in range(len(weights)):
        out += weights[i] * load(block, i, t)
    return out


@threaded
def score(
    worker: int,
    workers: int,
    x: np.ndarray,
    pairs: Pairs,
    factors: Matrices,
    gates: Gates,
    kernel: Kernel,
    out: np.ndarray,
) -> None:
    """log p_j of every pair, in sorted order."""
    starts, rows = pairs.starts, pairs.rows
    scratch, result = _scratch(x, factors.points.shape[1]), new_block(1, WIDTH, x)
    for j in range(*_share(worker, workers, starts)):
        for start in range(starts[j], starts[j + 1], WIDTH):
            width = min(WIDTH, starts[j + 1] - start)
            _project(x, rows[start : start + width], j, factors, kernel, scratch)
            for t in range(0, width, lanes(x)):
                _, _, log_p = _gate(1.0 - sum_of_squares(scratch.a, t), gates, j)
                store(result, 0, t, log_p)
            for t in range(width):
                out[start + t] = result[0, t]


@threaded
def forward(
    worker: int,
    workers: int,
    x: np.ndarray,
    pairs: Pairs,
    factors: Matrices,
    gates: Gates,
    kernel: Kernel,
    peak: np.ndarray,
    out: np.ndarray,
) -> None:
    """Every pair's share of its row's sums, in sorted order."""
    starts, rows = pairs.starts, pairs.rows
    q_mean, q_root = factors.q_mean, factors.q_root
    m = q_mean.shape[1]
    scratch, b, result = _scratch(x, m), new_block(m, WIDTH, x), new_block(SUMS, WIDTH, x)
    a = scratch.a
    for j in range(*_share(worker, workers, starts)):
        s = np.exp(gates.log_variance[j] / 2)
        for start in range(starts[j], starts[j + 1], WIDTH):
            width = min(WIDTH, starts[j + 1] - start)
            _project(x, rows[start : start + width], j, factors, kernel, scratch)
            multiply(q_root[j].T, a, b, width, UPPER)
            for t in range(width):
                result[0, t] = peak[rows[start + t]]
            for t in range(0, width, lanes(x)):
                log_lambda, _, log_p = _gate(1.0 - sum_of_squares(a, t), gates, j)
                p = _weight(log_p - load(result, 0, t), kernel.cutoff)
                store(result, 0, t, p)
                store(result, 1, t, p * exp(log_lambda))
                store(result, 2, t, p * s * _weighted_sum(q_mean[j], a, t))
                store(result, 3, t, (p * s) * (p * s) * sum_of_squares(b, t))
                store(result, 4, t, p * gates.noise[j])
            for t in range(width):
                for term in range(SUMS):
                    out[start + t, term] = result[term, t]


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
        log_lambda, heat, log_p = _gate(residual, gates, j)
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


@threaded
def backward(
    worker: int,
    workers: int,
    x: np.ndarray,
    pairs: Pairs,
    factors: Matrices,
    gates: Gates,
    kernel: Kernel,
    upstream: np.ndarray,
    grads: Matrices,
    gate_grads: Gates,
) -> None:
    """Recomputes the forward pass, which is quicker than fetching it from memory.

    Each row of `upstream` holds the gradients of that row's sums, then its peak.
    """
    starts, rows = pairs.starts, pairs.rows
    points, whitener, q_mean, q_root = factors.points, factors.whitener, factors.q_mean, factors.q_root
    m, d = points.shape[1:]
    scratch = _scratch(x, m)
    inputs, mapped, k, slope, a = scratch
    b, a_grad = new_block(m, WIDTH, x), new_block(m, WIDTH, x)
    mapped_grad, given = new_block(d, WIDTH, x), new_block(SUMS + 1, WIDTH, x)
    for j in range(*_share(worker, workers, starts)):
        for start in range(starts[j], starts[j + 1], WIDTH):
            width = min(WIDTH, starts[j + 1] - start)
            _project(x, rows[start : start + width], j, factors, kernel, scratch)
            given[:] = 0  # so that the lanes past `width` add nothing
            for t in range(width):
                for term in range(SUMS + 1):
                    given[term, t] = upstream[np.uintp(rows[start + t]), term]
            multiply(q_root[j].T, a, b, width, UPPER)
            _pull_back_sums(j, width, q_mean[j], a, b, gates, kernel.cutoff, given, gate_grads)

            for i in range(m):
                for t in range(0, width, lanes(x)):
                    store(b, i, t, load(b, i, t) * load(given, 2, t) * 2.0)
            add_products(grads.q_root[j], a, b, width, LOWER)
            multiply(q_root[j], b, a_grad, width, LOWER)
            for i in range(m):
                mean_grad = splat(x, 0)
                for t in range(0, width, lanes(x)):
                    mean_grad += load(a, i, t) * load(given, 1, t)
                    direct = q_mean[j, i] * load(given, 1, t) - load(a, i, t) * load(given, 0, t) * 2.0
                    store(a_grad, i, t, load(a_grad, i, t) + direct)
                grads.q_mean[j, i] += total(mean_grad)
            add_products(grads.whitener[j], a_grad, k, width, LOWER)

            # b becomes the gradient of half the squared distances.
            multiply(whitener[j].T, a_grad, b, width, UPPER)
            for i in range(m):
                for t in range(0, width, lanes(x)):
                    store(b, i, t, load(b, i, t) * load(slope, i, t))
            mapped_grad[:] = 0
            for i in range(m):
                for e in range(d):
                    point, point_grad = splat(x, points[j, i, e]), splat(x, 0)
                    for t in range(0, width, lanes(x)):
                        pull = load(b, i, t) * (load(mapped, e, t) - point)
                        point_grad -= pull
                        store(mapped_grad, e, t, load(mapped_grad, e, t) + pull)
                    grads.points[j, i, e] += total(point_grad)
            add_products(grads.transform[j], inputs, mapped_grad, width, FULL)


@serial
def add_by_row(shares: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for pair in range(len(rows)):
        for term in range(SUMS):
            out[np.uintp(rows[pair]), term] += shares[pair, term]
