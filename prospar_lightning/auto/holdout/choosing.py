"""Choosing which rows to hold out, given how the inputs are laid out, and telling the user.

`automatic_fit` calls `choose_holdout`. `Plan.finish` logs the sentence from `what_is_held_out` or, for an
exact GP, from `how_it_is_cross_validated`.
"""

from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.auto.holdout.groups import MIN_GROUPS, find_groups
from prospar_lightning.auto.holdout.holes import patches_like_holes
from prospar_lightning.auto.holdout.rows import count_held_groups
from prospar_lightning.auto.table import Table
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import (
    FORECAST_SHARE,
    Groups,
    Holdout,
    LatestDates,
    ListedRows,
    Patches,
    hash_threshold,
)
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.stepped_inputs import stepped_inputs
from prospar_lightning.hashing import distinct_rows
from prospar_lightning.io.columns import Columns, listing

# This many groups are held out, or 4% of them if that is more, but at most one in `MIN_GROUPS`.
ENOUGH_GROUPS = 30

# The messages below share these two phrases.

_LATEST = f"the latest {FORECAST_SHARE:.0%} of the dates"
_TOGETHER = " (repeated inputs stay together)"


def choose_holdout(table: Table, judge_new_places: bool, any_member_trains: bool) -> Holdout:
    """Return the rules that say which rows a new fit keeps from training, so that it can measure its errors.

    The rules include the scattered validation rows, which the data module has chosen, and the gross outliers
    in `table.wrong`. This function adds any whole groups, patches of neighbouring rows, or latest dates.

    Args:
        table: The rows, and what is known about them.
        judge_new_places: Whether to measure the errors away from the training rows too. If so, the latest
            dates, some groups, or patches that imitate empty regions among the inputs are also held out.
        any_member_trains: Whether any model may be trained by gradient steps. If none is, groups are only
            noted, since an exact GP leaves them out in turn by itself.
    """
    data = table.data
    holdout = replace(data.holdout, wrong=ListedRows(table.wrong.hashes))
    if not judge_new_places:
        return holdout
    times = _time_inputs(table)
    if times and not data.columns.group:
        return replace(holdout, groups=_latest_dates(data, times[0]))
    can_hold_out = any_member_trains and data.val is not None
    inputs = distinct_rows(data.inputs_of(data.sample))
    positions = data.columns.group_positions() or find_groups(inputs)
    if positions:
        groups = Groups(positions, holdout.rows.salt)
        return replace(holdout, groups=_with_some_held_out(groups, data.sample) if can_hold_out else groups)
    return replace(holdout, groups=patches_for(inputs, data.columns) if can_hold_out else None)


def _time_inputs(table: Table) -> list[int]:
    """Return the positions of the inputs that stand for time, along which a user will forecast.

    They have both a trend and a cycle. Among several inputs they must also be a date or be declared periodic,
    since a cycle that was found along a plain number may as well be a pattern in space.
    """
    columns = table.data.columns
    timelike = {*columns.dates, *columns.periods} if len(columns.inputs) > 1 else set(columns.inputs)
    return [i for i in table.transforms.inputs.dated if columns.inputs[i] in timelike]


def _latest_dates(data: Dataset, position: int) -> LatestDates | None:
    """Return a rule that holds out the latest rows, to judge forecasts, or None if all have the same time.

    The time is the input at `position`. The rule holds out the last `FORECAST_SHARE` of its range.
    """
    first = data.minimum[position]
    last = data.maximum[position]
    return LatestDates(position, last - FORECAST_SHARE * (last - first)) if last > first else None


def _with_some_held_out(groups: Groups, sample: np.ndarray) -> Groups:
    """Return a copy of `groups`, a rule that says which rows belong together, that holds some groups out.

    How many depends on the number of groups among the rows of `sample`. They are picked by their hashes.
    """
    hashes = np.unique(groups.hashes(sample))
    count = min(len(hashes) // MIN_GROUPS, max(ENOUGH_GROUPS, len(hashes) // 25))
    return replace(groups, share=hash_threshold(hashes, min(max(count, 1), len(hashes) - 1)))


def patches_for(inputs: np.ndarray, columns: Columns) -> Patches | None:
    """Return a rule that holds out balls of rows, to imitate the holes among the distinct `inputs` (n, d).

    A hole is a large region without rows, as under a cloud in a satellite image. The errors in the held-out
    balls show how well the model predicts inside a hole. Returns None if there are no holes, or if an input
    is periodic.
    """
    x = torch.tensor(inputs)
    x = x[~x.isnan().any(1)]
    if set(columns.periods) & set(columns.inputs) or not len(x):
        return None
    scaling = Scaling.of_inputs(x)
    stepped = sorted({*stepped_inputs(x.numpy()), *np.flatnonzero(columns.categories).tolist()})
    rows, radii = patches_like_holes(scaling.inputs(x), stepped)
    return Patches(scaling.x_gain.tolist(), x[rows].tolist(), radii) if rows else None


def what_is_held_out(found: SplitRows, holdout: Holdout, columns: Columns, rows: int, repeats: bool) -> str:
    """Return a line that tells the user what is held out.

    `rows` is the number of scattered held-out rows, and `repeats` says whether any rows have equal inputs.
    """
    together = _TOGETHER if repeats else ""
    scattered = f"{rows:,} scattered rows{together}"
    rule = holdout.groups
    count = count_held_groups(found, holdout)
    if isinstance(rule, Groups) and found.group is not None and count:
        return (
            f"Held out: {scattered}, and {count:,} of {len(found.group.unique()):,} "
            f"{_groups_label(rule, columns)}, to judge predictions for new ones. Those groups are trained on "
            "afterwards."
        )
    if isinstance(rule, LatestDates):
        return f"Held out: {scattered}, and {_LATEST}, to judge forecasts. Those are trained on afterwards."
    if count:
        return (
            f"Held out: {scattered}, and {count} patches, to judge predictions in the holes that the inputs "
            "have. The patches are trained on afterwards."
        )
    return f"Held out: {scattered}, to judge the fit and set the error bars."


def how_it_is_cross_validated(holdout: Holdout, columns: Columns, repeats: bool) -> str:
    """Return a line that tells the user how an exact GP, which holds nothing out, is cross-validated.

    `repeats` says whether any rows have equal inputs.
    """
    also = ""
    if isinstance(holdout.groups, Groups):
        also = f", and so are {_groups_label(holdout.groups, columns)}"
    elif isinstance(holdout.groups, LatestDates):
        also = f", and so is {_LATEST}"
    together = _TOGETHER if repeats else ""
    return f"Held out: each row in turn{together}{also}, to judge the fit and set the error bars."


def _groups_label(groups: Groups, columns: Columns) -> str:
    names = columns.group or [columns.inputs[i] for i in groups.positions]
    return f"groups of rows that agree on {listing(names)}"
