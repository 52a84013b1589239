"""The test functions of the ProSpar-GP paper, sampled on Latin hypercubes.

`prospar generate`, the self-test and the benchmark scripts take their rows from here.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.stats import qmc

# Rows are generated in blocks of at most this many.
BLOCK_ROWS = 1_000_000


def michalewicz(x: np.ndarray) -> np.ndarray:
    """Evaluate the Michalewicz function at inputs (n, d) in [0, π]^d, and return its values (n,).

    The function is −Σ sin(x_i) sin²⁰(i x_i²/π), where i runs from 1 to d.
    """
    i = np.arange(1, x.shape[1] + 1)
    return -(np.sin(x) * np.square(np.sin(i * x**2 / np.pi)) ** 10).sum(axis=1)


def g_function(x: np.ndarray) -> np.ndarray:
    """Evaluate the G-function at inputs (n, d) in [0, 1]^d, and return its values (n,).

    The function is Π (|4x_i − 2| + a_i) / (1 + a_i), where a_i = (i − 2)/2 and i runs from 1 to d.
    """
    a = (np.arange(1, x.shape[1] + 1) - 2) / 2
    return ((np.abs(4 * x - 2) + a) / (1 + a)).prod(axis=1)


# Each name gives the function, and the side s of the cube [0, s]^d on which it is sampled.
FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "michalewicz": (michalewicz, np.pi),
    "gfunction": (g_function, 1.0),
}


def generate(name: str, dim: int, rows: int, seed: int, noise_std: float = 1e-4) -> Iterator[np.ndarray]:
    """Yield `rows` noisy observations of the function called `name`, in blocks of shape (n, dim + 1).

    A row holds the inputs and then the target. Each block is a Latin hypercube of its own, so that memory
    does not grow with the number of rows.
    """
    function, side = FUNCTIONS[name]
    rng = np.random.default_rng(seed)
    for start in range(0, rows, BLOCK_ROWS):
        x = side * qmc.LatinHypercube(dim, rng=rng).random(min(BLOCK_ROWS, rows - start))
        yield np.column_stack([x, function(x) + noise_std * rng.standard_normal(len(x))])
