"""Cross-validation of an exact GP, by rows (Rasmussen and Williams 2006, section 5.4.2) and by groups.

`merged` first turns a table's rows into the GP's points. `fitting.py` is the main caller, and
`auto/transforms` uses the same functions to compare transforms.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.calibration.fitting import FORECAST_GROUPS
from prospar_lightning.auto.calibration.held_out import Predicted
from prospar_lightning.auto.calibration.support import Support, nearest
from prospar_lightning.auto.members.exact.posterior import ExactPosterior, safe_cholesky
from prospar_lightning.gp.exact.kernel import JITTER, ExactKernel, Points
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Split, SplitRows
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.hashing import row_hashes

# The groups are divided into this many folds.
FOLDS = 5
# No further fold is left out once this many groups have been, if they also hold enough points.
ENOUGH_GROUPS = 16
# Leave-one-out predicts at most this many points.
ENOUGH_POINTS = 1600


class MergedRows(NamedTuple):
    """A table's n rows, and the N standardised points that result from merging rows with equal inputs."""

    found: SplitRows  # the rows
    point: Tensor  # (n,), the position of each row's point
    points: Points
    first: Tensor  # (N,), the position of each point's first row
    scaling: Scaling  # what standardised the points
    visible: Tensor  # (N,), a mask of the points that a kernel may be fitted to

    def to_fit(self) -> Points:
        """Return the points to fit a kernel to: those that are not held out, or all if every one is."""
        return self.points.pick(self.visible) if self.visible.any() else self.points


def merged(
    found: SplitRows,
    most: int,
    categories: list[int],
    is_compared: bool,
    scaling: Scaling | None = None,
    device: str = "cpu",
) -> MergedRows:
    """Standardise the rows, and merge those with equal inputs into the training points of an exact GP.

    Args:
        found: The rows.
        most: The largest number of points. The rows of any further points are dropped.
        categories: For each input, its number of categories, or 0 if it is numeric.
        is_compared: Whether the GP will be compared with other models on the held-out rows. If so, the result
            marks those rows as not `visible`, and the kernel is not fitted to them.
        scaling: A scaling to use, in place of one that is fitted to the rows.
        device: Where the matrices between the points are to be computed.
    """
    hashes, in_one_group = _point_hashes(found)
    # Hashes put the points in an order that does not depend on the rows'.
    _, point = hashes.unique(return_inverse=True)
    found = found.pick(point < most)
    point = point[point < most]
    rows = found.rows
    if scaling is None:
        scaling = Scaling(rows.x.shape[1])
        scaling.fit(rows.x, rows.y)
        # The kernel looks categories up by their positions, so those must not be standardised.
        categorical = torch.tensor(categories) > 0
        scaling.x_shift[categorical] = 0
        scaling.x_gain[categorical] = 1

    weight = torch.ones_like(rows.known) if rows.weight is None else rows.weight
    size = point.bincount(weight)
    first = torch.zeros(len(size), dtype=torch.long)
    first.scatter_reduce_(0, point, torch.arange(rows.rows), "amin", include_self=False)
    y = scaling.targets(rows.y).reshape(rows.rows, -1)
    mean = y.new_zeros(len(size), y.shape[1]).index_add_(0, point, weight[:, None] * y) / size[:, None]
    known = point.bincount(weight * rows.known / scaling.y_scale**2) / size
    # Rows that disagree with each other cannot be exact, whatever noise is given for them.
    disagreements = point.bincount((y != y[first][point]).any(1).double())
    is_exact = (known == 0) & (disagreements == 0) & found.noise_is_given
    group = torch.zeros_like(first)
    if in_one_group and found.group is not None:
        _, group = found.group[first].unique(return_inverse=True)
    points = Points(
        x=scaling.inputs(rows.x[first]),
        y=mean.view(len(size), *rows.y.shape[1:]),
        known=known,
        repeats=size,
        replicates=(point.bincount().double() - 1) * ~is_exact,
        scatter=point.bincount(weight * (y - mean[point]).square().sum(1)) * ~is_exact,
        covariates=mean[:, :0],
        noisy=(~is_exact).double(),
        group=group,
        device=device,
    )
    visible = (found.split[first] == Split.TRAINING) | (not is_compared)
    return MergedRows(found, point, points, first, scaling, visible)


def _point_hashes(found: SplitRows) -> tuple[Tensor, bool]:
    """Return a hash (n,) that is equal for rows to be merged, and whether different groups are kept apart.

    Rows with equal inputs are merged into one training point. Rows from different groups stay apart, since
    the groups may have offsets. But if most inputs recur in several groups, as in a crossed design, the
    offsets average out and the rows are merged.
    """
    x = found.rows.x.numpy()
    hashes = row_hashes(x, 1)
    if found.group is None:
        return torch.tensor(hashes), False
    within_groups = row_hashes(np.column_stack([x, found.group.numpy()]), 1)
    stay_apart = len(np.unique(within_groups)) < 2 * len(np.unique(hashes))
    return torch.tensor(within_groups if stay_apart else hashes), stay_apart


def _conditioned(
    kernel: ExactKernel, scaling: Scaling, fold: Points, given: Points, each_other: bool
) -> tuple[Tensor, Tensor]:
    """Return the mean (n,) and the variance (n,) of the targets of the n points in `fold`.

    Each is conditioned on the `given` points and, with `each_other`, on the rest of the fold as well. The
    work is done on the points' device, and the results are on the host.
    """
    kernel = copy.deepcopy(kernel).to(fold.device)
    fold = fold.on_device()
    local = kernel.local(fold.x)
    prior = kernel.variance(local)
    mean = torch.zeros_like(fold.y)
    covariance = kernel.between_readings(local, local, fold.group, fold.group)
    covariance.diagonal().copy_(prior + kernel.diagonal(local, fold) + kernel.offset_variance())
    if len(given.y):
        mean, a = ExactPosterior.given(kernel, scaling, given.on_device()).project(local, fold.group)
        covariance -= a.T @ a
    variance = covariance.diagonal()
    if each_other:
        precision = torch.cholesky_inverse(safe_cholesky(covariance, JITTER * prior))
        variance = 1 / precision.diagonal()
        mean = fold.y - variance * (precision @ (fold.y - mean))
    return mean.cpu(), variance.cpu()


def predict_fold(
    table: MergedRows, kernel: ExactKernel, held: Tensor, support: Support | None = None
) -> Predicted:
    """Predict one fold of a cross-validation: the rows of the training points in the mask `held` (N,).

    A point stands for all rows with equal inputs. Without a `support` (the record of where the training
    inputs lie), this is leave-one-out: each held point is conditioned on all other points. With one, the held
    points are left out together, and the result also has each row's distance from the nearest location that
    still has training rows.

    The errors and their variances leave out any random offsets of groups of rows, which no prediction can
    know.
    """
    fold = table.points.pick(held)
    scaling = table.scaling
    given = ~held
    local = kernel.local(fold.x)
    prior = kernel.variance(local)
    diagonal = kernel.diagonal(local, fold)
    mean, variance = _conditioned(kernel, scaling, fold, table.points.pick(given), each_other=support is None)
    distance = torch.full_like(mean, support is not None)
    if support is not None and kernel.grouped:
        variance = variance - kernel.offset_variance()
        offsets = fold.group.bincount(fold.y - mean) / fold.group.bincount()
        mean = mean + offsets[fold.group]
    elif support is not None and support.shape.sites:
        sites = support.in_site_space(table.found.rows.x[table.first])
        distance = nearest(sites[held], sites[given])
    rows = held[table.point].nonzero()[:, 0]
    rows = rows[table.found.rows.pick(rows).resampling_index()]
    place = (held.cumsum(0) - 1)[table.point[rows]]
    raw = Moments(
        mean, torch.maximum(variance - diagonal, JITTER * prior), torch.zeros_like(mean), local.noise
    )
    moments = raw.scaled(scaling.y_shift, scaling.y_scale).pick(place)
    return Predicted(table.found.rows.pick(rows), moments, distance[place])


def leave_one_out(table: MergedRows, kernel: ExactKernel) -> Predicted:
    """Return leave-one-out predictions for the rows at the first `ENOUGH_POINTS` distinct inputs.

    Rows with equal inputs are left out together.
    """
    return predict_fold(table, kernel, torch.arange(len(table.first)) < ENOUGH_POINTS)


def group_folds(table: MergedRows, support: Support) -> Iterator[tuple[Tensor, int]]:
    """Yield the folds of a cross-validation by groups, until enough groups and points have been left out.

    Each item is a mask (N,) of the fold's points, and the number of groups that have been left out so far. If
    the table is for forecasts, the first fold holds its latest dates.
    """
    if support.shape.forecasts:
        late = table.found.in_held_group[table.first]
        if 0 < late.sum() < len(late):
            yield late, FORECAST_GROUPS
    if table.found.group is None:
        return
    names, group = table.found.group[table.first].unique(return_inverse=True)
    groups = 0
    folds = min(FOLDS, len(names)) if len(names) > 1 else 0
    for fold in range(folds):
        held = group % FOLDS == fold
        groups += len(group[held].unique())
        yield held, groups
        if groups >= ENOUGH_GROUPS and (fold + 1) * len(group) >= FOLDS * ENOUGH_POINTS // 4:
            return
