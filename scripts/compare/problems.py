"""The benchmarks' data sets: the paper's test functions, hard synthetic surfaces, and tables from a folder.

The other scripts and the tests get them by name from `load_problem`.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow.parquet

from prospar_lightning.data.synthetic import FUNCTIONS, generate
from scripts.compare.collected import COLLECTED, Problem, random_field
from scripts.compare.collected import TEST_ROWS as FEW_TEST_ROWS
from scripts.compare.simulators import SIMULATORS

# The default number of training rows for the paper's test functions.
TRAIN_ROWS = 50_000
# The number of test rows for those functions, and for large tables from a simulator.
TEST_ROWS = 25_000
# A fitted method. It maps query points (q, d) to their means (q,) and standard deviations (q,).
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
# A synthetic surface. It takes a random generator and a number of rows, and returns x (n, d) and y (n,).
Surface = Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]


def rough(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of fractal terrain in two inputs: cosines of every scale, weaker as they get shorter."""
    frequency = np.exp(rng.uniform(np.log(3), np.log(400), 600))
    angle, phase = rng.uniform(0, 2 * np.pi, (2, 600))
    x = rng.random((rows, 2))
    cosines = np.cos(x @ (frequency * [np.cos(angle), np.sin(angle)]) + phase)
    return x, cosines @ frequency**-0.7 / 3 + 0.01 * rng.standard_normal(rows)


def ridges(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of a surface of six inputs with three narrow ridges, none of which lies along an axis."""
    directions = np.linalg.qr(rng.standard_normal((6, 3)))[0]
    x = rng.uniform(-1, 1, (rows, 6))
    t = x @ directions
    return x, np.exp(-40 * (t - 0.2) ** 2).sum(axis=1) + np.sin(3 * t[:, 0]) * t[:, 1]


def front(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of a smooth surface of three inputs that jumps across a wavy sphere."""
    centre = rng.uniform(0.35, 0.65, 3)
    x = rng.random((rows, 3))
    inside = np.linalg.norm(x - centre, axis=1) < 0.35 + 0.05 * np.sin(9 * x[:, 0])
    return x, inside + 0.5 * np.sin(4 * x[:, 1]) * x[:, 2] + 0.01 * rng.standard_normal(rows)


def noisy(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of Friedman's function, with varying noise and seven useless inputs, one of them skewed."""
    x = rng.random((rows, 12))
    x[:, 11] = rng.lognormal(0, 1.5, rows)
    signal = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]
    return x, signal + (0.5 + 3 * x[:, 0]) * rng.standard_normal(rows)


SURFACES: dict[str, Surface] = {"rough": rough, "ridges": ridges, "front": front, "noisy": noisy}


def islands(rng: np.random.Generator) -> Problem:
    """Return rough terrain on broad hills. The test rows are the 30% that lie under cloud-shaped gaps."""
    x, y = rough(rng, 30_000)
    y = y + random_field(rng, [0.4, 0.4])(x)
    clouds = random_field(rng, [0.12, 0.12])(x)
    hidden = clouds > np.quantile(clouds, 0.7)
    return Problem(x[~hidden], y[~hidden], x[hidden], y[hidden])


def alloys(rng: np.random.Generator, rows: int) -> Problem:
    """Return noisy measurements of thirty alloys, each with two hidden properties that shape its response.

    There are `rows` training rows and 3,000 test rows. The last of the three inputs is the alloy's number.
    """
    hidden = rng.random((30, 2))
    alloy = rng.integers(30, size=rows + 3000)
    numbers = rng.random((rows + 3000, 2))
    a, b = hidden[alloy].T
    u, v = numbers.T
    y = rng.normal(np.sin((3 + 4 * a) * u + 2 * b) + 2 * b * v**2, 0.05)
    x = np.column_stack([numbers, alloy])
    return Problem(x[:rows], y[:rows], x[rows:], y[rows:])


def wide_problem() -> Problem:
    """Return 2,000 training rows and 2,000 test rows of 128 inputs, of which only ten affect the target."""
    rng = np.random.default_rng(0)
    x = rng.random((4000, 128))
    y = (
        np.sin(5 * x[:, 0] * x[:, 1])
        + (2 * x[:, 2] - 1) ** 2
        + x[:, 3:10].mean(1)
        + rng.normal(0, 0.05, len(x))
    )
    return Problem(x[:2000], y[:2000], x[2000:], y[2000:])


def holes(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Return a mask (n,) of the points x (n, 2) in the unit square that lie outside 150 random discs."""
    centres = rng.random((150, 2))
    radii = rng.uniform(0.005, 0.035, 150)
    return np.all(
        [np.hypot(*(x - centre).T) > radius for centre, radius in zip(centres, radii, strict=True)], 0
    )


def tracks(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    """Return a mask (n,) of the points x (n, 2) in the unit square that lie on 120 random straight lines."""
    points = rng.random((120, 2))
    angles = rng.uniform(0, np.pi, 120)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    return np.any(
        [np.abs((x - point) @ normal) < 7e-4 for point, normal in zip(points, normals, strict=True)], 0
    )


# For each survey's name, the function that says which points it has measured.
SURVEYS = {"earth-holes": holes, "earth-tracks": tracks}


def survey(name: str, seed: int, folder: Path | None) -> Problem:
    """Return a square of the Pacific's floor, 60° wide, to be tested where the survey has no rows."""
    x, y, *_ = load_problem("earth9e6", seed, folder)
    inside = (np.abs(x - [10, 200]) < 30).all(1)
    x = x[inside]
    y = y[inside]
    seen = SURVEYS[name](np.random.default_rng(seed), (x - x.min(0)) / np.ptp(x, axis=0))
    return Problem(x[seen], y[seen], x[~seen][:20_000], y[~seen][:20_000])


def _read(stem: Path) -> np.ndarray:
    """Read the table whose path is `stem` with the suffix .parquet, or failing that .csv.gz."""
    if stem.with_suffix(".parquet").exists():
        return np.column_stack(pyarrow.parquet.read_table(stem.with_suffix(".parquet")).columns)
    return np.loadtxt(stem.with_suffix(".csv.gz"), delimiter=",", skiprows=1)


def load_problem(name: str, seed: int, folder: Path | None) -> Problem:
    """Make or read the named data set. The seed affects only what is made here. A name is one of these:

    - A table of `COLLECTED` or `SIMULATORS`, with its number of training rows: `boreholes-500`, `piston-20`.
    - `islands`, or a key of `SURVEYS` or `SURFACES`.
    - One of the paper's functions, with its number of inputs and optionally of rows: `michalewicz5`,
      `gfunction10x100000`.
    - A subfolder of `folder` that holds the tables train and test, with the target in the last column.
    """
    kind, _, size = name.partition("-")
    if kind in COLLECTED and size.isdigit():
        return COLLECTED[kind](np.random.default_rng(seed), int(size))
    if kind in SIMULATORS and size.isdigit():
        simulator, inputs = SIMULATORS[kind]
        rows = int(size) + (FEW_TEST_ROWS if int(size) < 10_000 else TEST_ROWS)
        x, x_test = np.split(np.random.default_rng(seed).random((rows, inputs)), [int(size)])
        return Problem(x, simulator(x), x_test, simulator(x_test))
    if name == "islands":
        return islands(np.random.default_rng(seed))
    if name in SURVEYS:
        return survey(name, seed, folder)
    if name in SURFACES:
        x, y = SURFACES[name](np.random.default_rng(seed), 30_000)
        return Problem(x[:20_000], y[:20_000], x[20_000:], y[20_000:])
    match = re.fullmatch(rf"({'|'.join(FUNCTIONS)})(\d+)(?:x(\d+))?", name)
    if match:
        function = match[1]
        dim = int(match[2])
        rows = int(match[3] or TRAIN_ROWS)
        train = np.concatenate(list(generate(function, dim, rows, 2 * seed)))
        test = np.concatenate(list(generate(function, dim, TEST_ROWS, 2 * seed + 1)))
    elif folder is not None and (folder / name).is_dir():
        train = _read(folder / name / "train")
        test = _read(folder / name / "test")
    else:
        raise SystemExit(
            f"No data set {name!r}: give --data, a folder with {name}/train and test, as .csv.gz or .parquet."
        )
    return Problem(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1])
