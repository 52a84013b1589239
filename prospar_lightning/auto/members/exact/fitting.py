"""An exact GP's kernel, and its error bars from leaving rows out."""

import math
from typing import NamedTuple

import torch

from prospar_lightning.auto.calibration.fitting import unseen_variances
from prospar_lightning.auto.calibration.held_out import CrossValidation, score
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.calibration.variances import Calibration, GroupCalibration, RowCalibration
from prospar_lightning.auto.members.exact.cross_validation import (
    KEY,
    MergedRows,
    Predicted,
    calibrate,
    group_folds,
    leave_one_out,
    merged,
    predict_fold,
)
from prospar_lightning.auto.members.exact.levels import exact_level_variances, is_coarse_grid
from prospar_lightning.auto.members.exact.posterior import ExactPosterior
from prospar_lightning.gp.exact import search
from prospar_lightning.gp.exact.kernel import ExactKernel
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.optim.budget import clock

SKETCH_POINTS, SKETCH_SEARCH_POINTS = 2500, 1200
# Leaving a row out flatters a kernel that was fitted to it. With p effective parameters and n points, squared
# errors at new rows are about exp(c p / n) times larger. For noise, c is that of Akaike's (1970) final
# prediction error. For the surface it was measured on noise-free functions, where few rows decide the fit.
NOISE_OPTIMISM, SURFACE_OPTIMISM = 2.0, 6.0
GROUPS_TIME_SHARE = 0.4


class ExactFit(NamedTuple):
    table: MergedRows
    kernel: ExactKernel
    validation: CrossValidation | None = None


def sketch(found: SplitRows, categories: list[int]) -> ExactFit:
    """A quick, stationary fit to some of the rows, without error bars."""
    table = merged(found, SKETCH_POINTS, categories, weighed=True)
    fits = search.materns(table.points.pick(slice(SKETCH_SEARCH_POINTS)), table.points.x, categories, 1.0)
    return ExactFit(table, search.best(fits).kernel)


def candidates(table: MergedRows, support: Support, categories: list[int]) -> list[search.Fitted]:
    with clock().part(1.0 if table.found.group is None else 1 - GROUPS_TIME_SHARE):
        if is_coarse_grid(table.found.rows.x, support):
            return search.materns(table.to_fit(), table.points.x, categories, 1.0)
        return search.candidates(table.to_fit(), table.points.x, categories)


def _by_rows(table: MergedRows, fit: search.Fitted) -> Predicted:
    """With the errors enlarged to what they would be if the kernel had not seen the row."""
    places, raw, distance = leave_one_out(table, fit.kernel)
    rows = table.found.rows.pick(places)
    share = max(0, fit.degrees - 1) / len(table.to_fit().y)  # the overall scale moves no prediction
    honest = (
        math.exp(SURFACE_OPTIMISM * share) * raw.latent_variance
        + math.exp(NOISE_OPTIMISM * share) * raw.noise
    )
    factor = (honest + rows.known) / (raw.variance + rows.known)
    # No error grows much beyond the target's own spread.
    unexplained = (raw.variance.mean() / table.scaling.y_scale**2).clamp(max=1)
    enlarged = (factor / (1 + (factor - 1) * unexplained)).sqrt()
    return Predicted(places, raw._replace(mean=rows.y + enlarged * (raw.mean - rows.y)), distance)


def _validated(
    table: MergedRows, fit: search.Fitted, start: ExactKernel, support: Support
) -> CrossValidation:
    """A kernel can learn a few groups by heart, so each fold of them gets its own, from the `start`."""
    folds, predicted, parts = list(group_folds(table, support)), {"rows": _by_rows(table, fit)}, []
    for held, _ in folds:
        blocks = search.neighbourhoods(fit.kernel, table.points.pick(~held))
        kernel = search.fit_hyperparameters(
            start, blocks, GROUPS_TIME_SHARE / 2 / len(folds), fit.isotropic
        ).kernel
        parts.append(predict_fold(table, kernel, held, support))
    if parts:
        predicted["groups"] = Predicted.joined(parts)
    return _with_hidden_noise(
        calibrate(table, predicted, folds[-1][1] if folds else 0), table, fit, predicted["rows"]
    )


def _with_hidden_noise(
    found: CrossValidation, table: MergedRows, fit: search.Fitted, left_out: Predicted
) -> CrossValidation:
    """No left-out row tests a question that repeats a row. It gets the noise that cannot be ruled out."""
    raw = left_out.moments
    hidden = min(
        fit.noise_standard_error * float(table.scaling.y_scale) ** 2, float(raw.variance.quantile(0.05))
    )
    among_rows = found.calibration.rows._replace(
        floor=max(0.0, hidden - float(raw.noise.median() + table.found.rows.known.median()))
    )
    return found._replace(calibration=found.calibration._replace(rows=among_rows))


def calibrated(table: MergedRows, fits: list[search.Fitted], support: Support) -> ExactFit:
    """With the kernel that has the most evidence, unless a Matérn does better at new groups."""
    best, matern = search.best(fits), search.best(fit for fit in fits if fit.kernel.kernels == ["matern52"])
    if len(table.first) < 2:
        unchanged = Calibration(RowCalibration(), GroupCalibration(), torch.zeros(support.kinds_of_gap))
        return ExactFit(table, best.kernel, CrossValidation(unchanged, {}))
    kernel = best.kernel
    found = _validated(
        table,
        best,
        search.smoother(matern.kernel, kernel.kernels, kernel.waves) if kernel.waves else kernel,
        support,
    )
    if "groups" in found.held_out and best is not matern:
        other = _validated(table, matern, matern.kernel, support)
        if score(list(other.held_out.values()), KEY) < score(list(found.held_out.values()), KEY):
            kernel, found = matern.kernel, other
    if not support.kinds_of_gap:
        return ExactFit(table, kernel, found)
    own, x = ExactPosterior.given(kernel, table.scaling, table.points), table.found.rows.x
    plainer = ExactPosterior.given(matern.kernel, table.scaling, table.points) if kernel.waves else None
    unseen = unseen_variances(own.moments, x, support, table.scaling.y_scale**2)
    gaps = torch.cat([exact_level_variances(own, plainer, x, support), unseen])
    return ExactFit(
        table, kernel, found._replace(calibration=found.calibration._replace(level_variance=gaps))
    )


def refitted(table: MergedRows, kernel: ExactKernel, earlier: CrossValidation) -> ExactFit:
    """To more rows. What groups and levels showed carries over."""
    fit = search.fit_hyperparameters(kernel, search.neighbourhoods(kernel, table.points), 1.0)
    left_out = _by_rows(table, fit)
    calibration, held_out = _with_hidden_noise(calibrate(table, {"rows": left_out}, 0), table, fit, left_out)
    return ExactFit(
        table,
        fit.kernel,
        CrossValidation(earlier.calibration._replace(rows=calibration.rows), earlier.held_out | held_out),
    )
