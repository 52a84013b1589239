"""SciPy's bounded L-BFGS, for objectives that torch works out."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController


@cache
def _other_pools() -> ThreadpoolController:
    """Those of NumPy's and SciPy's BLAS. torch's threads are OpenMP's."""
    return ThreadpoolController().select(threading_layer="pthreads")


def lbfgs(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: list[tuple[float, float]],
    **options: float,
) -> np.ndarray:
    """The lowest point found. The objective gives its value and its gradient."""
    # After each of SciPy's tiny products, their threads would spin on torch's cores, and treble the time.
    with _other_pools().limit(limits=1):
        return minimize(objective, start, jac=True, bounds=bounds, options=options).x
