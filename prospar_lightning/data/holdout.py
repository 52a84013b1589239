"""The rules that decide which rows are held out of training, to judge the fit and set the error bars.

A `Rule` looks only at a row's own values. It therefore keeps no list of positions, works on a stream, and
picks the same rows from a table that has since grown or been reordered. A `Holdout` is the set of rules that
one fit uses.

`Dataset` and `ProSparDataModule` apply the rules, and `auto/holdout/` chooses them. docs/error-bars.md says
what is held out, and why.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from prospar_lightning.data.sources import Rows, in_memory
from prospar_lightning.errors import ProSparError
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.columns import Columns

# By default, nothing is held out of a table with fewer rows than this.
MIN_ROWS_TO_HOLD_OUT = 40
# This many rows measure the coverage of any interval to within one or two percentage points.
ENOUGH_ROWS = 1500
# No more rows than this are held out by default.
MAX_ROWS = 20_000
# To judge forecasts, the rows in this last fraction of the range of the dates are held out.
FORECAST_SHARE = 0.2


def hash_threshold(hashes: np.ndarray, count: int) -> float:
    """Return the threshold below which `count` of these row hashes (n,) lie.

    The hashes are uniform in [0, 1), so holding out the rows below the threshold picks `count` rows at
    random. Fewer lie below it if equal hashes straddle the threshold, since those cannot be separated.
    """
    return float(np.partition(hashes, count)[count]) if count else 0.0


def held_out_rows(amount: float, rows: int) -> int:
    """Convert an `amount` to hold out of `rows` rows into a number of rows.

    An amount below 1 is a fraction, which gives at least one row unless it is zero. An amount of 1 or more is
    already a number of rows.
    """
    return int(amount) if amount >= 1 or amount == 0 else max(1, round(amount * rows))


def count_to_hold_out(amount: float | None, rows: int) -> int:
    """Return how many of `rows` rows to hold out, given `--data.holdout` as `amount`.

    The default, for an amount of None, is enough to calibrate the error bars and no more. That is 4% of the
    rows or `ENOUGH_ROWS`, whichever is more, but at most a tenth of the rows and at most `MAX_ROWS`. Nothing
    is held out of a very small table.
    """
    if amount is None:
        return min(rows // 10, max(ENOUGH_ROWS, rows // 25), MAX_ROWS) if rows >= MIN_ROWS_TO_HOLD_OUT else 0
    if held_out_rows(amount, rows) >= rows:
        raise ProSparError(
            f"--data.holdout {amount:g} leaves none of the {rows:,} rows for training. Lower it."
        )
    return held_out_rows(amount, rows)


class Rule(ABC):
    """The base class of rules that decide, from a row's own values, whether it is held out of training.

    Each rule is a dataclass. A checkpoint stores its fields, and the name in `kind` that identifies its
    class.
    """

    kind: ClassVar[str]

    @abstractmethod
    def holds_out(self, rows: np.ndarray, columns: Columns) -> np.ndarray:
        """Return a mask (n,) of those `rows` that are held out. `columns` says how they are laid out."""


class Division(NamedTuple):
    """A table's rows, divided into training rows and validation rows.

    `rows` are the training rows, and `at_hand` is the matrix of those that are in memory. `val` are the
    validation rows, and `rows_before_holdout` are all rows before the division. The fields replace those of
    the same names in a `Dataset`.
    """

    rows: Rows
    at_hand: np.ndarray
    val: Rows
    rows_before_holdout: Rows | None


@dataclass(frozen=True)
class ScatteredRows(Rule):
    """Holds out a random fraction `share` of the rows: those whose inputs have a hash below that number.

    The hash lies in [0, 1) and ignores the targets, so rows with the same inputs stay together. `salt` is its
    seed.
    """

    kind = "scattered rows"

    salt: int = 0  # the seed of the hashes
    share: float = 0.0

    def holds_out(self, rows: np.ndarray, columns: Columns) -> np.ndarray:
        return row_hashes(rows[:, : len(columns.inputs)], self.salt) < self.share

    def divide(self, rows: Rows, at_hand: np.ndarray, columns: Columns) -> Division | None:
        """Divide `rows` into training rows and the validation rows that this rule holds out.

        `at_hand` (n, columns) holds the rows that are in memory, which are all of `rows` or the first of
        them. Only those can become validation rows. Returns None if the rule picks none of them, or all.
        """
        chosen = self.holds_out(at_hand, columns)
        if chosen.all() or not chosen.any():
            return None
        kept = at_hand[~chosen]
        if len(at_hand) == len(rows):
            training = rows.only(np.flatnonzero(~chosen))
        else:
            # Held-out rows in large shards are recognised only as they are read, and are replaced then.
            training = rows.mapped(partial(self._replace_held_out, kept, columns))
        return Division(training, kept, in_memory(at_hand[chosen]), rows)

    def _replace_held_out(self, spare: np.ndarray, columns: Columns, rows: np.ndarray) -> np.ndarray:
        """Return a copy of `rows` in which each held-out row is replaced by a training row from `spare`."""
        return replace_rows(rows, self.holds_out(rows, columns), spare, self.salt + 2)


@dataclass(frozen=True)
class Groups(Rule):
    """Holds out whole groups of rows, such as all the measurements of one experiment.

    A group is the rows that have equal values in the columns at `positions`. A hash of those values, with the
    seed `salt`, picks about the fraction `share` of the groups. With a `share` of zero the rule holds out
    nothing, and only says what the groups are.
    """

    kind = "groups"

    positions: list[int]  # the columns on which a group's rows agree
    salt: int = 0
    share: float = 0.0

    def hashes(self, rows: np.ndarray) -> np.ndarray:
        """Return a number in [0, 1) for each row, which is the same for all rows of a group."""
        return row_hashes(rows[:, self.positions], self.salt + 1)

    def holds_out(self, rows: np.ndarray, columns: Columns) -> np.ndarray:
        return self.hashes(rows) < self.share


@dataclass(frozen=True)
class Patches(Rule):
    """Holds out the rows within some balls (patches) in the input space, to test predictions across holes.

    A hole is a large empty region among the table's rows, and the balls imitate such holes. With no balls the
    rule holds out nothing, and only records that the inputs have holes.
    """

    kind = "patches"

    gain: list[float]  # (d,), factors that scale the inputs
    centres: list[list[float]] = field(default_factory=list)  # (patches, d), in the user's units
    radii: list[float] = field(default_factory=list)  # (patches,), in the scaled inputs

    def holds_out(self, rows: np.ndarray, columns: Columns) -> np.ndarray:
        """Return a mask (n,) of the `rows` that lie in any patch, a held-out ball in the input space.

        A row with scaled inputs x lies in the patch with centre c and radius r if ‖x − c‖² < r². That is
        tested as 2 x · c + r² − ‖c‖² > ‖x‖², which takes one matrix product for all patches.
        """
        if not self.radii:
            return np.zeros(len(rows), bool)
        # Measuring from one centre keeps the squares accurate for inputs far from zero, such as dates.
        origin = self.centres[0]
        # An input whose factor is zero is ignored, even where it is NaN.
        x = np.where(np.equal(self.gain, 0), 0, (rows[:, : len(origin)] - origin) * self.gain)
        centres = np.subtract(self.centres, origin) * self.gain
        offsets = np.square(self.radii) - np.square(centres).sum(1)
        blocks = np.array_split(x, 1 + len(x) // 8192)
        inside = [(2 * block @ centres.T + offsets).max(1) > np.square(block).sum(1) for block in blocks]
        return np.concatenate(inside)


@dataclass(frozen=True)
class LatestDates(Rule):
    """Holds out the latest rows, so that forecasts can be judged on them.

    They are the rows whose date, in the input column at `position`, is later than `after`.
    """

    kind = "latest dates"

    position: int
    after: float

    def holds_out(self, rows: np.ndarray, columns: Columns) -> np.ndarray:
        return rows[:, self.position] > self.after


@dataclass(frozen=True)
class ListedRows(Rule):
    """Keeps particular rows out of training, such as those found to be gross errors.

    Each row is identified by the hash of its inputs and targets, which `hashes` lists.
    """

    kind = "listed rows"

    hashes: list[float] = field(default_factory=list)

    @cached_property
    def _sorted(self) -> np.ndarray:
        """The hashes in ascending order, followed by a 2.

        Every hash is below 1, so the final 2 keeps the result of any binary search within the array.
        """
        return np.sort([*self.hashes, 2.0])

    def holds_out(self, rows: np.ndarray, columns: Columns) -> np.ndarray:
        if not self.hashes:
            return np.zeros(len(rows), bool)
        hashes = columns.row_hashes(rows)
        return np.asarray(self._sorted[self._sorted.searchsorted(hashes)] == hashes)


@dataclass(frozen=True)
class Holdout:
    """The rules by which one fit keeps rows out of training.

    `rows` picks random validation rows. `groups` picks whole groups, regions or the latest dates, to judge
    predictions away from the data. `wrong` lists the rows that were found to be gross errors.
    """

    # The validation rows. They judge predictions among the data.
    rows: ScatteredRows = ScatteredRows()
    # These rows judge predictions away from the data, and join the training rows for the last round.
    groups: Groups | Patches | LatestDates | None = None
    # These rows were found to be wrong, and are never used.
    wrong: ListedRows = ListedRows()

    @property
    def holes(self) -> bool:
        """Whether the inputs have holes, which are large empty regions among the rows."""
        return isinstance(self.groups, Patches)


def replace_rows(rows: np.ndarray, unwanted: np.ndarray, spare: np.ndarray, salt: int) -> np.ndarray:
    """Return a copy of `rows` (n, columns) in which those marked by the mask `unwanted` (n,) are replaced.

    The replacements come from `spare`, a matrix of rows that may be trained on. Rows are replaced rather than
    dropped so that a batch keeps its size. Each replacement is chosen by a hash of the unwanted row, with the
    seed `salt`, so it does not depend on how the batch is divided among devices.
    """
    rows = rows.copy()
    replacements = (row_hashes(rows[unwanted], salt) * len(spare)).astype(int)
    rows[unwanted] = spare[replacements, : rows.shape[1]]
    return rows
