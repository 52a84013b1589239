"""Finding what all of a table's runs have in common, which further runs must keep."""

import numpy as np
from scipy.linalg import qr

from prospar_lightning.auto.description import RunPattern
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.hashing import distinct_rows, run_hashes

# The pattern is read from so many rows. The runs are remembered if those are all.
MAX_ROWS = 20_000
# With fewer rows than this, a common step may be chance. With more steps than this in its range, it is
# rounding.
ROWS_TO_TELL, MOST_STEPS = 8, 10_000
MOST_DECIMALS, TOLERANCE = 6, 1e-6
# Relations are sought among at most so many inputs. Rounding may blur one by this share of their spread.
MOST_RELATED, MOST_BLUR = 100, 0.02


def run_pattern(data: Dataset, inputs: InputTransform, high: list[float], store_rows: bool) -> RunPattern:
    """`high` is the upper end of each input's range."""
    columns, parts = data.columns, [data.sample[:MAX_ROWS]]
    parts += [data.val.read(0, min(len(data.val), MAX_ROWS))] if data.val else []
    rows = distinct_rows(np.vstack([part[:, : len(columns.inputs) + len(columns.targets)] for part in parts]))
    x = distinct_rows(data.inputs_of(rows))
    numbers = [
        i
        for i, levels in enumerate(columns.categories)
        if not levels and np.nanmax(x[:, i], initial=-np.inf) > np.nanmin(x[:, i], initial=np.inf)
    ]
    steps = np.zeros(x.shape[1])
    steps[numbers] = [_step(x[:, i]) for i in numbers]
    whole = x[~np.isnan(x).any(axis=1)]
    relations = _relations(whole, [i for i in numbers if i in inputs.monotone], steps)
    for *coefficients, total in relations:
        # Where rounding has blurred a relation, the steps are no part of the design.
        if (
            np.abs(whole @ coefficients - total).max()
            > TOLERANCE * (np.abs(whole) @ np.abs(coefficients)).max()
        ):
            steps[np.flatnonzero(coefficients)] = 0
    steps[(steps % 1 > 0) & (np.nan_to_num(np.fmax.reduce(x) - np.fmin.reduce(x)) > MOST_STEPS * steps)] = 0
    noisy = len(x) < len(rows) or bool(columns.noises)
    return RunPattern(
        steps=steps.tolist(),
        relations=relations,
        seams={
            i: -period / 2 * (data.minimum[i] < 0)
            for i, period in inputs.angles.items()
            if high[i] > data.maximum[i]
        },
        made=run_hashes(x).tolist() if store_rows and not noisy and len(data.rows) <= MAX_ROWS else [],
    )


def _step(column: np.ndarray) -> float:
    """The largest of which all differences are multiples, or 0."""
    values = np.unique(column[~np.isnan(column)])
    offsets = values - values[0]
    if len(column) < ROWS_TO_TELL:
        return float(not (values % 1).any())
    for unit in [*10.0 ** -np.arange(MOST_DECIMALS + 1), np.diff(values).min()]:
        counts = offsets / unit
        if (
            counts[1] > 0.5
            and counts[-1] < 2**53
            and np.abs(counts - counts.round()).max() < TOLERANCE * min(counts[-1], 100)
        ):
            return float(f"{unit * np.gcd.reduce(counts.round().astype(np.int64)):.15g}")
    return 0.0


def _relations(x: np.ndarray, numbers: list[int], steps: np.ndarray) -> list[list[float]]:
    """Each is a coefficient for each input, and then the total."""
    if (
        not 1 < len(numbers) <= min(MOST_RELATED, len(x) - 3)
        or not (spread := x[:, numbers].std(axis=0)).all()
    ):
        return []
    _, sizes, directions = np.linalg.svd(
        (x[:, numbers] - x[:, numbers].mean(axis=0)) / spread / len(x) ** 0.5, full_matrices=False
    )
    # Rounding errors are uniform, so half a step is near twice their standard deviation.
    blur = np.linalg.norm(directions * steps[numbers] / spread / 2, axis=1).clip(TOLERANCE, MOST_BLUR)
    if not len(flat := directions[sizes < blur]):
        return []
    # Each is solved for an input of its own, which leaves it as few terms as it can have.
    own = qr(flat, pivoting=True)[2][: len(flat)]
    relations = []
    for standardized in np.linalg.solve(flat[:, own], flat):
        coefficients = np.zeros(x.shape[1])
        coefficients[numbers] = (
            standardized / spread * (np.abs(standardized) > 2 * sizes[sizes < blur].max() + 1e-9)
        )
        relations.append(_rounded(x, coefficients / coefficients[coefficients.nonzero()[0][0]]))
    return relations


def _rounded(x: np.ndarray, coefficients: np.ndarray) -> list[float]:
    """With the fewest digits that fit the rows about as well."""
    fitted = np.append(coefficients, (x @ coefficients).mean())
    size = (np.abs(x) @ np.abs(coefficients)).max()
    allowed = 2 * np.abs(x @ coefficients - fitted[-1]).max() + 1e-12 * size
    fitted[-1] *= abs(fitted[-1]) > allowed
    for digits in range(1, 18):
        relation = [float(f"{value:.{digits}g}") for value in fitted]
        if np.abs(x @ relation[:-1] - relation[-1]).max() <= allowed:
            break
    return relation
