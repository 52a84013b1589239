"""Screening a table for wrong rows before anything is fitted to it, and telling the user which they are.

A wrong row is a gross outlier, such as one with a slipped decimal point. `prepare_table` calls
`find_wrong_rows`, which applies the test in `gp/exact/outliers.py` to each target and each block of the
table.
"""

import logging
from collections.abc import Iterator
from itertools import cycle
from typing import NamedTuple

import numpy as np
import torch

from prospar_lightning.auto.holdout.rows import rows_in_memory
from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.batch import batch_of
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.sources import sample_rows
from prospar_lightning.gp.exact.outliers import wrong_rows
from prospar_lightning.gp.observations import Observations
from prospar_lightning.io.columns import listing
from prospar_lightning.optim.budget import Budget

log = logging.getLogger(__name__)

# Screening stops once it has found more wrong rows than this, since a checkpoint lists the hash of each.
MOST_ROWS = 200_000
# The warning and the checkpoint describe this many of the worst rows.
NAMED_ROWS = 10
# Under a time limit, screening one block of rows gets this share of the time.
TIME_SHARE = 0.1


class Screened(NamedTuple):
    """The gross outliers ("wrong rows") that were found in a table. The defaults say that there are none."""

    hashes: list[float] = []  # the hash of each wrong row's inputs and targets
    named: list[str] = []  # a line on each of the worst rows, for the checkpoint
    warning: str = ""  # the message for the user


class _Wrong(NamedTuple):
    """One row whose target is a gross outlier, with the size of its error and a description for the user."""

    size: float  # its error, in standard deviations of the target
    row: np.ndarray  # its values, as they were read
    fault: str  # the target's value and the expected one, in words


def find_wrong_rows(data: Dataset, transforms: Transforms, with_values: bool, budget: Budget) -> Screened:
    """Find the gross outliers in a table: the rows whose target disagrees with all the rows around them.

    Returns their hashes, a line on each of the worst, and a warning for the user. Those lines go into the
    checkpoint, so unless `with_values` is true they say only where the rows are and not what they hold. A
    large table is checked in full only if a sample of it has outliers.
    """
    columns = data.columns
    found: dict[float, _Wrong] = {}
    names = transforms.modelled_names(columns.targets)
    for block in _blocks(data):
        if len(found) > MOST_ROWS:
            log.warning(
                f"Over {MOST_ROWS:,} rows look wrong, which is too many to list. The rest of the table is "
                "not screened, so any wrong rows in it will be learned. Correct the table, and fit again."
            )
            break
        rows = transforms.observed(*batch_of(torch.tensor(block), columns))
        warps = cycle(transforms.of_modelled_columns().warps)
        for warp, (name, positions, target_rows) in zip(warps, _targets(rows, names), strict=False):
            share = budget.share(TIME_SHARE / min(len(columns.targets), MAX_SEPARATE))
            wrong, expected = wrong_rows(target_rows, transforms.inputs.categories, share)
            if columns.noises:
                # The user has vouched for a row whose noise is given as zero.
                doubted = target_rows.known[wrong] > 0
                wrong = wrong[doubted]
                expected = expected[doubted]
            as_read = block[positions[wrong].numpy()]
            for row, observed, predicted in zip(as_read, target_rows.y[wrong], expected, strict=True):
                fault = f"{name} is {warp.inverse(observed):.6g}, not about {warp.inverse(predicted):.4g}"
                size = float((observed - predicted).abs() / target_rows.y.std())
                found[float(columns.row_hashes(row[None])[0])] = _Wrong(size, row, fault)
        if not found:
            break
    return _summarise(found, data, with_values) if found else Screened()


def _summarise(found: dict[float, _Wrong], data: Dataset, with_values: bool) -> Screened:
    """Return the outlying rows in `found` as their hashes, a line on each of the worst, and a warning.

    `found` is keyed by the rows' hashes. Unless `with_values` is true, the lines give only each row's place
    in its file. The warning always gives the values too.
    """
    columns = data.columns
    worst = sorted(found, key=lambda key: -found[key].size)[:NAMED_ROWS]
    places = data.places(worst)
    inputs = {
        key: listing(
            [f"{name} = {value:.6g}" for name, value in zip(columns.inputs, found[key].row, strict=False)], 4
        )
        for key in worst
    }
    named = [f"{places.get(key, f'The row with {inputs[key]}')}: {found[key].fault}" for key in worst]
    more = f"\n  and {len(found) - NAMED_ROWS:,} more" if len(found) > NAMED_ROWS else ""
    warning = (
        f"{len(found):,} row(s) disagree with all around them, and get no weight:\n  "
        + "\n  ".join(named)
        + more
        + "\nCorrect them or, if they are right, give --model.screen_rows false."
    )
    return Screened(list(found), named if with_values else list(places.values()), warning)


def _blocks(data: Dataset) -> Iterator[np.ndarray]:
    """Yield the arrays of rows that are to be checked for outliers.

    The first is a sample of the training rows, followed by the validation rows. If the table is larger than
    that sample, all its rows then follow, in blocks.
    """
    yield rows_in_memory(data)[0]
    sample = data.sample
    if len(sample) < len(data.rows):
        rows = data.rows_before_holdout or data.rows
        edges = np.linspace(0, len(rows), 2 + len(rows) // sample_rows(sample.shape[1])).astype(int).tolist()
        yield from map(rows.read, edges, edges[1:])


def _targets(rows: Observations, targets: list[str]) -> Iterator[tuple[str, torch.Tensor, Observations]]:
    """Yield each target's name, the positions of the rows that have a value for it, and those rows.

    More than `MAX_SEPARATE` targets, such as the points of a curve, are screened as one: their mean.
    """
    y = rows.y.reshape(rows.rows, -1)
    known = rows.known.reshape(rows.rows, -1)
    names = list(map(repr, targets))
    if len(names) > MAX_SEPARATE:
        y = y.mean(1, keepdim=True)
        known = known.mean(1, keepdim=True) / len(names)
        names = ["the targets' mean"]
    for name, values, variances in zip(names, y.T, known.T, strict=True):
        present = (~values.isnan()).nonzero()[:, 0]
        yield name, present, rows._replace(y=values, known=variances).pick(present)
