"""Engineering test functions. Most follow the formulas that Surjanovic and Bingham's library collects.

Each maps inputs (n, d) in the unit cube to outputs, which are (n,) unless it says otherwise. The benchmarks
and the tests use them.
"""

import numpy as np


def scaled(x: np.ndarray, *ranges: tuple[float, float]) -> np.ndarray:
    """Map each column of x (n, d) from [0, 1] to its range, and return the transpose (d, n) for unpacking."""
    low, high = np.array(ranges).T
    return (low + x * (high - low)).T


def piston(x: np.ndarray) -> np.ndarray:
    """Return the cycle time of a piston, which depends on seven inputs."""
    mass, area, volume, spring, pressure, ambient, gas = scaled(
        x, (30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 1.1e5), (290, 296), (340, 360)
    )
    force = pressure * area + 19.62 * mass - spring * volume / area
    heat = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * heat) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * heat / swept**2))


def robot(x: np.ndarray) -> np.ndarray:
    """Return how far a robot's arm reaches, given the angles and then the lengths of its four segments."""
    angles = 2 * np.pi * x[:, :4].cumsum(axis=1)
    lengths = x[:, 4:]
    return np.abs((lengths * np.exp(1j * angles)).sum(axis=1))


def hartmann(x: np.ndarray) -> np.ndarray:
    """Return Hartmann's function of six inputs. Its second basin lies only 3.6% above the deepest."""
    steepness = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    return -np.exp(-(steepness * (x[:, None] - centres) ** 2).sum(axis=2)) @ [1, 1.2, 3, 3.2]


# The global minimum of `hartmann`.
HARTMANN_MINIMUM = -3.32237


def peak(x: np.ndarray) -> np.ndarray:
    """Return Gramacy and Lee's surface of two inputs, which is flat except in one corner."""
    a, b = scaled(x, (-2, 6), (-2, 6))
    return a * np.exp(-(a**2) - b**2)


def ishigami(x: np.ndarray) -> np.ndarray:
    a, b, c = np.pi * (2 * x.T - 1)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


# The first-order Sobol indices of the three inputs of `ishigami`.
ISHIGAMI_FIRST_ORDER = [0.3139, 0.4424, 0]
# The total Sobol indices of the same inputs.
ISHIGAMI_TOTAL = [0.5576, 0.4424, 0.2437]

# The simulators that `problems.load_problem` offers, each with its number of inputs.
SIMULATORS = {"piston": (piston, 7), "robot": (robot, 8)}


def forces(x: np.ndarray) -> np.ndarray:
    """Return five related outputs (n, 5) of a made-up flow round a wing, for the inputs x (n, 4)."""
    angle, mach, camber, thickness = x.T
    lift = (0.3 + 2 * angle + camber) / (1 + np.exp(12 * (angle - 0.7 - 0.2 * thickness)))
    wave = np.log1p(np.exp(10 * (mach + 0.3 * thickness - 0.9)))
    drag = 0.01 + 0.05 * lift**2 + 0.02 * wave + 0.1 * angle**3
    return np.column_stack(
        [lift, drag, 0.2 * wave - 0.3 * lift * camber, 1e4 * (lift + wave), lift / (drag + 0.1)]
    )
