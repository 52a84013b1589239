"""The paper's test functions, sampled on Latin hypercubes."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.stats import qmc

BLOCK_ROWS = 1_000_000


def michalewicz(x: np.ndarray) -> np.ndarray:
    """−Σ sin(x_i) sin²⁰(i x_i²/π) on [0, π]^d."""
    i = np.arange(1, x.shape[1] + 1)
    return -(np.sin(x) * np.square(np.sin(i * x**2 / np.pi)) ** 10).sum(axis=1)


def g_function(x: np.ndarray) -> np.ndarray:
    """Π (|4x_i − 2| + a_i) / (1 + a_i) on [0, 1]^d, with a_i = (i − 2)/2."""
    a = (np.arange(1, x.shape[1] + 1) - 2) / 2
    return ((np.abs(4 * x - 2) + a) / (1 + a)).prod(axis=1)


# Each function with the side of its cube.
FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "michalewicz": (michalewicz, np.pi),
    "gfunction": (g_function, 1.0),
}


def generate(name: str, dim: int, rows: int, seed: int, noise_std: float = 1e-4) -> Iterator[np.ndarray]:
    """Yield blocks of [inputs, target]. Each block is a Latin hypercube, so memory stays flat."""
    function, side = FUNCTIONS[name]
    rng = np.random.default_rng(seed)
    for start in range(0, rows, BLOCK_ROWS):
        x = side * qmc.LatinHypercube(dim, rng=rng).random(min(BLOCK_ROWS, rows - start))
        yield np.column_stack([x, function(x) + noise_std * rng.standard_normal(len(x))])
