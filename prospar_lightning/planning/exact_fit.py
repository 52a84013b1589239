"""Fitting an exact GP to the rows at hand, and judging it by leave-one-out.

Plain leave-one-out flatters a kernel that was fitted to the same rows, the more so the more flexible
it is. So rows are judged fold by fold, each with a kernel that was fitted without its fold.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.calibration import Far, Near
from prospar_lightning.gp.exact import ExactGP, ExactPosterior
from prospar_lightning.gp.exact_kernel import ExactKernel
from prospar_lightning.gp.support import Support
from prospar_lightning.planning import exact_search, widths
from prospar_lightning.planning.leaving_out import (
    FLATTERED_POINTS,
    KEY,
    Judged,
    Table,
    calibrate,
    folds_of,
    judge,
    merged,
    plain_leave_one_out,
)
from prospar_lightning.planning.rows import SortedRows
from prospar_lightning.planning.weights import Trial, chance_margin, score

# A larger table gives this many of its rows. Factorising them takes a second, and 130 MB.
MAX_POINTS = 4096
SKETCH_POINTS, SKETCH_SEARCH_POINTS = 2500, 1200
COARSE_LEVELS = 8
# Without folds to judge it, a flexible kernel must gain this much log likelihood for each further parameter.
GAIN_PER_PARAMETER = 0.75
STATIONARY_EVALUATIONS, LOOSE_EVALUATIONS, FINAL_EVALUATIONS = 25, 50, 40


class ExactFit(NamedTuple):
    member: ExactGP
    near: Near
    far: Far
    level_variance: Tensor
    trials: dict[str, Trial]  # its honest, calibrated predictions, by kind: near, far


def _member(table: Table, kernel: ExactKernel) -> ExactGP:
    points = table.points
    member = ExactGP(kernel.embedding.categories, len(points.y), kernel.kernels, kernel.waves)
    member.scaling, member.kernel = table.scaling, kernel
    for name in ("x", "y", "known", "repeats"):
        getattr(member, name).copy_(getattr(points, name))
    member.tier.copy_(table.found.tier[table.first])
    return member


def sketch(found: SortedRows, categories: list[int]) -> ExactGP:
    """A quick, stationary fit to some of the rows, which shows whether a full one is worth its time."""
    table = merged(found, SKETCH_POINTS, categories)
    few = table.points.pick(slice(SKETCH_SEARCH_POINTS))
    kernel = exact_search.best_start(
        few.pick(slice(exact_search.BLOCK_POINTS)), table.points, categories, 0.5
    )
    return _member(table, exact_search.refined(kernel, few, STATIONARY_EVALUATIONS // 2, 0.5))


def _is_coarse_grid(found: SortedRows, support: Support) -> bool:
    """Whether the table already holds most combinations of a few levels, so that questions lie between them.

    No row can judge a flexible kernel there, and it does far worse than it does on the grid.
    """
    levels = [len(column.unique()) for column in found.rows.x.T]
    fewest = min((len(row.unique()) for row in support.levels), default=math.inf)
    return fewest <= COARSE_LEVELS and math.prod(levels) <= 2 * found.rows.rows


def _between_levels(table: Table, kernel: ExactKernel, stationary: ExactKernel, support: Support) -> Tensor:
    if not len(support.levels):
        return torch.zeros(0)
    own = ExactPosterior.given(kernel, table.scaling, table.points)
    plainer = ExactPosterior.given(stationary, table.scaling, table.points) if kernel.waves else None
    return widths.exact_level_variances(own, plainer, table.found.rows.x, support)


def fit_exact(found: SortedRows, support: Support, categories: list[int]) -> ExactFit:
    """A stationary kernel and a flexible one are both judged, and the better is fitted to every row."""
    table = merged(found, MAX_POINTS, categories)
    points, folds = table.points, list(folds_of(table))
    first = [points.pick(~(near | far)) for near, far, _ in folds[:1]] or [points]
    start = exact_search.best_start(first[0], points, categories, 0.15)
    if not folds:
        return ExactFit(_member(table, start), Near(), Far(), torch.zeros(len(support.levels)), {})
    judged: list[dict[str, list[Judged]]] = [
        defaultdict(list) for _ in range(1 if _is_coarse_grid(found, support) else 2)
    ]
    for near_points, far_points, _ in folds:
        kept = ~(near_points | far_points)
        rest = points.pick(kept)
        stationary = exact_search.refined(
            start, rest, STATIONARY_EVALUATIONS, 0.15 / len(folds), forget_levels=True
        )
        kernels = [stationary]
        if len(judged) > 1:
            kernels.append(
                exact_search.refined(
                    exact_search.loosened(stationary), rest, LOOSE_EVALUATIONS, 0.35 / len(folds)
                )
            )
        for kinds, kernel in zip(judged, kernels, strict=True):
            kinds["near"].append(judge(table, kernel, near_points, kept))
            if far_points.any():
                kinds["far"].append(judge(table, kernel, far_points, ~far_points, support))
    *_, groups = folds[-1]
    results = [
        calibrate(table, {kind: Judged.joined(parts) for kind, parts in kinds.items()}, groups)
        for kinds in judged
    ]
    scores = [score(list(trials.values()), KEY) for _, _, trials in results]
    # The flexible kernel must win by more than chance.
    near_trials = [trials["near"] for _, _, trials in results]
    margin = chance_margin(near_trials[0], near_trials[-1], KEY)
    winner = int(scores[-1] * (1 + margin) < scores[0])
    near, far, trials = results[winner]
    member = _member(table, exact_search.refined(kernels[winner], points, FINAL_EVALUATIONS, 0.35))
    if len(table.first) < FLATTERED_POINTS:
        plain, _, _ = calibrate(table, {"near": plain_leave_one_out(table, member.kernel)}, 0)
        member.optimism.fill_(max(1.0, near.on_residual / plain.on_residual))
    return ExactFit(member, near, far, _between_levels(table, member.kernel, stationary, support), trials)


def _without_folds(
    table: Table, kernel: ExactKernel, stationary: ExactKernel, optimism: float, support: Support
) -> ExactFit:
    """Judged by plain leave-one-out, whose variances are known to be `optimism` times too small."""
    member = _member(table, kernel)
    member.optimism.fill_(optimism)
    judged, folds = {"near": plain_leave_one_out(table, kernel)}, list(folds_of(table))
    if far_parts := [judge(table, kernel, far, ~far, support) for _, far, _ in folds if far.any()]:
        judged["far"] = Judged.joined(far_parts)
    for kind, (rows, raw, distance) in judged.items():
        _, y, known = table.found.rows.pick(rows)
        # Known noise cannot be flattered.
        enlarged = (1 + (optimism - 1) * raw.variance / (raw.variance + known)).sqrt()
        judged[kind] = Judged(rows, raw._replace(mean=y + enlarged * (raw.mean - y)), distance)
    near, far, trials = calibrate(table, judged, max((groups for _, _, groups in folds), default=0))
    return ExactFit(member, near, far, _between_levels(table, kernel, stationary, support), trials)


def follow(lead: ExactGP, found: SortedRows, support: Support, flexible: bool) -> ExactFit:
    """A fit to a further target in a small part of the time, by what the folds showed for the `lead`."""
    categories = lead.kernel.embedding.categories
    table = merged(found, MAX_POINTS, categories)
    points = table.points
    start = exact_search.best_start(
        points.pick(slice(exact_search.BLOCK_POINTS // 2)), points, categories, 0.2
    )
    kernel = stationary = exact_search.refined(start, points, STATIONARY_EVALUATIONS // 2, 0.2)
    if flexible and not _is_coarse_grid(found, support):
        loose = exact_search.refined(exact_search.loosened(stationary), points, FINAL_EVALUATIONS, 0.6)
        blocks = exact_search.neighbourhoods(stationary, points)
        gain = exact_search.surprise(stationary, blocks) - exact_search.surprise(loose, blocks)
        kernel = loose if gain > GAIN_PER_PARAMETER * (_size(loose) - _size(stationary)) else stationary
    # Akaike's final prediction error, if about half the parameters are free to chase the rows.
    expected = 1 + min(2.0, _size(kernel) / len(points.y))
    measured = float(lead.optimism) if kernel.waves == lead.kernel.waves else 1.0
    return _without_folds(table, kernel, stationary, math.sqrt(expected * max(expected, measured)), support)


def _size(kernel: ExactKernel) -> int:
    return sum(parameter.numel() for parameter in kernel.parameters())


def refit_exact(old: ExactGP, found: SortedRows, support: Support) -> ExactFit:
    """Continue from an earlier fit, in a small part of the time."""
    categories = old.kernel.embedding.categories
    table = merged(found, MAX_POINTS, categories, old.scaling)
    kernel = stationary = exact_search.refined(old.kernel, table.points, STATIONARY_EVALUATIONS, 0.6)
    if kernel.waves and len(support.levels):
        stationary = exact_search.best_start(table.points, table.points, categories, 0.4)
    fit = _without_folds(table, kernel, stationary, float(old.optimism), support)
    fit.member.judged_points.copy_(old.judged_points)
    return fit
