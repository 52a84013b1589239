"""The rows at hand, split into training and held-out rows."""

import numpy as np
import torch

from prospar_lightning.data.batch import Batch
from prospar_lightning.data.columns import Columns
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import MAX_ROWS, Holdout
from prospar_lightning.gp.observations import Observations, Split, SplitRows
from prospar_lightning.hashing import row_hashes


def observed(batch: Batch, columns: Columns) -> Observations:
    return Observations.of(batch.inputs, batch.targets, batch.noise_std, columns.log_target)


def count_points(data: Dataset) -> int:
    """About how many distinct inputs the training and validation rows have."""
    hashes = row_hashes(data.sample[:, : len(data.columns.inputs)], 0)
    return round(len(np.unique(hashes)) / len(hashes) * (len(data.rows) + len(data.val or [])))


def without_copies(rows: np.ndarray, inputs: int) -> np.ndarray:
    """Rows that were pasted in twice say nothing new. But counts and ratings can agree by chance."""
    if not len(rows):
        return rows
    _, first, copy_of, copies = np.unique(
        row_hashes(rows, 0), return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == len(rows):
        return rows
    if len(np.unique(rows[first, inputs])) >= len(first) / 2:
        return rows[np.sort(first)]
    kept = np.argsort(copy_of, kind="stable")[:: np.gcd.reduce(copies)]
    return rows[np.sort(kept)]


def split_rows(data: Dataset, holdout: Holdout) -> SplitRows:
    columns, sample = data.columns, without_copies(data.sample, len(data.columns.inputs))
    val = data.val.read(0, min(len(data.val), MAX_ROWS)) if data.val else sample[:0]
    val = without_copies(val, len(columns.inputs))
    # The user's own validation rows do not name their group.
    values = np.vstack([sample, np.pad(val, [(0, 0), (0, sample.shape[1] - val.shape[1])])])
    in_held_group = torch.tensor(holdout.holds_group(values))
    split = torch.where(in_held_group, Split.HELD_OUT_GROUPS, Split.TRAINING).to(torch.uint8)
    split[len(sample) :] = Split.HELD_OUT_ROWS
    group = torch.tensor(holdout.group_hashes(values)) if holdout.group_columns else None
    return SplitRows(observed(Batch.of(torch.tensor(values), columns), columns), split, in_held_group, group)


def count_held_groups(found: SplitRows, holdout: Holdout) -> int:
    """How many groups or patches are held out."""
    return len(holdout.patch_radii) if found.group is None else len(found.group[found.in_held_group].unique())
