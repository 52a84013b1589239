"""The rows at hand, sorted into those that train and those that judge."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.data.batch import Batch
from prospar_lightning.data.columns import Columns
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import MAX_ROWS, Holdout, lots
from prospar_lightning.gp.blend import Tier
from prospar_lightning.gp.observations import Observations


class SortedRows(NamedTuple):
    """A sample of the training rows and the first validation rows, without copies, each in random order."""

    rows: Observations
    tier: Tensor  # each row's `Tier`
    in_far: Tensor  # whether it lies in a held-out group or patch, as near rows also may
    group: Tensor | None  # its group's lot

    def pick(self, chosen: Tensor) -> "SortedRows":
        group = None if self.group is None else self.group[chosen]
        return SortedRows(self.rows.pick(chosen), self.tier[chosen], self.in_far[chosen], group)

    def component(self, index: int) -> "SortedRows":
        """The rows that have a value for this component."""
        if self.rows.y.ndim == 1:
            return self
        return self.pick(~self.rows.y[:, index].isnan())._replace(rows=self.rows.component(index))

    def learned(self, released: bool) -> Observations:
        return self.rows.pick(self.tier <= (Tier.FAR if released else Tier.TRAINING))

    def near(self, released: bool) -> Observations:
        return self.rows.pick((self.tier == Tier.NEAR) & (released | ~self.in_far))

    def far_groups(self, holdout: Holdout) -> int:
        """How many groups or patches are held out."""
        return len(holdout.patch_radii) if self.group is None else len(self.group[self.in_far].unique())

    def far(self) -> Observations:
        return self.rows.pick(self.in_far).pick(slice(MAX_ROWS))


def observed(batch: Batch, columns: Columns) -> Observations:
    return Observations.of(batch.inputs, batch.targets, batch.noise_std, columns.log_target)


def count_points(data: Dataset) -> int:
    """About how many distinct inputs the training and validation rows have."""
    drawn = lots(data.sample[:, : len(data.columns.inputs)], 0)
    return round(len(np.unique(drawn)) / len(drawn) * (len(data.rows) + len(data.val or [])))


def without_copies(rows: np.ndarray, inputs: int) -> np.ndarray:
    """Rows that were pasted in twice say nothing new. But counts and ratings can agree by chance."""
    if not len(rows):
        return rows
    _, first, copy_of, copies = np.unique(
        lots(rows, 0), return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == len(rows):
        return rows
    if len(np.unique(rows[first, inputs])) >= len(first) / 2:
        return rows[np.sort(first)]
    kept = np.argsort(copy_of, kind="stable")[:: np.gcd.reduce(copies)]
    return rows[np.sort(kept)]


def sort_rows(data: Dataset, holdout: Holdout) -> SortedRows:
    columns, sample = data.columns, without_copies(data.sample, len(data.columns.inputs))
    val = data.val.read(0, min(len(data.val), MAX_ROWS)) if data.val else sample[:0]
    val = without_copies(val, len(columns.inputs))
    # The user's own validation rows do not name their group.
    values = np.vstack([sample, np.pad(val, [(0, 0), (0, sample.shape[1] - val.shape[1])])])
    in_far = torch.tensor(holdout.far(values))
    tier = torch.where(in_far, Tier.FAR, Tier.TRAINING).to(torch.uint8)
    tier[len(sample) :] = Tier.NEAR
    group = torch.tensor(holdout.group_lots(values)) if holdout.group_columns else None
    return SortedRows(observed(Batch.of(torch.tensor(values), columns), columns), tier, in_far, group)
