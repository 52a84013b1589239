"""Well-known engineering test functions, from the formulas that Surjanovic and Bingham's library collects."""

import numpy as np


def _scaled(x: np.ndarray, *ranges: tuple[float, float]) -> np.ndarray:
    low, high = np.array(ranges).T
    return (low + x * (high - low)).T


def piston(x: np.ndarray) -> np.ndarray:
    """The cycle time of a piston."""
    mass, area, volume, spring, pressure, ambient, gas = _scaled(
        x, (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 1.1e5), (290, 296), (340, 360)
    )
    force, heat = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * heat) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * heat / swept**2))


def robot(x: np.ndarray) -> np.ndarray:
    """How far a four-jointed arm reaches."""
    angles, lengths = 2 * np.pi * x[:, :4].cumsum(axis=1), x[:, 4:]
    return np.abs((lengths * np.exp(1j * angles)).sum(axis=1))


# Each with its number of inputs, which lie in [0, 1].
SIMULATORS = {"piston": (piston, 7), "robot": (robot, 8)}
