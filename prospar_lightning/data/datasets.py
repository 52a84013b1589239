"""`Dataset`, which holds a run's training rows and can move some of them to validation.

`Opener.dataset` and `from_array` make one. `ProSparDataModule` serves its rows, and the code in `auto/` plans
a fit from its sample.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prospar_lightning.data.holdout import Holdout, ScatteredRows, count_to_hold_out, hash_threshold
from prospar_lightning.data.sources import Rows, in_memory, sample_rows
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.columns import Columns

# A validation split cannot judge a fit if more than this share of its inputs recur in the training rows.
MAX_REPEATED_SHARE = 0.2


def _no_places(hashes: list[float]) -> dict[float, str]:
    """Return an empty dict, because the origin of these rows is not known.

    This is the default for `Dataset.places`, which maps the hashes of rows to their files and lines.
    """
    return {}


class Dataset(NamedTuple):
    """Holds shuffled training rows, any validation rows, and each column's name, role and range.

    The rows may be in memory or in shard files. Each holds the inputs, the targets and any known noise,
    followed in a training row by any group key and weight.
    """

    columns: Columns
    rows: Rows  # the training rows, in random order
    at_hand: np.ndarray  # the training rows that are in memory: all of them, or a sample from large shards
    minimum: list[float]  # the least value of each column
    maximum: list[float]  # the greatest value of each column
    val: Rows | None = None  # the validation rows
    holdout: Holdout = Holdout()
    rows_before_holdout: Rows | None = None  # `rows` as they were before `hold_out` took some of them
    checksum: int = 0  # It covers every training row, so that a resumed run notices any edit.
    # Given the `Columns.row_hashes` of some rows, this says where the user can find each, such as its line.
    places: Callable[[list[float]], dict[float, str]] = _no_places

    @property
    def sample(self) -> np.ndarray:
        """Return a uniform sample of the training rows, from which models are initialised."""
        return self.at_hand[: sample_rows(self.at_hand.shape[1])]

    def inputs_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the input columns (n, d) of a matrix of rows."""
        return rows[:, : len(self.columns.inputs)]

    def val_repeats_training_inputs(self) -> bool:
        """Return whether so many validation inputs recur in the training rows that scores would be too good.

        The limit is the fraction `MAX_REPEATED_SHARE` of the validation rows. Only the training rows in
        memory are searched, so that limit is scaled by the fraction of the training rows that are in memory.
        """
        assert self.val is not None
        val_rows = self.val.read(0, min(len(self.val), 5000))
        val_hashes = row_hashes(self.inputs_of(val_rows), 0)
        training_hashes = row_hashes(self.inputs_of(self.at_hand), 0)
        repeated_share = np.isin(val_hashes, training_hashes).mean()
        return bool(repeated_share > MAX_REPEATED_SHARE * len(self.at_hand) / len(self.rows))

    def draw_holdout(self, amount: float | None, seed: int) -> Holdout:
        """Return a rule that picks validation rows at random, by a hash of their inputs with this `seed`.

        `amount` is `--data.holdout`: a number of rows, a fraction, or None for the default.
        """
        total = len(self.rows)
        hashes = row_hashes(self.inputs_of(self.at_hand), seed)
        count = count_to_hold_out(amount, total)
        if len(hashes) < total:
            # Only the rows in memory can serve for validation, so the count is taken among them. The rule
            # also keeps the same share of all the other rows out of training.
            capped_amount = amount if amount is None or amount < 1 else min(amount, len(hashes) // 2)
            count = count_to_hold_out(capped_amount, len(hashes))
        return Holdout(ScatteredRows(seed, hash_threshold(hashes, count)))

    def hold_out(self, rule: ScatteredRows) -> "Dataset":
        """Return a copy of this dataset in which the training rows that `rule` picks are the validation rows.

        Those rows are no longer trained on. If the rule picks none or all, the dataset is returned as it is.
        """
        division = rule.divide(self.rows, self.at_hand, self.columns)
        return self._replace(**division._asdict()) if division else self


def from_array(values: np.ndarray, columns: Columns, seed: int) -> Dataset:
    """Return a `Dataset` with a shuffled copy of the rows in `values`, none of which is held out yet."""
    values = values.take(np.random.default_rng(seed).permutation(len(values)), axis=0)
    minimum = np.fmin.reduce(values).tolist()
    maximum = np.fmax.reduce(values).tolist()
    checksum = zlib.crc32(np.ascontiguousarray(values).data)
    return Dataset(columns, in_memory(values), values, minimum, maximum, checksum=checksum)
