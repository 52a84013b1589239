"""Compiled code that evaluates one expert (a small sparse GP) at a block of rows.

It computes the projection a = L⁻¹ k(Z, x) on the expert's inducing points Z, and the precision p_j that sets
the expert's weight. `pairs.py` and `select.py` call these functions. A block has a column for each row of x,
and `width` says how many of its columns are in use.
"""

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
    """Allocate one thread's working arrays for evaluating an expert of m inducing points at rows of x.

    `slopes` is m if the kernel function's derivatives are to be kept for a backward pass, and otherwise 0.
    """
    d = x.shape[1]
    width = WIDTH
    inputs = new_block(d, width, x)
    mapped = new_block(d, width, x)
    return Scratch(
        inputs, mapped, new_block(m, width, x), new_block(slopes, width, x), new_block(m, width, x)
    )


@helper
def gather(x: np.ndarray, rows: np.ndarray, centre: np.ndarray, inputs: np.ndarray) -> None:
    """Copy `x[rows] − centre` into the first columns of the block `inputs` (d, WIDTH)."""
    for t in range(len(rows)):
        row = np.uintp(rows[t])
        for e in range(len(centre)):
            inputs[e, t] = x[row, e] - centre[e]


@helper
def project(j: int, width: int, experts: Arrays, scratch: Scratch) -> None:
    """Compute a = L⁻¹ k(Z, x), the whitened covariances of `width` rows with expert j's inducing points Z.

    L is the Cholesky factor of the points' kernel matrix. The rows are the columns of `scratch.inputs`, less
    the expert's centre. The result goes into `scratch.a` (m, WIDTH), and the intermediate values into the
    other arrays of `scratch`. This equals `portable._project`.
    """
    factors = experts.matrices
    order, cutoff = experts.kernel
    inputs, mapped, k, slope, a = scratch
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
    """Compute expert j's log precision log p_j, which sets its weight, at a SIMD vector of rows.

        log p_j = −T_j λ_j^c − log λ_j

    λ_j is the variance that the expert's inducing points leave unexplained, and `residual` is that as a share
    of the kernel's variance. T_j is the expert's temperature, and c a shared exponent. Returns log λ_j, T_j
    λ_j^c and log p_j. This equals `portable._log_precisions`.
    """
    log_lambda = log(at_least(residual, RESIDUAL_FLOOR)) + gates.log_variance[j]
    damping = (
        exp(at_least(at_most(log_lambda * gates.exponent[0], MAX_POWER), -MAX_POWER)) * gates.temperature[j]
    )
    return log_lambda, damping, (damping + log_lambda) * -1.0


@helper
def score(j: int, width: int, experts: Arrays, scratch: Scratch, out: np.ndarray) -> None:
    """Compute expert j's log precision log p_j, by which experts are ranked, at `width` rows.

    The rows are the columns of `scratch.inputs`, less the expert's centre. The results go into the first row
    of `out`.
    """
    project(j, width, experts, scratch)
    for t in range(0, width, lanes(out)):
        _, _, log_p = gate(1.0 - sum_of_squares(scratch.a, t), experts.gates, j)
        store(out, 0, t, log_p)


@inlined
def key(log_p: float, number: int) -> float:
    """Return the float64 key by which an expert is ranked among a row's candidates, as in `portable.best`.

    The key is the expert's log precision `log_p`, less a tie-break that grows with its `number` in the whole
    model.
    """
    return (LOWEST_SCORE if log_p < LOWEST_SCORE else np.float64(log_p)) - TIE_BREAK * number
