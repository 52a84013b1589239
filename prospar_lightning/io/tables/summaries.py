"""Detecting an unlabelled row at the end of a table that summarises the others, such as a row of totals.

`reader.py` calls `refuse_summary` for small text files and workbooks.
"""

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import Table

# A row is tested only if at least this many rows come before it.
FEWEST_ROWS = 8
# The number of rows at the end of the table that are tested.
LAST_ROWS = 4
# The difference that still counts as equal, as a share of a column's standard deviation. It is not zero,
# because summaries are often rounded.
TOLERANCE = 2e-3


def _statistic_in(last: np.ndarray, before: np.ndarray) -> str | None:
    """Return the name of the statistic of the rows `before` (n, d) that the row `last` (d,) holds, or None.

    The statistic is the "sum", "mean", "minimum" or "maximum", and must be the same in every column.
    """
    # A real run may equal a statistic if it is the centre or a corner of a designed experiment, or a repeat.
    if len(last) < 2 or 2 * len(np.unique(before[:, 0])) <= len(before) or (before == last).all(1).any():
        return None
    # With only two columns, a run is near their means by chance too often.
    rounding = TOLERANCE * before.std(0) / (len(before) ** 0.5 if len(last) < 3 else 1)
    if not np.isfinite(rounding).all():
        return None  # The squares overflowed, so any row would match.
    statistics = {
        "sum": (before.sum(0), rounding),
        "mean": (before.mean(0), rounding),
    }
    # Where values repeat, as settings and counts do, a real run may well have the smallest in each column.
    if (np.diff(np.sort(before, axis=0), axis=0) > 0).mean(0).min() > 0.8:
        statistics |= {"minimum": (before.min(0), 0.0), "maximum": (before.max(0), 0.0)}
    return next((name for name, (value, by) in statistics.items() if (abs(value - last) <= by).all()), None)


@np.errstate(over="ignore", invalid="ignore")
def refuse_summary(table: Table, values: np.ndarray, positions: np.ndarray) -> None:
    """Raise an error if one of a table's last rows holds a statistic of the rows before it.

    `values` (n, d) holds all rows of the numeric columns, and `positions` (n,) their line or row numbers.
    """
    for row in range(max(FEWEST_ROWS, len(values) - LAST_ROWS), len(values)):
        varied = np.ptp(values[:row], axis=0) > 0
        name = _statistic_in(values[row, varied], values[:row, varied])
        if name:
            raise ProSparError(
                f"{table.path}, {table.unit} {positions[row]} holds the {name} of each column, so it looks "
                "like a summary of the other rows. Remove that row or, if it is a run, move it up."
            )
