"""Fitting an exact GP to the rows at hand, and judging it by leave-one-out.

Plain leave-one-out flatters a kernel that was fitted to the same rows, the more so the more flexible
it is. So rows are judged fold by fold, each with a kernel that was fitted without its fold.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.data.holdout import lots
from prospar_lightning.gp.calibration import Far, Near, calibrated
from prospar_lightning.gp.exact import ExactGP, ExactPosterior, safe_cholesky
from prospar_lightning.gp.exact_kernel import JITTER, ExactKernel, Points
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.support import Novelty, Support, nearest
from prospar_lightning.planning import exact_search, widths
from prospar_lightning.planning.rows import SortedRows
from prospar_lightning.planning.weights import Trial, chance_margin, score

# A larger table gives this many of its rows. Factorising them takes a second, and 130 MB.
MAX_POINTS = 4096
SKETCH_POINTS, SKETCH_SEARCH_POINTS = 2500, 1200
FOLDS = 5
COARSE_LEVELS = 8
# Folds are judged until this many points, and this many groups, have been.
ENOUGH_POINTS, ENOUGH_GROUPS = 400, 16
STATIONARY_EVALUATIONS, LOOSE_EVALUATIONS, FINAL_EVALUATIONS = 25, 50, 40
# With more points than this, plain leave-one-out hardly flatters a kernel.
FLATTERED_POINTS = 1600
KEY = "exact"


class ExactFit(NamedTuple):
    member: ExactGP
    near: Near
    far: Far
    level_variance: Tensor
    trials: dict[str, Trial]  # its honest, calibrated predictions, by kind: near, far


class _Table(NamedTuple):
    """Rows, and the distinct points that they merge into."""

    found: SortedRows
    point: Tensor  # each row's
    points: Points
    first: Tensor  # each point's first row
    scaling: Scaling


class _Judged(NamedTuple):
    """Rows of the table, and what a model that had not learned them said."""

    rows: Tensor
    moments: Moments
    distance: Tensor  # from the nearest site that it had learned

    @classmethod
    def joined(cls, folds: list["_Judged"]) -> "_Judged":
        rows, moments, distances = zip(*folds, strict=True)
        return cls(torch.cat(rows), Moments.joined(moments), torch.cat(distances))


def _table(found: SortedRows, most: int, scaling: Scaling | None = None) -> _Table:
    drawn, point = torch.tensor(lots(found.rows.x.numpy(), 1)).unique(return_inverse=True)
    # Lots put the points in an order that does not depend on the rows'.
    found, point, count = found.pick(point < most), point[point < most], min(most, len(drawn))
    if scaling is None:
        scaling = Scaling(found.rows.x.shape[1])
        scaling.fit(found.rows.x, found.rows.y)
    y, size = scaling.targets(found.rows.y), point.bincount().double()
    first = torch.zeros(count, dtype=torch.long).scatter_reduce(
        0, point, torch.arange(len(y)), "amin", include_self=False
    )
    mean, known = point.bincount(y) / size, point.bincount(found.rows.known / scaling.y_scale**2) / size
    points = Points(
        scaling.inputs(found.rows.x[first]), mean, known, size, point.bincount((y - mean[point]).square())
    )
    return _Table(found, point, points, first, scaling)


def _member(table: _Table, kernel: ExactKernel) -> ExactGP:
    points = table.points
    member = ExactGP(points.x.shape[1], len(points.y), kernel.kernels, kernel.waves)
    member.scaling, member.kernel = table.scaling, kernel
    for name in ("x", "y", "known", "repeats"):
        getattr(member, name).copy_(getattr(points, name))
    member.tier.copy_(table.found.tier[table.first])
    return member


def sketch(found: SortedRows) -> ExactGP:
    """A quick, stationary fit to some of the rows, which shows whether a full one is worth its time."""
    table = _table(found, SKETCH_POINTS)
    few = table.points.pick(slice(SKETCH_SEARCH_POINTS))
    kernel = exact_search.best_start(few.pick(slice(exact_search.BLOCK_POINTS)), table.points)
    return _member(table, exact_search.refined(kernel, few, STATIONARY_EVALUATIONS // 2))


def _judge(
    table: _Table, kernel: ExactKernel, held: Tensor, given: Tensor, support: Support | None = None
) -> _Judged:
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
    return _Judged(rows, raw.scaled(scaling.y_shift, scaling.y_scale).pick(place), distance[place])


def _calibrate(table: _Table, judged: dict[str, _Judged], groups: int) -> tuple[Near, Far, dict[str, Trial]]:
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


def _plain_leave_one_out(table: _Table, kernel: ExactKernel) -> _Judged:
    held = torch.arange(len(table.first)) < FLATTERED_POINTS
    return _judge(table, kernel, held, ~held)


def _folds(table: _Table) -> Iterator[tuple[Tensor, Tensor, int]]:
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


def _is_coarse_grid(found: SortedRows, support: Support) -> bool:
    """Whether the table already holds most combinations of a few levels, so that questions lie between them.

    No row can judge a flexible kernel there, and it does far worse than it does on the grid.
    """
    levels = [len(column.unique()) for column in found.rows.x.T]
    fewest = min((len(row.unique()) for row in support.levels), default=math.inf)
    return fewest <= COARSE_LEVELS and math.prod(levels) <= 2 * found.rows.rows


def _between_levels(table: _Table, kernel: ExactKernel, stationary: ExactKernel, support: Support) -> Tensor:
    if not len(support.levels):
        return torch.zeros(0)
    own = ExactPosterior.given(kernel, table.scaling, table.points)
    plainer = ExactPosterior.given(stationary, table.scaling, table.points) if kernel.waves else None
    return widths.exact_level_variances(own, plainer, table.found.rows.x, support)


def fit_exact(found: SortedRows, support: Support) -> ExactFit:
    """A stationary kernel and a flexible one are both judged, and the better is fitted to every row."""
    table = _table(found, MAX_POINTS)
    points, folds = table.points, list(_folds(table))
    start = exact_search.best_start(points.pick(~(folds[0][0] | folds[0][1])) if folds else points, points)
    if not folds:
        return ExactFit(_member(table, start), Near(), Far(), torch.zeros(len(support.levels)), {})
    judged: list[dict[str, list[_Judged]]] = [
        defaultdict(list) for _ in range(1 if _is_coarse_grid(found, support) else 2)
    ]
    for near_points, far_points, _ in folds:
        kept = ~(near_points | far_points)
        rest = points.pick(kept)
        stationary = exact_search.refined(start, rest, STATIONARY_EVALUATIONS)
        kernels = [stationary]
        if len(judged) > 1:
            kernels.append(exact_search.refined(exact_search.loosened(stationary), rest, LOOSE_EVALUATIONS))
        for kinds, kernel in zip(judged, kernels, strict=True):
            kinds["near"].append(_judge(table, kernel, near_points, kept))
            if far_points.any():
                kinds["far"].append(_judge(table, kernel, far_points, ~far_points, support))
    *_, groups = folds[-1]
    results = [
        _calibrate(table, {kind: _Judged.joined(parts) for kind, parts in kinds.items()}, groups)
        for kinds in judged
    ]
    scores = [score(list(trials.values()), KEY) for _, _, trials in results]
    # The flexible kernel must win by more than chance.
    near_trials = [trials["near"] for _, _, trials in results]
    margin = chance_margin(near_trials[0], near_trials[-1], KEY)
    winner = int(scores[-1] * (1 + margin) < scores[0])
    near, far, trials = results[winner]
    member = _member(table, exact_search.refined(kernels[winner], points, FINAL_EVALUATIONS))
    if len(table.first) < FLATTERED_POINTS:
        plain, _, _ = _calibrate(table, {"near": _plain_leave_one_out(table, member.kernel)}, 0)
        member.optimism.fill_(max(1.0, near.on_residual / plain.on_residual))
    return ExactFit(member, near, far, _between_levels(table, member.kernel, stationary, support), trials)


def refit_exact(old: ExactGP, far: Far, found: SortedRows, support: Support) -> ExactFit:
    """Continue from an earlier fit, in a small part of the time: from its kernel, and without folds."""
    table = _table(found, MAX_POINTS, old.scaling)
    member = _member(table, exact_search.refined(old.kernel, table.points, STATIONARY_EVALUATIONS))
    member.optimism.copy_(old.optimism)
    member.judged_points.copy_(old.judged_points)
    rows, raw, distance = _plain_leave_one_out(table, member.kernel)
    # The errors are enlarged by as much as leave-one-out flattered the first fit.
    y = table.found.rows.y[rows]
    raw = raw._replace(mean=y + old.optimism.sqrt() * (raw.mean - y))
    near, _, trials = _calibrate(table, {"near": _Judged(rows, raw, distance)}, 0)
    plain = member.kernel
    if plain.waves and len(support.levels):
        plain = exact_search.best_start(table.points, table.points)
    return ExactFit(member, near, far, _between_levels(table, member.kernel, plain, support), trials)
