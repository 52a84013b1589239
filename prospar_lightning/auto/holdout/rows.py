"""Applying the holdout rules to a table, which gives transformed rows that are marked as held out or not.

`Plan` and `Fit` get the rows in memory from `split_rows`. A model that stores every row of a large table
reads them through `all_rows`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from prospar_lightning.auto.calibration.fitting import FORECAST_GROUPS
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.batch import batch_of
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import MAX_ROWS, Groups, Holdout, LatestDates, Patches
from prospar_lightning.data.sources import sample_rows
from prospar_lightning.gp.observations import Split, SplitRows
from prospar_lightning.hashing import drop_copied_rows, row_hashes
from prospar_lightning.io.columns import Columns


def count_points(data: Dataset) -> int:
    """Estimate the number of distinct input vectors among the training and validation rows.

    The share of distinct ones in a sample of the rows is scaled up to the whole table.
    """
    hashes = row_hashes(data.sample[:, : len(data.columns.inputs)], 0)
    return round(len(np.unique(hashes)) / len(hashes) * (len(data.rows) + len(data.val or [])))


def rows_in_memory(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the sample of the training rows followed by the first validation rows, without copied rows.

    The result is their values (n, columns) as they were read, and a mask (n,) of the validation rows.
    """
    inputs = len(data.columns.inputs)
    sample = drop_copied_rows(data.sample, inputs)
    val = drop_copied_rows(data.val.read(0, min(len(data.val), MAX_ROWS)) if data.val else sample[:0], inputs)
    # The user's own validation rows have no group, and the usual weight.
    values = np.vstack([sample, np.pad(val, [(0, 0), (0, sample.shape[1] - val.shape[1])])])
    if data.columns.weight and val.shape[1] < sample.shape[1]:
        values[len(sample) :, -1] = sample[:, -1].mean()
    return values, np.arange(len(values)) >= len(sample)


def split_rows(data: Dataset, holdout: Holdout, transforms: Transforms) -> SplitRows:
    """Return a sample of the training and validation rows, transformed for the models to use.

    Each row is marked as a training row, a row of a held-out group, or a validation row. The gross outliers
    that `holdout` lists are dropped.
    """
    return _split(*rows_in_memory(data), data.columns, holdout, transforms)


def all_rows(
    data: Dataset, holdout: Holdout, transforms: Transforms, basis: Basis
) -> list[Callable[[], SplitRows]]:
    """Return a function for each block of the whole table, which reads that block when it is called.

    The blocks hold the training rows and the rows that were held out of them, but not the user's own
    validation rows.
    """
    rows = len(data.rows_before_holdout or data.rows)
    size = sample_rows(data.at_hand.shape[1])
    return [
        partial(_block, data, holdout, transforms, basis, i, min(i + size, rows))
        for i in range(0, rows, size)
    ]


def _block(
    data: Dataset, holdout: Holdout, transforms: Transforms, basis: Basis, start: int, stop: int
) -> SplitRows:
    """Read the table's rows from `start` up to `stop`, and return them in the form that the models use.

    The columns are transformed, and `basis` standardises several targets or maps many to their principal
    components. Each row is marked with whether and how it is held out, and the gross outliers are dropped.
    """
    values = (data.rows_before_holdout or data.rows).read(start, stop)
    held = (
        holdout.rows.holds_out(values, data.columns)
        if data.rows_before_holdout
        else np.zeros(len(values), bool)
    )
    block = _split(values, held, data.columns, holdout, transforms)
    return block._replace(rows=basis.encode(block.rows))


def _split(
    values: np.ndarray, validating: np.ndarray, columns: Columns, holdout: Holdout, transforms: Transforms
) -> SplitRows:
    """Transform the rows `values` (n, columns), and mark each as training, held-out group or validation.

    `validating` (n,) is a mask of the validation rows. The gross outliers that `holdout` lists are dropped.
    """
    rule = holdout.groups
    in_held_group = torch.tensor(rule.holds_out(values, columns) if rule else np.zeros(len(values), bool))
    split = torch.where(in_held_group, Split.HELD_OUT_GROUPS, Split.TRAINING).to(torch.uint8)
    split[torch.from_numpy(validating)] = Split.HELD_OUT_ROWS
    group = torch.tensor(rule.hashes(values)) if isinstance(rule, Groups) else None
    observed = transforms.observed(*batch_of(torch.tensor(values), columns))
    rows = SplitRows(observed, split, in_held_group, group, noise_is_given=bool(columns.noises))
    wrong = holdout.wrong.holds_out(values, columns)
    return rows.pick(torch.from_numpy(~wrong)) if wrong.any() else rows


def count_held_groups(found: SplitRows, holdout: Holdout) -> int:
    """Return how many groups of rows, or patches of neighbouring rows, are held out as wholes.

    If the latest dates are held out instead, they count as a fixed number of groups, `FORECAST_GROUPS`.
    """
    if isinstance(holdout.groups, LatestDates):
        return FORECAST_GROUPS
    if isinstance(holdout.groups, Patches):
        return len(holdout.groups.radii)
    return 0 if found.group is None else len(found.group[found.in_held_group].unique())
