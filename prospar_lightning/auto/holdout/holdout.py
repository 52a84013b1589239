"""Which groups or patches to hold out, given how the inputs are laid out, and saying so."""

from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.auto.holdout.groups import MIN_GROUPS, find_groups
from prospar_lightning.auto.holdout.holes import patches_like_holes
from prospar_lightning.auto.holdout.rows import count_held_groups
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import Holdout, hash_threshold
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.stepped_inputs import stepped_inputs
from prospar_lightning.hashing import distinct_rows
from prospar_lightning.io.columns import Columns, listing

ENOUGH_GROUPS = 30
FORECAST_SHARE = 0.2

_LATEST = f"the latest {FORECAST_SHARE:.0%} of the dates"
_TOGETHER = " (repeated inputs stay together)"


def with_groups(holdout: Holdout, sample: np.ndarray, columns: Columns) -> Holdout:
    """The rule, told of the groups that the user named or that the rows show."""
    named = columns.group_positions()
    return replace(
        holdout, group_columns=named or find_groups(distinct_rows(sample[:, : len(columns.inputs)]))
    )


def with_held_out_groups(holdout: Holdout, sample: np.ndarray, columns: Columns) -> Holdout:
    """The rule, holding out some of its groups or, if the inputs have holes, patches like them."""
    if holdout.group_columns:
        hashes = np.unique(holdout.group_hashes(sample))
        count = min(len(hashes) // MIN_GROUPS, max(ENOUGH_GROUPS, len(hashes) // 25))
        return replace(holdout, group_share=hash_threshold(hashes, min(max(count, 1), len(hashes) - 1)))
    x = torch.tensor(distinct_rows(sample[:, : len(columns.inputs)]))
    if columns.periods or columns.keep_missing and not len(x := x[~x.isnan().any(1)]):
        return holdout
    scaling = Scaling.of_inputs(x)
    patches = patches_like_holes(
        scaling.inputs(x), sorted({*stepped_inputs(x.numpy()), *np.flatnonzero(columns.categories).tolist()})
    )
    if not patches.rows:
        return holdout
    gain, centres = scaling.x_gain.tolist(), x[patches.rows].tolist()
    return replace(holdout, patch_gain=gain, patch_centres=centres, patch_radii=patches.radii)


def with_latest_dates(holdout: Holdout, data: Dataset, column: int) -> Holdout:
    """The rule, holding out the end of a date's range as one patch."""
    low, high, others = data.minimum[column], data.maximum[column], np.zeros(len(data.columns.inputs))
    if not high > low:
        return holdout
    gain, centre = others.copy(), others.copy()
    gain[column], centre[column] = 1 / (high - low), high
    return replace(
        holdout,
        forecasts=True,
        patch_gain=gain.tolist(),
        patch_centres=[centre.tolist()],
        patch_radii=[FORECAST_SHARE],
    )


def what_is_held_out(found: SplitRows, holdout: Holdout, columns: Columns, rows: int, repeats: bool) -> str:
    """One line for the user."""
    scattered = f"{rows:,} scattered rows" + _TOGETHER * repeats
    if found.group is not None and holdout.holds_out_groups:
        held, total = count_held_groups(found, holdout), len(found.group.unique())
        return (
            f"Held out: {scattered}, and {held:,} of {total:,} {groups_label(holdout, columns)}, to judge "
            "predictions for new ones. Those groups are trained on afterwards."
        )
    if holdout.forecasts:
        return f"Held out: {scattered}, and {_LATEST}, to judge forecasts. Those are trained on afterwards."
    if holdout.holds_out_groups:
        return (
            f"Held out: {scattered}, and {len(holdout.patch_radii)} patches, to judge predictions in the "
            "holes that the inputs have. The patches are trained on afterwards."
        )
    return f"Held out: {scattered}, to judge the fit and set the error bars."


def how_it_is_cross_validated(holdout: Holdout, columns: Columns, repeats: bool) -> str:
    groups = f", and so are {groups_label(holdout, columns)}" if holdout.group_columns else ""
    groups += f", and so is {_LATEST}" * holdout.forecasts
    return (
        f"Held out: each row in turn{_TOGETHER * repeats}{groups}, to judge the fit and set the error bars."
    )


def within(holdout: Holdout, earlier: Holdout) -> bool:
    """Whether the earlier rule held out all the scattered rows that this one does."""
    return holdout.salt == earlier.salt and 0 < holdout.row_share <= earlier.row_share


def groups_label(holdout: Holdout, columns: Columns) -> str:
    names = columns.group or [columns.inputs[i] for i in holdout.group_columns]
    return f"groups of rows that agree on {listing(names)}"
