"""Leave-one-out for an exact GP: of rows, and of whole groups."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.data.holdout import lots
from prospar_lightning.gp.calibration import Far, Near, calibrated
from prospar_lightning.gp.exact import ExactPosterior, safe_cholesky
from prospar_lightning.gp.exact_kernel import JITTER, ExactKernel, Points
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.support import Novelty, Support, nearest
from prospar_lightning.planning import widths
from prospar_lightning.planning.rows import SortedRows
from prospar_lightning.planning.weights import Trial

FOLDS = 5
# Folds are judged until this many points, and this many groups, have been.
ENOUGH_POINTS, ENOUGH_GROUPS = 400, 16
# With more points than this, plain leave-one-out hardly flatters a kernel.
FLATTERED_POINTS = 1600
KEY = "exact"


class Table(NamedTuple):
    """Rows, and the distinct points that they merge into."""

    found: SortedRows
    point: Tensor  # each row's
    points: Points
    first: Tensor  # each point's first row
    scaling: Scaling


class Judged(NamedTuple):
    """Rows of the table, and what a model that had not learned them said."""

    rows: Tensor
    moments: Moments
    distance: Tensor  # from the nearest site that it had learned

    @classmethod
    def joined(cls, folds: list["Judged"]) -> "Judged":
        rows, moments, distances = zip(*folds, strict=True)
        return cls(torch.cat(rows), Moments.joined(moments), torch.cat(distances))


def merged(found: SortedRows, most: int, categories: list[int], scaling: Scaling | None = None) -> Table:
    drawn, point = torch.tensor(lots(found.rows.x.numpy(), 1)).unique(return_inverse=True)
    # Lots put the points in an order that does not depend on the rows'.
    found, point, count = found.pick(point < most), point[point < most], min(most, len(drawn))
    if scaling is None:
        scaling = Scaling(found.rows.x.shape[1])
        scaling.fit(found.rows.x, found.rows.y)
        # The kernel looks levels up by their positions.
        categorical = torch.tensor(categories) > 0
        scaling.x_shift[categorical], scaling.x_gain[categorical] = 0, 1
    y, size = scaling.targets(found.rows.y), point.bincount().double()
    first = torch.zeros(count, dtype=torch.long).scatter_reduce(
        0, point, torch.arange(len(y)), "amin", include_self=False
    )
    mean, known = point.bincount(y) / size, point.bincount(found.rows.known / scaling.y_scale**2) / size
    points = Points(
        scaling.inputs(found.rows.x[first]), mean, known, size, point.bincount((y - mean[point]).square())
    )
    return Table(found, point, points, first, scaling)


def judge(
    table: Table, kernel: ExactKernel, held: Tensor, given: Tensor, support: Support | None = None
) -> Judged:
    """Predict each `held` point from the `given` ones and, without a `support`, the other held ones."""
    fold, scaling = table.points.pick(held), table.scaling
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
    place = (held.cumsum(0) - 1)[table.point[rows]]
    raw = Moments(
        mean, torch.maximum(variance - diagonal, JITTER * prior), torch.zeros_like(mean), local.noise
    )
    return Judged(rows, raw.scaled(scaling.y_shift, scaling.y_scale).pick(place), distance[place])


def calibrate(table: Table, judged: dict[str, Judged], groups: int) -> tuple[Near, Far, dict[str, Trial]]:
    rows = {kind: table.found.rows.pick(part.rows) for kind, part in judged.items()}
    near, far = widths.fit_near(judged["near"].moments, rows["near"], reshape=False), Far()
    variance, trials = table.scaling.y_scale**2, {}
    if "far" in judged:
        far = widths.fit_far(
            judged["far"].moments, rows["far"], judged["far"].distance, groups, near, variance
        )
    for kind, (_, raw, distance) in judged.items():
        novelty = Novelty(distance, rows[kind].x[:, :0], torch.zeros_like(distance))
        trials[kind] = Trial(rows[kind], {KEY: calibrated(raw, novelty, near, far, distance[:0], variance)})
    return near, far, trials


def plain_leave_one_out(table: Table, kernel: ExactKernel) -> Judged:
    held = torch.arange(len(table.first)) < FLATTERED_POINTS
    return judge(table, kernel, held, ~held)


def folds_of(table: Table) -> Iterator[tuple[Tensor, Tensor, int]]:
    """Masks of scattered points and of whole groups, and how many groups have been held out so far."""
    order, groups = torch.arange(len(table.first)), 0
    group = torch.zeros_like(order)
    if table.found.group is not None:
        _, group = table.found.group[table.first].unique(return_inverse=True)
    count = int(group.max()) + 1
    for fold in range(min(FOLDS, len(order)) if len(order) > 1 else 0):
        far = (group % FOLDS == fold) & (count > 1)
        near = (order % FOLDS == fold) & ~far
        groups += len(group[far].unique())
        if near.any() and not (near | far).all():
            yield near, far, groups
        if (fold + 1) * len(order) / FOLDS >= ENOUGH_POINTS and (count == 1 or groups >= ENOUGH_GROUPS):
            return
