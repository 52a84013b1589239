"""Rows to train on, and taking validation rows out of them."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from prospar_lightning.data.holdout import Holdout, count_to_hold_out, share_for, substituted
from prospar_lightning.data.sources import Rows, in_memory, sample_rows
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.columns import Columns

# What format version 1 held out of a middle-sized table.
POSITIONAL_ROWS = 600
# A validation split with more of its inputs in the training rows than this cannot judge a fit.
MAX_TWIN_SHARE = 0.2


def _nowhere(hashes: list[float]) -> dict[float, str]:
    return {}


class Dataset(NamedTuple):
    columns: Columns
    rows: Rows
    at_hand: np.ndarray  # the first of `rows`, which are in random order; all of them if they are in memory
    minimum: list[float]  # of each column
    maximum: list[float]
    val: Rows | None = None
    holdout: Holdout = Holdout()
    with_held_out: Rows | None = None  # the rows before the rule took some out of them
    checksum: int = 0  # of every training row, so that a resumed run notices any edit
    places: Callable[[list[float]], dict[float, str]] = _nowhere  # where the rows of these hashes stand

    @property
    def sample(self) -> np.ndarray:
        return self.at_hand[: sample_rows(self.at_hand.shape[1])]

    def inputs_of(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, : len(self.columns.inputs)]

    def val_has_twins(self) -> bool:
        """Whether many validation rows repeat the inputs of training rows."""
        assert self.val is not None
        held = row_hashes(self.inputs_of(self.val.read(0, min(len(self.val), 5000))), 0)
        found = np.isin(held, row_hashes(self.inputs_of(self.at_hand), 0)).mean()
        return bool(found > MAX_TWIN_SHARE * len(self.at_hand) / len(self.rows))

    def draw_holdout(self, amount: float | None, seed: int) -> Holdout:
        total, hashes = len(self.rows), row_hashes(self.inputs_of(self.at_hand), seed)
        count = count_to_hold_out(amount, total)
        if len(hashes) < total:
            # Only the rows at hand can serve, and the rule costs the same share of the rest.
            count = count_to_hold_out(
                amount if amount is None or amount < 1 else min(amount, len(hashes) // 2), len(hashes)
            )
        return Holdout(seed, share_for(hashes, count))

    def hold_out(self, rule: Holdout, amount: float | None) -> "Dataset":
        """Move the rule's scattered rows to validation."""
        if rule.by_position:
            count = count_to_hold_out(amount, len(self.rows), POSITIONAL_ROWS)
            rows, val = self.rows.split(count)
            return self._replace(rows=rows, at_hand=self.at_hand[: len(rows)], val=val) if count else self
        chosen = rule.holds_row(self.inputs_of(self.at_hand))
        if chosen.all() or not chosen.any():
            return self
        held = self._replace(
            at_hand=self.at_hand[~chosen], val=in_memory(self.at_hand[chosen]), with_held_out=self.rows
        )
        if len(chosen) == len(self.rows):
            return held._replace(rows=self.rows.only(np.flatnonzero(~chosen)))
        return held._replace(rows=self.rows.mapped(partial(_screened, held, rule)))


def _screened(data: Dataset, rule: Holdout, rows: np.ndarray) -> np.ndarray:
    return substituted(rows, rule.holds_row(data.inputs_of(rows)), data.at_hand, rule.salt + 2)


def from_array(values: np.ndarray, columns: Columns, seed: int) -> Dataset:
    values = values.take(np.random.default_rng(seed).permutation(len(values)), axis=0)
    minimum, maximum = np.fmin.reduce(values).tolist(), np.fmax.reduce(values).tolist()
    checksum = zlib.crc32(np.ascontiguousarray(values).data)
    return Dataset(columns, in_memory(values), values, minimum, maximum, checksum=checksum)
