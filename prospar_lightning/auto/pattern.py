"""Finding the constraints that a table's inputs obey, so that suggested experiments can obey them too.

An input may take only multiples of a step, or some inputs may have a fixed sum, as the parts of a mixture do.
`Plan.finish` stores the result in the model's description, and `surrogate/design/` reads it there.
"""

import numpy as np
from scipy.linalg import qr

from prospar_lightning.auto.description import RunPattern
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.hashing import distinct_rows, run_hashes

# The pattern is read from at most this many rows. The rows' hashes are kept only for a table no larger.
MAX_ROWS = 20_000
# With fewer rows than this, a step that all values share may be chance.
ROWS_TO_TELL = 8
# A fractional step that fits into an input's range more often than this is only the rounding of its values.
MOST_STEPS = 10_000
# Decimal steps are tried down to this many decimal places.
MOST_DECIMALS = 6
# This is the relative error within which values count as lying on a grid, or as obeying a relation exactly.
TOLERANCE = 1e-6
# Linear relations are sought only if there are at most this many numeric inputs.
MOST_RELATED = 100
# Rounded values may miss a relation by at most this share of the inputs' standard deviations.
MOST_BLUR = 0.02


def run_pattern(data: Dataset, inputs: InputTransform, high: list[float], store_rows: bool) -> RunPattern:
    """Return the grid steps, linear relations and other constraints that the table's inputs obey.

    The model keeps to them when it suggests further runs (the experiments or simulations that give new rows).

    Args:
        data: The table.
        inputs: The transform of its inputs, which says which of them are angles.
        high: The upper end of each input's range. For an angle that wraps round, it exceeds every value.
        store_rows: Whether the pattern may hold a hash of each row's inputs.
    """
    columns = data.columns
    parts = [data.sample[:MAX_ROWS]]
    parts += [data.val.read(0, min(len(data.val), MAX_ROWS))] if data.val else []
    rows = distinct_rows(np.vstack([part[:, : len(columns.inputs) + len(columns.targets)] for part in parts]))
    x = distinct_rows(data.inputs_of(rows))
    numeric = [
        i
        for i, categories in enumerate(columns.categories)
        if not categories and np.nanmax(x[:, i], initial=-np.inf) > np.nanmin(x[:, i], initial=np.inf)
    ]
    steps = np.zeros(x.shape[1])
    steps[numeric] = [_grid_step(x[:, i]) for i in numeric]
    complete = x[~np.isnan(x).any(axis=1)]
    relations = _linear_relations(complete, [i for i in numeric if i in inputs.monotone], steps)
    for *coefficients, total in relations:
        # If a relation holds only up to rounding, its inputs' steps are that rounding and not a chosen grid.
        largest_miss = np.abs(complete @ coefficients - total).max()
        magnitude = (np.abs(complete) @ np.abs(coefficients)).max()
        if largest_miss > TOLERANCE * magnitude:
            steps[np.flatnonzero(coefficients)] = 0
    spans = np.nan_to_num(np.fmax.reduce(x) - np.fmin.reduce(x))
    steps[(steps % 1 > 0) & (spans > MOST_STEPS * steps)] = 0
    # Rows with equal inputs and different targets show noise.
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


def _grid_step(column: np.ndarray) -> float:
    """Return the largest step of which all differences within `column` (n,) are multiples, or 0 if none.

    With too few rows to tell, the step is 1 if all values are integers.
    """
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


def _linear_relations(x: np.ndarray, numeric: list[int], steps: np.ndarray) -> list[list[float]]:
    """Find the linear relations c · x = total that all rows of x (n, d) obey, up to their rounding.

    They are the singular vectors of the standardised inputs along which the rows hardly vary. Only the inputs
    at the positions `numeric` take part, and `steps` (d,) says how coarsely each input is rounded. Each
    relation is returned as its d coefficients, followed by its total.
    """
    if not 1 < len(numeric) <= min(MOST_RELATED, len(x) - 3):
        return []
    spread = x[:, numeric].std(axis=0)
    if not spread.all():
        return []
    _, singular_values, directions = np.linalg.svd(
        (x[:, numeric] - x[:, numeric].mean(axis=0)) / spread / len(x) ** 0.5, full_matrices=False
    )
    # Rounding errors are uniform, so half a step is near twice their standard deviation.
    blur = np.linalg.norm(directions * steps[numeric] / spread / 2, axis=1).clip(TOLERANCE, MOST_BLUR)
    is_flat = singular_values < blur
    flat = directions[is_flat]
    if not len(flat):
        return []
    # Each relation is solved for an input that no other has, which leaves it as few terms as possible.
    pivots = qr(flat, pivoting=True)[2][: len(flat)]
    negligible = 2 * singular_values[is_flat].max() + 1e-9
    relations = []
    for standardized in np.linalg.solve(flat[:, pivots], flat):
        coefficients = np.zeros(x.shape[1])
        coefficients[numeric] = standardized / spread * (np.abs(standardized) > negligible)
        leading = coefficients[coefficients.nonzero()[0][0]]
        relations.append(_rounded_relation(x, coefficients / leading))
    return relations


def _rounded_relation(x: np.ndarray, coefficients: np.ndarray) -> list[float]:
    """Round the linear relation `coefficients` · x = total to the fewest digits that fit the rows x (n, d).

    Returns the d coefficients, followed by the total. The rounded relation may miss the rows by twice as much
    as the unrounded one does.
    """
    fitted = np.append(coefficients, (x @ coefficients).mean())
    size = (np.abs(x) @ np.abs(coefficients)).max()
    allowed = 2 * np.abs(x @ coefficients - fitted[-1]).max() + 1e-12 * size
    fitted[-1] *= abs(fitted[-1]) > allowed  # A total that cannot be told from zero becomes zero.
    for digits in range(1, 18):
        relation = [float(f"{value:.{digits}g}") for value in fitted]
        if np.abs(x @ relation[:-1] - relation[-1]).max() <= allowed:
            break
    return relation
