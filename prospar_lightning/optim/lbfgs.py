"""SciPy's L-BFGS with bounds, for objectives that torch computes. Calibration fits weights with it."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController


@cache
def _blas_thread_pools() -> ThreadpoolController:
    """Return the thread pools of NumPy's and SciPy's BLAS. They do not include torch's, which uses OpenMP."""
    return ThreadpoolController().select(threading_layer="pthreads")


def lbfgs(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: list[tuple[float, float]],
    **options: float,
) -> np.ndarray:
    """Minimise `objective` from the point `start` within `bounds`, and return the best point found.

    The objective returns its value and its gradient. `options` go to `scipy.optimize.minimize`.
    """
    # BLAS is limited to one thread. After each of SciPy's tiny matrix products, its other threads would spin
    # on the cores that torch needs, which trebles the time.
    with _blas_thread_pools().limit(limits=1):
        return minimize(objective, start, jac=True, bounds=bounds, options=options).x
