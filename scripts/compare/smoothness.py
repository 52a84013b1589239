"""Check that the predicted mean follows the truth and not the noise: python -m scripts.compare.smoothness

The error against noisy test rows hardly shows spikes, so fits of these made-up surfaces are compared with the
truth. A mean with spikes also has a longer path than the truth.
"""

from collections.abc import Callable

import numpy as np

from prospar_lightning import ProSparRegressor


def burst(x: np.ndarray) -> np.ndarray:
    """Return a slow cosine of one input, with a short burst of quick oscillations."""
    t = 6 * x[:, 0] - 3
    return np.cos(t) + np.exp(-6 * (t - 0.5) ** 2) * np.cos(20 * t)


def chirp(x: np.ndarray) -> np.ndarray:
    """Return a sine of one input, whose frequency and amplitude grow along it."""
    return (0.3 + x[:, 0]) * np.sin(40 * x[:, 0] ** 4)


def ripple(x: np.ndarray) -> np.ndarray:
    """Return a smooth surface of two inputs, with circular ripples around one point."""
    radius = np.hypot(x[:, 0] - 0.35, x[:, 1] - 0.4)
    return np.sin(2 * x[:, 0]) * x[:, 1] + np.exp(-25 * radius**2) * np.cos(30 * radius)


# Each surface comes with its number of inputs, its number of rows and the standard deviation of its noise.
SURFACES = [(burst, 1, 1500, 0.1), (chirp, 1, 600, 0.15), (ripple, 2, 6000, 0.15)]


def path_length(function: Callable[[np.ndarray], np.ndarray], inputs: int) -> float:
    """Return the function's total rise and fall along three lines that run parallel to the first axis."""
    lines = [np.linspace([0.01, height], [0.99, height], 5000)[:, :inputs] for height in (0.2, 0.4, 0.6)]
    return sum(np.abs(np.diff(function(line))).sum() for line in lines)


def main() -> None:
    """Print a Markdown table of the default fit's error and relative path length on each surface."""
    print("| surface | rows | RMSE against the truth | path length over the truth's |\n|---|--:|--:|--:|")
    for surface, inputs, rows, noise in SURFACES:
        rng = np.random.default_rng(0)
        x = rng.random((rows, inputs))
        new = rng.uniform(0.01, 0.99, (5000, inputs))
        model = ProSparRegressor().fit(x, rng.normal(surface(x), noise))
        error = np.sqrt(np.mean((model.predict(new) - surface(new)) ** 2))
        ours = path_length(model.predict, inputs)
        true = path_length(surface, inputs)
        print(f"| {surface.__name__} | {rows:,} × {inputs} | {error:.4f} | {ours / true:.2f} |", flush=True)


if __name__ == "__main__":
    main()
