"""Noise-free test functions of the emulation literature, which few_rows.py and `scripts.guard` fit.

Each maps inputs (n, d) in the unit cube to outputs (n,). The formulas are those that Surjanovic and Bingham
(2013) and Rumsey et al. (2025) collect.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt

from scripts.compare.simulators import hartmann, ishigami, peak, piston, robot, scaled


def rosenbrock(x: np.ndarray) -> np.ndarray:
    a, b = scaled(x, (-2, 2), (-1, 3))
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def lim_polynomial(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    cubic = 9 + 2.5 * a - 17.5 * b + 2.5 * a * b + 19 * b**2 - 7.5 * a**3 - 2.5 * a * b**2
    return cubic - 5.5 * b**4 + a**3 * b**2


def lim_waves(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return ((30 + 5 * a * sin(5 * a)) * (4 + exp(-5 * b)) - 100) / 6


def denison_harmonic(x: np.ndarray) -> np.ndarray:
    a, b = x.T - 0.5
    return 42.659 * (0.1 + a * (0.05 + a**4 - 10 * a**2 * b**2 + 5 * b**4))


def denison_additive(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    first = 1.5 * (1 - a) + exp(2 * a - 1) * sin(3 * pi * (a - 0.6) ** 2)
    return 1.3356 * (first + exp(3 * (b - 0.5)) * sin(4 * pi * (b - 0.9) ** 2))


def denison_interaction(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return 1.9 * (1.35 + exp(a) * sin(13 * (a - 0.6) ** 2) * exp(-b) * sin(7 * b))


def rabbits(x: np.ndarray) -> np.ndarray:
    """Return the size of a population under logistic growth (Gotelli 1995)."""
    start, time, rate = scaled(x, (0, 1), (0, 1), (0.5, 3))
    return start * exp(rate * time) / (1 + start * (exp(rate * time) - 1))


def borehole(x: np.ndarray, factor: float = 2 * pi, offset: float = 1.0) -> np.ndarray:
    """Return the flow of water through a borehole. `factor` and `offset` differ in its cheap version."""
    geometry = (0.05, 0.15), (100, 50_000), (1120, 1680)
    water = (63_070, 115_600), (990, 1110), (63.1, 116), (700, 820), (9855, 12_045)
    well, reach, length, upper, high, lower, low, conductivity = scaled(x, *geometry, *water)
    spread = log(reach / well)
    resistance = offset + 2 * length * upper / (spread * well**2 * conductivity) + upper / lower
    return factor * upper * (high - low) / (spread * resistance)


def circuit(x: np.ndarray) -> np.ndarray:
    """Return the midpoint voltage of a push-pull circuit that has no output transformer."""
    b1, b2, f, c1, c2, gain = scaled(x, (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300))
    load = gain * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * load + 11.35 * f + 0.74 * f * load / c1) / (load + f)


def wing(x: np.ndarray) -> np.ndarray:
    """Return the weight of a light aircraft's wing."""
    shape = (150, 200), (6, 10), (-pi / 18, pi / 18), (0.5, 1), (0.08, 0.18)
    loads = (220, 300), (16, 45), (2.5, 6), (1700, 2500), (0.025, 0.08)
    area, aspect, sweep, taper, thickness, fuel, pressure, load, gross, paint = scaled(x, *shape, *loads)
    size = 0.036 * area**0.758 * fuel**0.0035 * (aspect / cos(sweep) ** 2) ** 0.6 * pressure**0.006
    return size * taper**0.04 * (100 * thickness / cos(sweep)) ** -0.3 * (load * gross) ** 0.49 + area * paint


def sobol_g(x: np.ndarray) -> np.ndarray:
    a = np.resize([0, 0, 6.52, 6.52, 6.52, 6.52], x.shape[1])
    return ((np.abs(4 * x - 2) + a) / (1 + a)).prod(axis=1)


def friedman(x: np.ndarray) -> np.ndarray:
    a, b, c, d, e = x.T[:5]
    return 10 * sin(pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def franke(x: np.ndarray) -> np.ndarray:
    a, b = 9 * x.T
    hills = exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4) + exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
    dip = exp(-((a - 4) ** 2) - (b - 7) ** 2)
    return 0.75 * hills + 0.5 * exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4) - 0.2 * dip


def branin(x: np.ndarray) -> np.ndarray:
    a, b = scaled(x, (-5, 10), (0, 15))
    return (b - 5.1 * a**2 / (4 * pi**2) + 5 * a / pi - 6) ** 2 + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10


def currin(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    return -np.expm1(-0.5 / b) * np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)


def park(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x.T
    return (sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * exp(1 + sin(c))


def dette_curved(x: np.ndarray) -> np.ndarray:
    a, b, c = x.T[:3]
    return 4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2 + 16 * sqrt(c + 1) * (2 * c - 1) ** 2


def dette_eight(x: np.ndarray) -> np.ndarray:
    return dette_curved(x) + np.log1p(x[:, 2:].cumsum(axis=1)[:, 1:]) @ np.arange(4, 9)


def dette_exponential(x: np.ndarray) -> np.ndarray:
    return 100 * exp(-2 / x ** [1.75, 1.5, 1.25]).sum(axis=1)


def gramacy_one(x: np.ndarray) -> np.ndarray:
    (a,) = scaled(x, (0.5, 2.5))
    return sin(10 * pi * a) / (2 * a) + (a - 1) ** 4


def gramacy_six(x: np.ndarray) -> np.ndarray:
    a, b, c, d = x.T[:4]
    return exp(sin((0.9 * (a + 0.48)) ** 10)) + b * c + d


def welch(x: np.ndarray) -> np.ndarray:
    """Return Welch's screening function of 20 inputs, of which only a few have large effects."""
    z = x - 0.5
    slopes = [0, 0.05, 0.08, 0, 1, -0.03, 0.03, 0, -0.09, -0.01, -0.07, 0, 0, -0.04, 0.06, 0, -0.01, -0.03]
    curved = 5 * z[:, 11] / (1 + z[:, 0]) + 5 * (z[:, 3] - z[:, 19]) ** 2 + 0.25 * z[:, 12] ** 2
    return curved + 40 * z[:, 18] ** 3 - 5 * z[:, 18] + z[:, :18] @ slopes


def cantilever(x: np.ndarray) -> np.ndarray:
    """Return the displacement of a cantilever beam's tip under a horizontal and a vertical load."""
    ranges = (2.5e7, 3.3e7), (200, 800), (700, 1300), (2, 4), (2, 4)
    stiffness, across, down, width, height = scaled(x, *ranges)
    return 4e6 / (stiffness * width * height) * np.hypot(down / height**2, across / width**2)


def corner_peak(x: np.ndarray) -> np.ndarray:
    """Return the function of Genz (1984) that has a peak in one corner."""
    return (1 + x.sum(axis=1)) ** -(x.shape[1] + 1.0)


def cliff(x: np.ndarray) -> np.ndarray:
    """Return the discontinuous function of Genz (1984), which drops to zero where an input passes 0.6."""
    return exp(x.sum(axis=1)) * (x[:, :2] < 0.6).all(axis=1)


# Each function comes with its number of inputs and its number of training rows.
FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int, int]] = {
    "Rosenbrock": (rosenbrock, 2, 100),
    "Lim polynomial": (lim_polynomial, 2, 100),
    "Lim waves": (lim_waves, 2, 100),
    "Denison harmonic": (denison_harmonic, 2, 100),
    "Denison interaction": (denison_interaction, 2, 100),
    "Denison additive": (denison_additive, 2, 1000),
    "rabbits": (rabbits, 3, 100),
    "borehole": (borehole, 8, 100),
    "cheap borehole": (partial(borehole, factor=5, offset=1.5), 8, 100),
    "circuit": (circuit, 6, 100),
    "piston": (piston, 7, 100),
    "wing": (wing, 10, 100),
    "robot": (robot, 8, 100),
    "Sobol G 6": (sobol_g, 6, 100),
    "Sobol G 18": (sobol_g, 18, 100),
    "Friedman": (friedman, 10, 100),
    "Franke": (franke, 2, 100),
    "Branin": (branin, 2, 100),
    "Currin": (currin, 2, 100),
    "Park": (park, 4, 100),
    "Dette curved": (dette_curved, 3, 100),
    "Dette 8": (dette_eight, 8, 100),
    "Dette exponential": (dette_exponential, 3, 100),
    "Gramacy 1": (gramacy_one, 1, 100),
    "Gramacy 2": (peak, 2, 100),
    "Gramacy 6": (gramacy_six, 6, 100),
    "Ishigami": (ishigami, 3, 100),
    "Hartmann": (hartmann, 6, 100),
    "Welch": (welch, 20, 100),
    "cantilever": (cantilever, 5, 100),
    "corner peak": (corner_peak, 3, 100),
    "cliff": (cliff, 2, 100),
}
