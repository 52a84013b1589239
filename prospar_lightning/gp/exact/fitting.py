"""Choosing and fitting an exact GP's kernel.

Plain leave-one-out flatters a kernel that was fitted to the same rows, the more so the more flexible
it is. So rows are predicted fold by fold, each with a kernel that was fitted without its fold.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import torch

from prospar_lightning.gp.calibration.held_out import CrossValidation, chance_margin, score
from prospar_lightning.gp.calibration.support import Support
from prospar_lightning.gp.calibration.variances import Calibration, GroupCalibration, RowCalibration
from prospar_lightning.gp.exact import search
from prospar_lightning.gp.exact.cross_validation import (
    FLATTERED_POINTS,
    KEY,
    MergedRows,
    Predicted,
    calibrate,
    folds_of,
    merged,
    plain_leave_one_out,
    predict_fold,
)
from prospar_lightning.gp.exact.kernel import ExactKernel
from prospar_lightning.gp.exact.levels import exact_level_variances, is_coarse_grid
from prospar_lightning.gp.exact.posterior import ExactPosterior
from prospar_lightning.gp.observations import SplitRows

SKETCH_POINTS, SKETCH_SEARCH_POINTS = 2500, 1200
# Without folds to test it, a flexible kernel must gain this much log likelihood for each further parameter.
GAIN_PER_PARAMETER = 0.75
STATIONARY_EVALUATIONS, FLEXIBLE_EVALUATIONS, FINAL_EVALUATIONS = 25, 50, 40


class ExactFit(NamedTuple):
    table: MergedRows
    kernel: ExactKernel
    validation: CrossValidation | None = None
    optimism: float = 1.0  # how many times too small plain leave-one-out makes the variances


def sketch(found: SplitRows, categories: list[int]) -> ExactFit:
    """A quick, stationary fit to some of the rows, without error bars."""
    table = merged(found, SKETCH_POINTS, categories, weighed=True)
    few = table.points.pick(slice(SKETCH_SEARCH_POINTS))
    kernel = search.best_start(few.pick(slice(search.BLOCK_POINTS)), table.points, categories, 0.5)
    return ExactFit(table, search.refined(kernel, few, STATIONARY_EVALUATIONS // 2, 0.5))


def cross_validated(table: MergedRows, support: Support, categories: list[int]) -> ExactFit:
    """A stationary kernel and a flexible one are compared, and the better is fitted to all folds."""
    folds = list(folds_of(table))
    kept = [~(scattered | grouped) for scattered, grouped, _ in folds]
    start = search.best_start(table.to_fit(*kept[:1]), table.points, categories, 0.15)
    if not folds:
        unchanged = Calibration(RowCalibration(), GroupCalibration(), torch.zeros(len(support.levels)))
        return ExactFit(table, start, CrossValidation(unchanged, {}))
    count = 1 if is_coarse_grid(table.found.rows.x, support) else 2
    predicted: list[dict[str, list[Predicted]]] = [defaultdict(list) for _ in range(count)]
    for (scattered, grouped, _), given in zip(folds, kept, strict=True):
        rest = table.to_fit(given)
        stationary = search.refined(
            start, rest, STATIONARY_EVALUATIONS, 0.15 / len(folds), refit_embedding=True
        )
        kernels = [stationary]
        if count > 1:
            flexible = search.non_stationary(stationary)
            kernels.append(search.refined(flexible, rest, FLEXIBLE_EVALUATIONS, 0.35 / len(folds)))
        for kinds, kernel in zip(predicted, kernels, strict=True):
            kinds["rows"].append(predict_fold(table, kernel, scattered, given))
            if grouped.any():
                kinds["groups"].append(predict_fold(table, kernel, grouped, ~grouped, support))
    *_, groups = folds[-1]
    results = [
        calibrate(table, {kind: Predicted.joined(parts) for kind, parts in kinds.items()}, groups)
        for kinds in predicted
    ]
    scores = [score(list(result.held_out.values()), KEY) for result in results]
    # The flexible kernel must win by more than chance.
    margin = chance_margin(results[0].held_out["rows"], results[-1].held_out["rows"], KEY)
    winner = int(scores[-1] * (1 + margin) < scores[0])
    kernel, optimism = search.refined(kernels[winner], table.to_fit(), FINAL_EVALUATIONS, 0.35), 1.0
    if len(table.first) < FLATTERED_POINTS:
        plain = calibrate(table, {"rows": plain_leave_one_out(table, kernel)}, 0)
        optimism = max(1.0, results[winner].calibration.rows.on_residual / plain.calibration.rows.on_residual)
    return ExactFit(
        table, kernel, _with_levels(results[winner], table, kernel, stationary, support), optimism
    )


def following(
    lead: ExactKernel, lead_optimism: float, table: MergedRows, support: Support, flexible: bool
) -> ExactFit:
    """A fit to a further target in a small part of the time, by what the folds showed for the `lead`."""
    points = table.to_fit()
    few = points.pick(slice(search.BLOCK_POINTS // 2))
    start = search.best_start(few, table.points, lead.embedding.categories, 0.2)
    kernel = stationary = search.refined(start, points, STATIONARY_EVALUATIONS // 2, 0.2)
    if flexible and not is_coarse_grid(table.found.rows.x, support):
        other = search.refined(search.non_stationary(stationary), points, FINAL_EVALUATIONS, 0.6)
        blocks = search.neighbourhoods(stationary, points)
        gain = search.negative_log_posterior(stationary, blocks) - search.negative_log_posterior(
            other, blocks
        )
        kernel = other if gain > GAIN_PER_PARAMETER * (_size(other) - _size(stationary)) else stationary
    # Akaike's (1970) final prediction error, if about half the parameters are free to chase the rows.
    expected = 1 + min(2.0, _size(kernel) / len(points.y))
    measured = lead_optimism if kernel.waves == lead.waves else 1.0
    return _without_folds(table, kernel, stationary, math.sqrt(expected * max(expected, measured)), support)


def continued(old: ExactKernel, optimism: float, table: MergedRows, support: Support) -> ExactFit:
    """A warm start, in a small part of the time."""
    kernel = stationary = search.refined(old, table.to_fit(), STATIONARY_EVALUATIONS, 0.6)
    if kernel.waves and len(support.levels):
        stationary = search.best_start(table.to_fit(), table.points, old.embedding.categories, 0.4)
    return _without_folds(table, kernel, stationary, optimism, support)


def _size(kernel: ExactKernel) -> int:
    return sum(parameter.numel() for parameter in kernel.parameters())


def _without_folds(
    table: MergedRows, kernel: ExactKernel, stationary: ExactKernel, optimism: float, support: Support
) -> ExactFit:
    """Calibrated by plain leave-one-out, whose variances are known to be `optimism` times too small."""
    predicted, folds = {"rows": plain_leave_one_out(table, kernel)}, list(folds_of(table))
    if parts := [predict_fold(table, kernel, held, ~held, support) for _, held, _ in folds if held.any()]:
        predicted["groups"] = Predicted.joined(parts)
    for kind, (places, raw, distance) in predicted.items():
        rows = table.found.rows.pick(places)
        # Known noise cannot be flattered.
        enlarged = (1 + (optimism - 1) * raw.variance / (raw.variance + rows.known)).sqrt()
        predicted[kind] = Predicted(
            places, raw._replace(mean=rows.y + enlarged * (raw.mean - rows.y)), distance
        )
    found = calibrate(table, predicted, max((groups for _, _, groups in folds), default=0))
    return ExactFit(table, kernel, _with_levels(found, table, kernel, stationary, support), optimism)


def _with_levels(
    found: CrossValidation, table: MergedRows, kernel: ExactKernel, stationary: ExactKernel, support: Support
) -> CrossValidation:
    if not len(support.levels):
        return found
    own = ExactPosterior.given(kernel, table.scaling, table.points)
    plainer = ExactPosterior.given(stationary, table.scaling, table.points) if kernel.waves else None
    variances = exact_level_variances(own, plainer, table.found.rows.x, support)
    return found._replace(calibration=found.calibration._replace(level_variance=variances))
