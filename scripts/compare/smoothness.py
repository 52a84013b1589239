"""Does the mean follow the truth, or the noise? python -m scripts.compare.smoothness

Error against noisy test rows hardly shows spikes, so these made-up surfaces are compared with the truth.
"""

import numpy as np

from prospar_lightning import ProSparRegressor


def burst(x: np.ndarray) -> np.ndarray:
    t = 6 * x[:, 0] - 3
    return np.cos(t) + np.exp(-6 * (t - 0.5) ** 2) * np.cos(20 * t)


def chirp(x: np.ndarray) -> np.ndarray:
    return (0.3 + x[:, 0]) * np.sin(40 * x[:, 0] ** 4)


def ripple(x: np.ndarray) -> np.ndarray:
    radius = np.hypot(x[:, 0] - 0.35, x[:, 1] - 0.4)
    return np.sin(2 * x[:, 0]) * x[:, 1] + np.exp(-25 * radius**2) * np.cos(30 * radius)


# Each with its inputs, rows and noise.
SURFACES = [(burst, 1, 1500, 0.1), (chirp, 1, 600, 0.15), (ripple, 2, 6000, 0.15)]


def main() -> None:
    print("| surface | rows | RMSE against the truth | path length over the truth's |\n|---|--:|--:|--:|")
    for surface, inputs, rows, noise in SURFACES:
        rng = np.random.default_rng(0)
        x, new = rng.random((rows, inputs)), rng.uniform(0.01, 0.99, (5000, inputs))
        model = ProSparRegressor().fit(x, rng.normal(surface(x), noise))
        error = np.sqrt(np.mean((model.predict(new) - surface(new)) ** 2))
        lines = [np.linspace([0.01, level], [0.99, level], 5000)[:, :inputs] for level in (0.2, 0.4, 0.6)]
        ours, true = (sum(np.abs(np.diff(f(line))).sum() for line in lines) for f in (model.predict, surface))
        print(f"| {surface.__name__} | {rows:,} × {inputs} | {error:.4f} | {ours / true:.2f} |", flush=True)


if __name__ == "__main__":
    main()
