"""A last row that sums up the others, though no label says so."""

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import Table

FEWEST_ROWS, LAST_ROWS = 8, 4
TOLERANCE = 2e-3  # of a column's spread: summaries are often rounded


def _statistic_in(last: np.ndarray, before: np.ndarray) -> str | None:
    # The centre or a corner of a designed experiment can agree by right, and so can a repeated run.
    if len(last) < 2 or 2 * len(np.unique(before[:, 0])) <= len(before) or (before == last).all(1).any():
        return None
    # With only two columns, a run is near their means by chance too often.
    rounding = TOLERANCE * before.std(0) / (len(before) ** 0.5 if len(last) < 3 else 1)
    if not np.isfinite(rounding).all():
        return None  # the squares overflowed, and any row would match
    statistics = {
        "sum": (before.sum(0), rounding),
        "mean": (before.mean(0), rounding),
    }
    # Among levels or counts, a run may well have the least of each.
    if (np.diff(np.sort(before, axis=0), axis=0) > 0).mean(0).min() > 0.8:
        statistics |= {"minimum": (before.min(0), 0.0), "maximum": (before.max(0), 0.0)}
    return next((name for name, (value, by) in statistics.items() if (abs(value - last) <= by).all()), None)


@np.errstate(over="ignore", invalid="ignore")
def refuse_summary(table: Table, values: np.ndarray, positions: np.ndarray) -> None:
    """`values` is the whole table."""
    for row in range(max(FEWEST_ROWS, len(values) - LAST_ROWS), len(values)):
        varied = np.ptp(values[:row], axis=0) > 0
        if name := _statistic_in(values[row, varied], values[:row, varied]):
            raise ProSparError(
                f"{table.path}, {table.unit} {positions[row]} holds the {name} of each column, so it looks "
                "like a summary of the other rows. Remove that row or, if it is a run, move it up."
            )
