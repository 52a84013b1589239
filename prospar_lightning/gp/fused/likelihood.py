"""`gp.moments.expected_log_likelihood` from the rows' sums, with its gradient."""

import math

import numpy as np

from prospar_lightning.gp.fused.jit import serial


@serial
def with_gradient(
    sums: np.ndarray, y: np.ndarray, known: np.ndarray, counts: np.ndarray
) -> tuple[float, np.ndarray]:
    """`known` and `counts`, each row's added variance and weight, may have no entries."""
    total, gradient = 0.0, np.empty_like(sums)
    for row in range(len(y)):
        inverse, count = 1.0 / sums[row, 0], counts[row] if len(counts) else 1.0
        own, mean = (sums[row, 1] + sums[row, 4]) * inverse, sums[row, 2] * inverse
        explained, variance, error = (
            sums[row, 3] * inverse * inverse,
            own + (known[row] if len(known) else 0.0),
            y[row] - mean,
        )
        misfit = (error * error + explained) / variance
        total -= count * (math.log(2 * math.pi * variance) + misfit) / 2
        scale = count * inverse / variance
        on_variance, on_mean, on_explained = scale * (misfit - 1) / 2, scale * error, -scale / 2
        gradient[row, 0] = -(on_variance * own + on_mean * mean + 2 * on_explained * explained)
        gradient[row, 1] = gradient[row, 4] = on_variance
        gradient[row, 2], gradient[row, 3] = on_mean, on_explained * inverse
    return total, gradient
