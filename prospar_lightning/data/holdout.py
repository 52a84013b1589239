"""Which rows are held out. The rule looks only at a row's own values.

So it needs no memory, puts repeated inputs on one side, and picks the same rows from a table that has
since grown or been reordered.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.columns import Columns

MIN_ROWS_TO_HOLD_OUT = 40
# Enough rows to measure coverage to a point or two, at any level.
ENOUGH_ROWS, MAX_ROWS = 1500, 20_000


def share_for(hashes: np.ndarray, count: int) -> float:
    """The share that holds out `count` of these hashes, or fewer where equal hashes cannot be parted."""
    return float(np.partition(hashes, count)[count]) if count else 0.0


def held_out_rows(amount: float, rows: int) -> int:
    """An amount below 1 is a fraction; from 1 on it is a number of rows."""
    return int(amount) if amount >= 1 or amount == 0 else max(1, round(amount * rows))


def count_to_hold_out(amount: float | None, rows: int, enough: int = ENOUGH_ROWS) -> int:
    """By default enough to calibrate on, and no more."""
    if amount is None:
        return min(rows // 10, max(enough, rows // 25), MAX_ROWS) if rows >= MIN_ROWS_TO_HOLD_OUT else 0
    if held_out_rows(amount, rows) >= rows:
        raise ProSparError(
            f"--data.holdout {amount:g} leaves none of the {rows:,} rows for training. Lower it."
        )
    return held_out_rows(amount, rows)


@dataclass(frozen=True)
class Holdout:
    """Holds out scattered rows, which validate, and perhaps whole groups or patches, until their release."""

    salt: int = 0
    row_share: float = 0.0
    by_position: bool = False  # format version 1 held out the last rows instead
    group_columns: list[int] = field(default_factory=list)
    group_share: float = 0.0
    patch_gain: list[float] = field(default_factory=list)  # scales the inputs
    patch_centres: list[list[float]] = field(default_factory=list)
    patch_radii: list[float] = field(default_factory=list)
    forecasts: bool = False  # the one patch holds the latest dates
    wrong_rows: list[float] = field(
        default_factory=list
    )  # never used; the hashes of their inputs and targets

    @cached_property
    def _wrong(self) -> np.ndarray:
        return np.sort([*self.wrong_rows, 2.0])

    def is_wrong(self, rows: np.ndarray, columns: Columns) -> np.ndarray:
        if not self.wrong_rows:
            return np.zeros(len(rows), bool)
        hashes = columns.row_hashes(rows)
        return np.asarray(self._wrong[self._wrong.searchsorted(hashes)] == hashes)

    @property
    def holds_out_groups(self) -> bool:
        return self.group_share > 0 or bool(self.patch_radii)

    @property
    def holes(self) -> bool:
        return bool(self.patch_gain) and not self.forecasts

    def holds_row(self, inputs: np.ndarray) -> np.ndarray:
        return row_hashes(inputs, self.salt) < self.row_share

    def group_hashes(self, rows: np.ndarray) -> np.ndarray:
        return row_hashes(rows[:, self.group_columns], self.salt + 1)

    def holds_group(self, rows: np.ndarray) -> np.ndarray:
        if not self.patch_radii:
            return self.group_hashes(rows) < self.group_share
        origin = self.patch_centres[0]
        x = np.where(np.equal(self.patch_gain, 0), 0, (rows[:, : len(origin)] - origin) * self.patch_gain)
        centres = np.subtract(self.patch_centres, origin) * self.patch_gain
        reach = np.square(self.patch_radii) - np.square(centres).sum(1)
        blocks = np.array_split(x, 1 + len(x) // 8192)
        return np.concatenate([(2 * b @ centres.T + reach).max(1) > np.square(b).sum(1) for b in blocks])


def substituted(rows: np.ndarray, unwanted: np.ndarray, spare: np.ndarray, salt: int) -> np.ndarray:
    """The rows with spare ones in the unwanted places, so that batches keep their size under any layout."""
    rows = rows.copy()
    rows[unwanted] = spare[(row_hashes(rows[unwanted], salt) * len(spare)).astype(int), : rows.shape[1]]
    return rows
