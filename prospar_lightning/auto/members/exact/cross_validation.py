"""Cross-validation of an exact GP, by rows (Rasmussen and Williams 2006, section 5.4.2) and by groups."""

from collections.abc import Iterator
from typing import NamedTuple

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

# Groups are left out in so many folds, until this many have been.
FOLDS, ENOUGH_GROUPS = 5, 16
# So many points are left out in turn.
ENOUGH_POINTS = 1600


class MergedRows(NamedTuple):
    """Rows, and the distinct points that they merge into."""

    found: SplitRows
    point: Tensor  # each row's
    points: Points
    first: Tensor  # each point's first row
    scaling: Scaling
    visible: Tensor  # the points that a kernel may be fitted to

    def to_fit(self) -> Points:
        return self.points.pick(self.visible) if self.visible.any() else self.points


def merged(
    found: SplitRows, most: int, categories: list[int], weighed: bool, scaling: Scaling | None = None
) -> MergedRows:
    hashes, point = torch.tensor(row_hashes(found.rows.x.numpy(), 1)).unique(return_inverse=True)
    # Hashes put the points in an order that does not depend on the rows'.
    found, point, count = found.pick(point < most), point[point < most], min(most, len(hashes))
    if scaling is None:
        scaling = Scaling(found.rows.x.shape[1])
        scaling.fit(found.rows.x, found.rows.y)
        # The kernel looks levels up by their positions.
        categorical = torch.tensor(categories) > 0
        scaling.x_shift[categorical], scaling.x_gain[categorical] = 0, 1
    y, first = scaling.targets(found.rows.y), torch.zeros(count, dtype=torch.long)
    first.scatter_reduce_(0, point, torch.arange(len(y)), "amin", include_self=False)
    weight = torch.ones_like(found.rows.known) if found.rows.weight is None else found.rows.weight
    size, columns = point.bincount(weight), y.reshape(len(y), -1)
    mean = (
        y.new_zeros(count, columns.shape[1]).index_add_(0, point, weight[:, None] * columns) / size[:, None]
    )
    known = point.bincount(weight * found.rows.known / scaling.y_scale**2) / size
    x, scatter = (
        scaling.inputs(found.rows.x[first]),
        point.bincount(weight * (columns - mean[point]).square().sum(1)),
    )
    points = Points(
        x, mean.view(count, *y.shape[1:]), known, size, point.bincount().double() - 1, scatter, x[:, :0]
    )
    return MergedRows(
        found, point, points, first, scaling, (found.split[first] == Split.TRAINING) | (not weighed)
    )


def predict_fold(
    table: MergedRows, kernel: ExactKernel, held: Tensor, support: Support | None = None
) -> Predicted:
    """Predict each `held` point from the rest and, without a `support`, the other held ones."""
    fold, scaling, given = table.points.pick(held), table.scaling, ~held
    local = kernel.local(fold.x)
    prior, diagonal = kernel.variance(local), kernel.diagonal(local, fold)
    mean, covariance = torch.zeros_like(fold.y), kernel.between(local, local)
    covariance.diagonal().copy_(prior + diagonal)
    if given.any():
        mean, a = ExactPosterior.given(kernel, scaling, table.points.pick(given)).project(local)
        covariance -= a.T @ a
    variance, distance = covariance.diagonal(), torch.full_like(mean, support is not None)
    if support is None:
        precision = torch.cholesky_inverse(safe_cholesky(covariance, JITTER * prior))
        variance = 1 / precision.diagonal()
        mean = fold.y - variance * (precision @ (fold.y - mean))
    elif support.shape.sites:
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
    return predict_fold(table, kernel, torch.arange(len(table.first)) < ENOUGH_POINTS)


def group_folds(table: MergedRows, support: Support) -> Iterator[tuple[Tensor, int]]:
    """Masks of the points of whole groups, and how many groups have been held out so far."""
    if support.shape.forecasts and 0 < (late := table.found.in_held_group[table.first]).sum() < len(late):
        yield late, FORECAST_GROUPS
    if table.found.group is None:
        return
    names, group = table.found.group[table.first].unique(return_inverse=True)
    groups = 0
    for fold in range(min(FOLDS, len(names)) if len(names) > 1 else 0):
        held = group % FOLDS == fold
        groups += len(group[held].unique())
        yield held, groups
        if groups >= ENOUGH_GROUPS and (fold + 1) * len(group) >= FOLDS * ENOUGH_POINTS // 4:
            return
