"""Fits the parameters of a model's error bars to its predictions at rows that it has not learned.

`Calibrator` calls these functions, and `variances.py` defines the parameters. The aim is that 95% intervals
hold 95% of such rows.
"""

import itertools
import math

import torch
from scipy.special import stdtrit
from torch import Tensor

from prospar_lightning.auto.calibration.held_out import HeldOut, OutOfSample, score
from prospar_lightning.auto.calibration.support import Novelty
from prospar_lightning.auto.calibration.variances import (
    Calibration,
    GroupCalibration,
    RowCalibration,
    site_growth,
)
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import CURVE_KNOTS, CURVE_LEVELS, normal_crps, normal_quantile

# The coverage of the intervals to which error bars are fitted.
LEVEL = 0.95
# With fewer rows than this, only the overall width of the error bars is fitted, and not the errors' shape.
ROWS_TO_RESHAPE = 200
# With fewer groups than this, only the size of the variance at new sites is fitted, and not how it grows.
GROUPS_TO_RESHAPE = 10
# The errors of a forecast are correlated, so its held-out rows count as only this many groups.
FORECAST_GROUPS = 20
# The smallest factor by which a variance is multiplied.
MIN_FACTOR = 0.02
# Where known noise dominates, it takes this many informative rows to move a factor halfway from 1 to its
# estimate.
ROWS_TO_HALF_TRUST = 20
# It takes held-out rows at this many distinct points to halve a model's own variances.
POINTS_TO_OVERRULE = 150
# A noise variance that was learned from replicates is scaled by at most this, which allows for heavy tails.
MOST_ON_MEASURED_NOISE = 2.0
# By chance alone, normal errors exceed this value of the misfit in `fit_curve` once in twenty times.
CHANCE_MISFIT = 0.5

# The calibration that changes nothing.
_UNFITTED = Calibration(RowCalibration(), GroupCalibration(), torch.zeros(0, dtype=torch.float64))


def _conformal_quantile(needed: Tensor) -> float:
    """Return the split-conformal quantile (Vovk et al. 2005) of the values `needed` (n,), one for each row.

    A new row's value exceeds that quantile at most 1 − `LEVEL` of the time.
    """
    rank = min(len(needed), math.ceil((len(needed) + 1) * LEVEL))
    return float(needed.kthvalue(rank).values)


def student_factor(degrees: float) -> float:
    """Return the factor that widens a 95% interval whose scale is estimated with few `degrees` of freedom.

    The factor is the quantile of Student's t over that of the normal distribution. Fewer than three degrees
    of freedom count as three.
    """
    return float(stdtrit(max(degrees, 3), (1 + LEVEL) / 2)) / normal_quantile(LEVEL)


def variance_factor(errors: Tensor, variance: Tensor, known: Tensor, points: int | None = None) -> float:
    """Return the factor on `variance` with which 95% intervals hold 95% of the `errors`.

    Args:
        errors: The errors of the predicted means, (n,).
        variance: The predicted variances, (n,).
        known: The rows' known noise variances, (n,). They add to `variance`, and are not scaled.
        points: The number of distinct inputs among the rows. By default, all are distinct.
    """
    rows = points or len(errors)
    # A row is informative only as far as its variance is the model's, rather than known noise.
    model_share = variance / (variance + known)
    needed = ((errors / normal_quantile(LEVEL)).square() - known) / variance
    by_quantile = _conformal_quantile(needed[model_share >= model_share.max() / 2])
    by_spread = float(((errors.square() - known) / variance) @ model_share**2 / (model_share**2).sum())
    # The quantile rests on a twentieth of the rows. If that is a handful, or if chance in known noise
    # swamps it, the spread of all rows is the steadier guide.
    mostly_known = 1 - float(model_share.mean())
    by_quantile += max(mostly_known, 1 - len(errors) / ROWS_TO_RESHAPE) * (by_spread - by_quantile)
    # Rows that are mostly known noise leave the factor uncertain, and it is shrunk toward 1.
    trust = 1 / (1 + ROWS_TO_HALF_TRUST * mostly_known / float(model_share.square().sum()))
    by_quantile = 1 + trust * (by_quantile - 1)
    by_spread = 1 + trust * (by_spread - 1)
    # The factor has a lower limit, because few rows say little about the tail, and rows that are mostly known
    # noise say little about the model's own variance.
    least = max(MIN_FACTOR, (30 / (30 + rows)) ** 2, mostly_known)
    if rows >= ROWS_TO_RESHAPE:
        return max(by_quantile, least)
    # Replicates share their error, so they leave the quantile as poorly known as their number of points does.
    degrees = rows / 4 if rows < len(errors) else rows
    return max(by_quantile * student_factor(degrees) ** 2, least, by_spread)


def fit_to_rows(raw: Moments, rows: Observations) -> RowCalibration:
    """Fit one factor on the `raw` variances, so that 95% intervals hold 95% of the held-out `rows`."""
    points = len(rows.x.unique(dim=0))
    least = 1 / (1 + (points / POINTS_TO_OVERRULE) ** 2)
    factor = max(least, variance_factor(rows.y - raw.mean, raw.variance, rows.known, points))
    among_rows = RowCalibration(
        factor,
        factor,
        factor,
        threshold=float(raw.residual.max()),
        ceiling=factor * float(raw.variance.max()),
    )
    # These rows lie among the data. They are no reason to narrow the error bars far from it.
    return among_rows._replace(on_excess=max(0.0, 1 - among_rows.on_residual))


def fit_with_measured_noise(raw: Moments, rows: Observations) -> RowCalibration:
    """Fit factors on the `raw` variances, so that 95% intervals hold 95% of the held-out `rows`.

    This version is for a model that learned its noise from replicates (rows with equal inputs). The held-out
    rows lie at new inputs, so large errors there are errors of the noise-free function. The noise is
    therefore scaled by at most `MOST_ON_MEASURED_NOISE`, and the rest goes to the latent variance. That
    leaves the error bars at the training inputs alone.
    """
    scaled = fit_to_rows(raw, rows)
    if scaled.on_noise <= MOST_ON_MEASURED_NOISE:
        return scaled
    noise = MOST_ON_MEASURED_NOISE * raw.noise
    latent = fit_to_rows(raw._replace(noise=0 * noise), rows._replace(known=rows.known + noise))
    return latent._replace(on_noise=MOST_ON_MEASURED_NOISE, ceiling=latent.ceiling + float(noise.max()))


def fit_to_groups(
    raw: Moments,
    rows: Observations,
    distance: Tensor,
    groups: int,
    among_rows: RowCalibration,
    target_variance: Tensor,
) -> GroupCalibration:
    """Fit how much variance to add with the distance from the nearest site (a place with training rows).

    The fit uses rows that were held out in whole groups, such as boreholes. Several forms of growth with the
    distance are tried. Each is scaled until 95% intervals hold 95% of the rows, and the one with the lowest
    CRPS is returned.

    Args:
        raw: The model's uncalibrated predictions for the rows.
        rows: The n held-out rows.
        distance: Each row's distance from the nearest site that the model has learned, (n,).
        groups: The number of groups that the rows come from.
        among_rows: The model's calibration among the training rows, which is applied first.
        target_variance: The variance of the target, which limits what is added.
    """
    novelty = Novelty.at_distance(distance)

    def variance(candidate: GroupCalibration) -> Tensor:
        calibration = Calibration(among_rows, candidate, distance[:0])
        return calibration.apply(raw, novelty, target_variance).moments.variance + rows.known

    # The errors within a group are correlated, so a few groups measure them as poorly as a few rows would.
    errors = (rows.y - raw.mean) * student_factor(groups)
    missing = (errors / normal_quantile(LEVEL)).square() - variance(GroupCalibration())
    typical = float(raw.latent_variance.mean())
    # A shape is a power of the distance, and the share of the added variance that follows the latent
    # variance.
    shapes = (
        itertools.product([0.25, 1.0, 2.0], [0.0, 0.5, 0.9]) if groups >= GROUPS_TO_RESHAPE else [(1.0, 0.5)]
    )
    candidates = []
    for power, share in shapes:
        shape = site_growth(distance, power) * (1 - share + share * raw.latent_variance / typical)
        needed = missing / shape.clamp(min=0.05 * float(shape.mean()) + 1e-12)
        scale = max(0.0, _conformal_quantile(needed))
        candidates.append(GroupCalibration(scale * (1 - share), scale * share / typical, power))
    return min(
        candidates, key=lambda candidate: float(normal_crps(errors, variance(candidate).sqrt()).mean())
    )


def fitted_calibration(found: OutOfSample, earlier: Calibration, target_variance: Tensor) -> Calibration:
    """Return the parameters of a model's error bars, fitted to its out-of-sample predictions `found`.

    Held-out rows that are scattered among the training rows set the factors on the variances. Rows that were
    held out in whole groups set the variance that is added with distance, which `target_variance` limits. If
    `found` lacks either sort of row, that part of the `earlier` calibration is kept. The variances for gaps
    in the inputs' values, such as unseen categories, are always kept.
    """
    among_rows, between_groups, gap_variances = earlier
    if found.rows:
        rows, raw, _ = found.rows
        fit = fit_with_measured_noise if found.noise_is_measured else fit_to_rows
        among_rows = fit(raw, rows)
        missing_noise = found.least_noise - float(raw.noise.median() + rows.known.median())
        among_rows = among_rows._replace(floor=max(among_rows.floor, missing_noise))
    if found.groups:
        rows, raw, distance = found.groups
        between_groups = fit_to_groups(raw, rows, distance, found.group_count, among_rows, target_variance)
    return Calibration(among_rows, between_groups, gap_variances)


def calibrated_error(found: OutOfSample, target_variance: Tensor) -> float:
    """Fit error bars to a model's out-of-sample predictions `found`, and return their error with those bars.

    The error is the geometric mean of the RMSE and the CRPS. Calibrating first lets models be compared
    whatever the scale of their own variances. `target_variance` limits the variance that is added far from
    the data.
    """
    calibration = fitted_calibration(found, _UNFITTED, target_variance)
    kinds = [
        HeldOut(rows, {"": calibration.apply(raw, Novelty.at_distance(distance), target_variance)})
        for rows, raw, distance in found.by_kind().values()
    ]
    return score(kinds, "")


def among_rows_variance(found: OutOfSample) -> Tensor:
    """Return a model's calibrated variances (n,) at the held-out rows that lie among its training rows.

    `found.rows` holds those rows and the uncalibrated predictions. The variances are scaled so that 95%
    intervals hold 95% of the same rows.
    """
    assert found.rows is not None
    _, raw, distance = found.rows
    unit = torch.ones(())  # The target's variance only limits what distance adds, and here it adds nothing.
    calibration = fitted_calibration(found._replace(groups=None), _UNFITTED, unit)
    return calibration.apply(raw, Novelty.at_distance(distance), unit).moments.variance


def fit_curve(z: Tensor) -> Tensor:
    """Measure the distribution of the standardised errors z (n,), so that intervals need not assume a normal.

    The result is a vector for `Predictive.curve`. It holds zero, and then the half-width in standard
    deviations of the interval for each coverage in `CURVE_LEVELS`. The 95% interval stays as it is. The
    half-widths are those of normal errors, unless z clearly has another shape.
    """
    normal = torch.tensor(CURVE_KNOTS, dtype=z.dtype)
    coverages = torch.tensor([0, *CURVE_LEVELS], dtype=z.dtype)
    if len(z) < ROWS_TO_RESHAPE or z.abs().quantile(LEVEL) == 0:
        return normal
    size = z.abs() * (normal_quantile(LEVEL) / z.abs().quantile(LEVEL))
    covered = (size[:, None] <= normal).double().mean(0)
    misfit = float(len(z) * (covered - coverages)[1:].square().mean())
    trust = max(0.0, 1 - (CHANCE_MISFIT / max(misfit, 1e-9)) ** 2)
    curve = normal.lerp(size.quantile(coverages) * (coverages > 0), trust)
    # Few rows lie in the tail, so it is never made lighter.
    return torch.where(coverages > LEVEL, torch.maximum(curve, normal), curve)
