"""Screening a table for wrong rows before anything is fitted to it, and telling the user which they are."""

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

# A checkpoint lists the hashes of about so many at most, and names so many.
MOST_ROWS, NAMED_ROWS = 200_000, 10
TIME_SHARE = 0.1


class Screened(NamedTuple):
    hashes: list[float] = []  # of the wrong rows' inputs and targets
    named: list[str] = []  # the worst
    warning: str = ""  # for the user, if there are any


class _Wrong(NamedTuple):
    size: float  # of its error, over the target's spread
    row: np.ndarray
    fault: str


def screened(data: Dataset, transforms: Transforms, with_values: bool, budget: Budget) -> Screened:
    """Find the wrong rows. `with_values` lets a checkpoint keep what those rows hold."""
    columns = data.columns
    found: dict[float, _Wrong] = {}
    names = transforms.modelled_names(columns.targets)
    for block in _blocks(data):
        if len(found) > MOST_ROWS:
            log.warning(
                "The table has too many wrong rows to list, so its later rows count as they are. Mend them."
            )
            break
        rows = transforms.observed(*batch_of(torch.tensor(block), columns))
        warps = cycle(transforms.of_modelled_columns().warps)
        for warp, (name, positions, own) in zip(warps, _targets(rows, names), strict=False):
            share = budget.share(TIME_SHARE / min(len(columns.targets), MAX_SEPARATE))
            wrong, expected = wrong_rows(own, transforms.inputs.categories, share)
            if columns.noises:
                # The user has vouched for a row whose noise is given as zero.
                doubted = own.known[wrong] > 0
                wrong, expected = wrong[doubted], expected[doubted]
            for row, has, others in zip(block[positions[wrong].numpy()], own.y[wrong], expected, strict=True):
                said = f"{warp.inverse(has):.6g}, not about {warp.inverse(others):.4g}"
                found[float(columns.row_hashes(row[None])[0])] = _Wrong(
                    float((has - others).abs() / own.y.std()), row, f"{name} is {said}"
                )
        if not found:
            break
    if not found:
        return Screened()
    worst = sorted(found, key=lambda key: -found[key].size)[:NAMED_ROWS]
    places = data.places(worst)
    inputs = {
        key: listing(
            [f"{name} = {value:.6g}" for name, value in zip(columns.inputs, found[key].row, strict=False)], 4
        )
        for key in worst
    }
    named = [f"{places.get(key, f'The row with {inputs[key]}')}: {found[key].fault}" for key in worst]
    warning = (
        f"{len(found):,} row(s) disagree with all around them, and get no weight:\n  "
        + "\n  ".join(named)
        + f"\n  and {len(found) - NAMED_ROWS:,} more" * (len(found) > NAMED_ROWS)
        + "\nMend them or, if they are right, give --model.screen_rows false."
    )
    return Screened(list(found), named if with_values else list(places.values()), warning)


def _blocks(data: Dataset) -> Iterator[np.ndarray]:
    """The sample with the validation rows. Then, if that is not the whole table, all its rows."""
    yield rows_in_memory(data)[0]
    if len(sample := data.sample) < len(data.rows):
        rows = data.rows_before_holdout or data.rows
        edges = np.linspace(0, len(rows), 2 + len(rows) // sample_rows(sample.shape[1])).astype(int).tolist()
        yield from map(rows.read, edges, edges[1:])


def _targets(rows: Observations, targets: list[str]) -> Iterator[tuple[str, torch.Tensor, Observations]]:
    """Each one's name, the positions of the rows that have it, and those rows. Of a curve, its mean."""
    y, known = rows.y.reshape(rows.rows, -1), rows.known.reshape(rows.rows, -1)
    names = list(map(repr, targets))
    if len(names) > MAX_SEPARATE:
        names, y, known = (
            ["the targets' mean"],
            y.mean(1, keepdim=True),
            known.mean(1, keepdim=True) / len(names),
        )
    for name, values, variances in zip(names, y.T, known.T, strict=True):
        present = (~values.isnan()).nonzero()[:, 0]
        yield name, present, rows._replace(y=values, known=variances).pick(present)
