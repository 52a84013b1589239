"""One expert at a block of rows: its projection and its gate."""

import numpy as np

from prospar_lightning._backends.jit import allocating, helper, inlined
from prospar_lightning._backends.prospar.blocks import (
    FULL,
    LOWER,
    WIDTH,
    correlation,
    distances,
    multiply,
    new_block,
    sum_of_squares,
)
from prospar_lightning._backends.prospar.records import Arrays, Gates, Scratch
from prospar_lightning._backends.simd import Vector, at_least, at_most, exp, lanes, load, log, store
from prospar_lightning.gp.prospar.factors import LOWEST_SCORE, MAX_POWER, RESIDUAL_FLOOR, TIE_BREAK


@allocating
def new_scratch(x: np.ndarray, m: int, slopes: int) -> Scratch:
    d, width = x.shape[1], WIDTH
    inputs, mapped = new_block(d, width, x), new_block(d, width, x)
    return Scratch(
        inputs, mapped, new_block(m, width, x), new_block(slopes, width, x), new_block(m, width, x)
    )


@helper
def gather(x: np.ndarray, rows: np.ndarray, centre: np.ndarray, inputs: np.ndarray) -> None:
    for t in range(len(rows)):
        row = np.uintp(rows[t])
        for e in range(len(centre)):
            inputs[e, t] = x[row, e] - centre[e]


@helper
def project(j: int, width: int, experts: Arrays, scratch: Scratch) -> None:
    """From the scratch's inputs, fill its other blocks, ending with a = L⁻¹ k(Z, x)."""
    factors, (order, cutoff), (inputs, mapped, k, slope, a) = experts.matrices, experts.kernel, scratch
    multiply(factors.transform[j].T, inputs, mapped, width, FULL)
    distances(factors.points[j], mapped, k, width)
    for t in range(0, width, lanes(k)):
        for i in range(len(k)):
            value, derivative = correlation(load(k, i, t), order, cutoff)
            store(k, i, t, value)
            if len(slope):
                store(slope, i, t, derivative)
    multiply(factors.whitener[j], k, a, width, LOWER)


@inlined
def gate(residual: Vector, gates: Gates, j: int) -> tuple[Vector, Vector, Vector]:
    """log λ_j, T_j λ_j^c and log p_j."""
    log_lambda = log(at_least(residual, RESIDUAL_FLOOR)) + gates.log_variance[j]
    heat = (
        exp(at_least(at_most(log_lambda * gates.exponent[0], MAX_POWER), -MAX_POWER)) * gates.temperature[j]
    )
    return log_lambda, heat, (heat + log_lambda) * -1.0


@helper
def score(j: int, width: int, experts: Arrays, scratch: Scratch, out: np.ndarray) -> None:
    """log p_j, into the first row of `out`."""
    project(j, width, experts, scratch)
    for t in range(0, width, lanes(out)):
        _, _, log_p = gate(1.0 - sum_of_squares(scratch.a, t), experts.gates, j)
        store(out, 0, t, log_p)


@inlined
def key(log_p: float, number: int) -> float:
    """As in `gp.factors`."""
    return (LOWEST_SCORE if log_p < LOWEST_SCORE else np.float64(log_p)) - TIE_BREAK * number
