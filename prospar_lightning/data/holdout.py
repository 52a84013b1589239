"""The rule that decides which rows are held out of training, to judge the fit and set the error bars.

The rule looks only at a row's own values. It therefore keeps no list of rows, puts all rows with the same
inputs on the same side, and picks the same rows from a table that has since grown or been reordered.

`Dataset` and `ProSparDataModule` apply the rule, and `auto/holdout/` chooses its groups and patches.
docs/error-bars.md says what is held out, and why.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.columns import Columns

MIN_ROWS_TO_HOLD_OUT = 40
# This many rows measure the coverage of any interval to within one or two percentage points.
ENOUGH_ROWS = 1500
# No more rows than this are held out by default.
MAX_ROWS = 20_000


def hash_threshold(hashes: np.ndarray, count: int) -> float:
    """Return the threshold below which `count` of these hashes lie, to serve as a share in a `Holdout`.

    Fewer lie below it if equal hashes straddle the threshold, since those cannot be separated.
    """
    return float(np.partition(hashes, count)[count]) if count else 0.0


def held_out_rows(amount: float, rows: int) -> int:
    """Convert an `amount` to hold out of `rows` rows into a number of rows.

    An amount below 1 is a fraction, which gives at least one row unless it is zero. An amount of 1 or more is
    already a number of rows.
    """
    return int(amount) if amount >= 1 or amount == 0 else max(1, round(amount * rows))


def count_to_hold_out(amount: float | None, rows: int, enough: int = ENOUGH_ROWS) -> int:
    """Return how many of `rows` rows to hold out, given `--data.holdout` as `amount`.

    The default, for an amount of None, is enough to calibrate the error bars and no more. That is 4% of the
    rows or `enough`, whichever is more, but at most a tenth of the rows and at most `MAX_ROWS`. Nothing is
    held out of a very small table.
    """
    if amount is None:
        return min(rows // 10, max(enough, rows // 25), MAX_ROWS) if rows >= MIN_ROWS_TO_HOLD_OUT else 0
    if held_out_rows(amount, rows) >= rows:
        raise ProSparError(
            f"--data.holdout {amount:g} leaves none of the {rows:,} rows for training. Lower it."
        )
    return held_out_rows(amount, rows)


@dataclass(frozen=True)
class Holdout:
    """Decides from a row's values whether it is held out of training.

    Scattered rows are chosen by a hash of their inputs, and serve for validation. The rule may also hold out
    either whole groups of rows, or patches, which are balls in the space of the inputs. Groups and patches
    join the training rows part of the way through the run. Checkpoints store these fields by name.
    """

    salt: int = 0  # the seed of the hashes
    row_share: float = 0.0  # A row is held out if the hash of its inputs is below this.
    by_position: bool = False  # Hold out the last rows instead, as checkpoints of format version 1 expect.
    group_columns: list[int] = field(default_factory=list)  # the columns on which a group's rows agree
    group_share: float = 0.0  # A group is held out if the hash of those columns is below this.
    patch_gain: list[float] = field(default_factory=list)  # (d,), factors that scale the inputs
    patch_centres: list[list[float]] = field(default_factory=list)  # (patches, d), in the user's units
    patch_radii: list[float] = field(default_factory=list)  # (patches,), in the scaled inputs
    forecasts: bool = False  # If true, there is one patch, and it holds the latest dates.
    # Rows that were judged to be wrong are never used. These are the hashes of their inputs and targets.
    wrong_rows: list[float] = field(default_factory=list)

    @cached_property
    def _wrong(self) -> np.ndarray:
        """Return the sorted hashes of the wrong rows, followed by a 2.

        Every hash is below 1, so the 2 keeps the result of any binary search within the array.
        """
        return np.sort([*self.wrong_rows, 2.0])

    def is_wrong(self, rows: np.ndarray, columns: Columns) -> np.ndarray:
        """Return a mask (n,) of the rows that are listed in `wrong_rows`."""
        if not self.wrong_rows:
            return np.zeros(len(rows), bool)
        hashes = columns.row_hashes(rows)
        return np.asarray(self._wrong[self._wrong.searchsorted(hashes)] == hashes)

    @property
    def holds_out_groups(self) -> bool:
        """Return whether any whole groups or patches are held out."""
        return self.group_share > 0 or bool(self.patch_radii)

    @property
    def holes(self) -> bool:
        """Return whether the rule has patches that imitate holes in the inputs, rather than a forecast."""
        return bool(self.patch_gain) and not self.forecasts

    def is_held_out_row(self, inputs: np.ndarray) -> np.ndarray:
        """Return a mask (n,) of the scattered rows that are held out, given the rows' inputs (n, d)."""
        return row_hashes(inputs, self.salt) < self.row_share

    def group_hashes(self, rows: np.ndarray) -> np.ndarray:
        """Return a number in [0, 1) for each row, which is the same for all rows of a group."""
        return row_hashes(rows[:, self.group_columns], self.salt + 1)

    def is_in_held_out_group(self, rows: np.ndarray) -> np.ndarray:
        """Return a mask (n,) of the rows in a held-out patch or, without patches, in a held-out group.

        A row with scaled inputs x lies in the patch with centre c and radius r if ‖x − c‖² < r². That is
        tested as 2 x · c + r² − ‖c‖² > ‖x‖², which takes one matrix product for all patches.
        """
        if not self.patch_radii:
            return self.group_hashes(rows) < self.group_share
        # Measuring from one centre keeps the squares accurate for inputs far from zero, such as dates.
        origin = self.patch_centres[0]
        # An input whose factor is zero is ignored, even where it is NaN.
        x = np.where(np.equal(self.patch_gain, 0), 0, (rows[:, : len(origin)] - origin) * self.patch_gain)
        centres = np.subtract(self.patch_centres, origin) * self.patch_gain
        offsets = np.square(self.patch_radii) - np.square(centres).sum(1)
        blocks = np.array_split(x, 1 + len(x) // 8192)
        inside = [(2 * block @ centres.T + offsets).max(1) > np.square(block).sum(1) for block in blocks]
        return np.concatenate(inside)


def replace_rows(rows: np.ndarray, unwanted: np.ndarray, spare: np.ndarray, salt: int) -> np.ndarray:
    """Return a copy of `rows` in which each row of the mask `unwanted` is replaced by one of `spare`.

    Rows are replaced rather than dropped so that a batch keeps its size. The replacement is chosen by a hash
    of the unwanted row, so it does not depend on how the batch is divided among devices.
    """
    rows = rows.copy()
    replacements = (row_hashes(rows[unwanted], salt) * len(spare)).astype(int)
    rows[unwanted] = spare[replacements, : rows.shape[1]]
    return rows
