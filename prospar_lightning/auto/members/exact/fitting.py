"""Fits an exact GP's kernel to a table, and measures its errors by cross-validation.

`member.py`, `shared.py` and `cokriging.py` call `candidates` for some fitted kernels, and then
`cross_validated` to choose one. The errors that it measures are later used to calibrate the error bars.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.fitting import calibrated_error
from prospar_lightning.auto.calibration.gaps import unseen_variances
from prospar_lightning.auto.calibration.held_out import OutOfSample, Predicted
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.exact.cross_validation import (
    MergedRows,
    group_folds,
    leave_one_out,
    merged,
    predict_fold,
)
from prospar_lightning.auto.members.exact.levels import exact_level_variances, is_coarse_grid
from prospar_lightning.auto.members.exact.posterior import ExactPosterior
from prospar_lightning.gp.exact import search
from prospar_lightning.gp.exact.hyperparameters import (
    Fitted,
    best,
    fit_hyperparameters,
    neighbourhoods,
)
from prospar_lightning.gp.exact.kernel import ExactKernel
from prospar_lightning.gp.exact.materns import PILOT_TOLERANCE, materns
from prospar_lightning.gp.exact.terms import TermShape
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.optim.budget import UNLIMITED, Budget

# Leaving a row out flatters a kernel that was fitted to it. With p effective parameters and n points, squared
# errors at new rows are about exp(c p / n) times larger. This is c for the part of the error that is noise,
# as in Akaike's (1970) final prediction error.
NOISE_OPTIMISM = 2.0
# This is c for the error of f. It was measured on noise-free functions, where few rows decide the fit.
SURFACE_OPTIMISM = 6.0
# If the rows have groups, this share of the time budget is left for cross-validation by groups.
GROUPS_TIME_SHARE = 0.4


class ExactFit(NamedTuple):
    """A fitted kernel, with its training points and its cross-validation errors. See `ExactGP.of`."""

    table: MergedRows
    kernel: ExactKernel
    validation: OutOfSample = OutOfSample()
    gap_variances: Tensor | None = None  # See `Member.gap_variances`.


def sketch(
    found: SplitRows,
    categories: list[int],
    points: int,
    earlier: tuple[ExactKernel, Scaling] | None,
    budget: Budget,
    device: str = "cpu",
) -> ExactFit:
    """Quickly fit a Matérn kernel to at most `points` of the rows `found`, without cross-validation.

    Model selection uses this fit to judge an exact GP on a large table. If `earlier` has the kernel and the
    scaling from a previous call, they are reused, and only the training points change.
    """
    if earlier:
        kernel, scaling = earlier
        return ExactFit(merged(found, points, categories, True, scaling), kernel)
    table = merged(found, points, categories, is_compared=True, device=device)
    fits = materns(table.points, table.points.x, categories, budget, PILOT_TOLERANCE)
    return ExactFit(table, best(fits).kernel)


def candidates(
    table: MergedRows, support: Support, categories: list[int], budget: Budget = UNLIMITED
) -> list[Fitted]:
    """Fit kernels of several structures to the table, and return them for `cross_validated` to choose from.

    If the inputs form a grid with few values along some input, only Matérn kernels are tried. If the rows
    have groups, a part of the time `budget` is left for cross-validation by groups.
    """
    budget = budget.share(1.0 if table.found.group is None else 1 - GROUPS_TIME_SHARE)
    fit = materns if is_coarse_grid(table.found.rows.x, support) else search.candidates
    return fit(table.to_fit(), table.points.x, categories, budget)


def _corrected_leave_one_out(table: MergedRows, fit: Fitted) -> Predicted:
    """Return leave-one-out predictions, with errors as large as if the kernel had not been fitted to the row.

    Leave-one-out is optimistic, because the hyperparameters have seen every row. So each predicted mean is
    moved away from its row's target, by a factor that grows with the effective number of parameters per
    point. The comment on `NOISE_OPTIMISM` gives the formula.
    """
    rows, raw, distance = leave_one_out(table, fit.kernel)
    # This is p / n. One parameter is not counted, because the kernel's overall scale moves no prediction.
    share = max(0, fit.degrees - 1) / len(table.to_fit().y)
    corrected_variance = (
        math.exp(SURFACE_OPTIMISM * share) * raw.latent_variance
        + math.exp(NOISE_OPTIMISM * share) * raw.noise
    )
    factor = (corrected_variance + rows.known) / (raw.variance + rows.known)
    # No error grows much beyond the target's own spread.
    unexplained = (raw.variance.mean() / table.scaling.y_scale**2).clamp(max=1)
    enlarged = (factor / (1 + (factor - 1) * unexplained)).sqrt()
    return Predicted(rows, raw._replace(mean=rows.y + enlarged * (raw.mean - rows.y)), distance)


def _validated(table: MergedRows, fit: Fitted, support: Support, budget: Budget) -> OutOfSample:
    """Cross-validate a kernel: predict each row, and each fold of groups, from the others.

    A kernel can overfit a few groups, so it is fitted again for each fold, without that fold. If the kernel
    is non-stationary, that fit starts from a stationary one.
    """
    by_rows = _corrected_leave_one_out(table, fit)
    found = OutOfSample(by_rows, least_noise=_hidden_noise(table, fit, by_rows))
    folds = list(group_folds(table, support))
    if not folds:
        return found
    start = fit.start if fit.kernel.cosines else fit.kernel
    parts = []
    for held, _ in folds:
        blocks = neighbourhoods(fit.kernel, table.points.pick(~held))
        share = budget.share(GROUPS_TIME_SHARE / 2 / len(folds))
        kernel = fit_hyperparameters(start, blocks, share).kernel
        parts.append(predict_fold(table, kernel, held, support))
    _, groups = folds[-1]
    return found._replace(groups=Predicted.joined(parts), group_count=groups)


def _hidden_noise(table: MergedRows, fit: Fitted, left_out: Predicted) -> float:
    """Return the noise variance that the rows cannot tell from fine detail, in the target's units.

    It is the standard error of the fitted noise variance, but at most the 5% quantile of the leave-one-out
    variances in `left_out`. No left-out row tests a prediction at the very inputs of a training row, so a
    prediction there gets at least this much noise.
    """
    undecided = fit.noise_standard_error * float(table.scaling.y_scale) ** 2
    return min(undecided, float(left_out.moments.variance.quantile(0.05)))


def _plain_matern(fits: list[Fitted], grouped: bool) -> Fitted:
    """Return the fit with the most evidence among those whose kernel is a single stationary Matérn 5/2.

    Its kernel must have random offsets for groups of rows exactly if `grouped`. If there is no such fit, the
    best of all `fits` is returned.
    """
    plain = [fit for fit in fits if fit.kernel.shapes == [TermShape("matern52")] and not fit.kernel.cosines]
    return best([fit for fit in plain if fit.kernel.grouped == grouped] or fits)


def cross_validated(
    table: MergedRows, fits: list[Fitted], support: Support, budget: Budget = UNLIMITED
) -> ExactFit:
    """Choose one of the fitted kernels, and return it with its cross-validation errors.

    The choice is the fit with the most evidence, unless a stationary Matérn does better in cross-validation.
    That is tested if the kernel is non-stationary or groups of rows were left out, because the evidence can
    mislead about such a kernel, and says nothing of new groups. On the benchmark set pendulum, the Matérn's
    CRPS is 0.89 of that of the kernel with the most evidence.
    """
    likeliest = best(fits)
    matern = _plain_matern(fits, likeliest.kernel.grouped)
    if len(table.first) < 2:
        return ExactFit(table, likeliest.kernel)
    kernel = likeliest.kernel
    variance = table.scaling.y_scale**2
    found = _validated(table, likeliest, support, budget)
    if (kernel.cosines or found.groups) and likeliest is not matern:
        other = _validated(table, matern, support, budget)
        if calibrated_error(other, variance) < calibrated_error(found, variance):
            kernel = matern.kernel
            found = other
    if not support.num_gap_columns:
        return ExactFit(table, kernel, found)
    x = table.found.rows.x
    own = ExactPosterior.given(kernel, table.scaling, table.points)
    plainer = ExactPosterior.given(matern.kernel, table.scaling, table.points) if kernel.cosines else None
    gaps = [
        exact_level_variances(own, plainer, x, support),
        unseen_variances(own.moments, x, support, variance),
    ]
    return ExactFit(table, kernel, found, torch.cat(gaps))


def refitted(table: MergedRows, kernel: ExactKernel, earlier: OutOfSample, budget: Budget) -> ExactFit:
    """Continue to fit a kernel's hyperparameters, on a table that has more rows.

    Leave-one-out is repeated. The predictions for left-out groups are taken over from the `earlier`
    cross-validation.
    """
    fit = fit_hyperparameters(kernel, neighbourhoods(kernel, table.points), budget)
    by_rows = _corrected_leave_one_out(table, fit)
    found = earlier._replace(rows=by_rows, least_noise=_hidden_noise(table, fit, by_rows))
    return ExactFit(table, fit.kernel, found)
