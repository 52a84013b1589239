"""The rows at hand, split into training and held-out rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from prospar_lightning.data.batch import Batch
from prospar_lightning.data.columns import Columns
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import MAX_ROWS, Holdout
from prospar_lightning.data.sources import sample_rows
from prospar_lightning.gp.observations import Observations, Split, SplitRows
from prospar_lightning.gp.transforms.basis import Basis
from prospar_lightning.hashing import row_hashes, without_copies


def observed(batch: Batch, columns: Columns) -> Observations:
    return Observations.of(batch.inputs, batch.targets, batch.noise_std, columns.log_target)


def count_points(data: Dataset) -> int:
    """About how many distinct inputs the training and validation rows have."""
    hashes = row_hashes(data.sample[:, : len(data.columns.inputs)], 0)
    return round(len(np.unique(hashes)) / len(hashes) * (len(data.rows) + len(data.val or [])))


def split_rows(data: Dataset, holdout: Holdout) -> SplitRows:
    columns, sample = data.columns, without_copies(data.sample, len(data.columns.inputs))
    val = data.val.read(0, min(len(data.val), MAX_ROWS)) if data.val else sample[:0]
    val = without_copies(val, len(columns.inputs))
    # The user's own validation rows do not name their group.
    values = np.vstack([sample, np.pad(val, [(0, 0), (0, sample.shape[1] - val.shape[1])])])
    return _split(values, np.arange(len(values)) >= len(sample), data.columns, holdout)


def all_rows(data: Dataset, holdout: Holdout, basis: Basis) -> list[Callable[[], SplitRows]]:
    """The training rows and those that the rule holds out of them, in blocks that are read when asked for."""
    rows, size = len(data.with_held_out or data.rows), sample_rows(data.at_hand.shape[1])
    return [partial(_block, data, holdout, basis, i, min(i + size, rows)) for i in range(0, rows, size)]


def _block(data: Dataset, holdout: Holdout, basis: Basis, start: int, stop: int) -> SplitRows:
    values = (data.with_held_out or data.rows).read(start, stop)
    held = holdout.holds_row(data.inputs_of(values)) if data.with_held_out else np.zeros(len(values), bool)
    block = _split(values, held, data.columns, holdout)
    return block._replace(rows=basis.encode(block.rows))


def _split(values: np.ndarray, validating: np.ndarray, columns: Columns, holdout: Holdout) -> SplitRows:
    in_held_group = torch.tensor(holdout.holds_group(values))
    split = torch.where(in_held_group, Split.HELD_OUT_GROUPS, Split.TRAINING).to(torch.uint8)
    split[torch.from_numpy(validating)] = Split.HELD_OUT_ROWS
    group = torch.tensor(holdout.group_hashes(values)) if holdout.group_columns else None
    rows = SplitRows(observed(Batch.of(torch.tensor(values), columns), columns), split, in_held_group, group)
    return rows.pick(torch.from_numpy(~holdout.is_wrong(values, columns))) if holdout.wrong_rows else rows


def count_held_groups(found: SplitRows, holdout: Holdout) -> int:
    """How many groups or patches are held out."""
    return len(holdout.patch_radii) if found.group is None else len(found.group[found.in_held_group].unique())
