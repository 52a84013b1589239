"""Fitting error bars to rows that a model has not learned."""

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

LEVEL = 0.95
# With fewer rows or groups than these, only the overall width is set.
ROWS_TO_RESHAPE, GROUPS_TO_RESHAPE = 200, 10
# The errors of a forecast go together. They count as so many groups.
FORECAST_GROUPS = 20
MIN_FACTOR, ROWS_TO_HALF_TRUST = 0.02, 20
# It takes this many points to halve a member's own variances.
POINTS_TO_OVERRULE = 150
# A noise variance that was learned from replicates is scaled by at most this, which allows for heavy tails.
MOST_ON_MEASURED_NOISE = 2.0
# Normal errors exceed this misfit of their curve once in twenty times.
CHANCE_MISFIT = 0.5

_UNFITTED = Calibration(RowCalibration(), GroupCalibration(), torch.zeros(0, dtype=torch.float64))


def _covering(needed: Tensor) -> float:
    """The split-conformal quantile (Vovk et al. 2005): a new row exceeds it at most 1 − LEVEL of the time."""
    return float(needed.kthvalue(min(len(needed), math.ceil((len(needed) + 1) * LEVEL))).values)


def student_factor(degrees: float) -> float:
    """Student's t quantile over the normal one: the widening for a scale from so few degrees of freedom."""
    return float(stdtrit(max(degrees, 3), (1 + LEVEL) / 2)) / normal_quantile(LEVEL)


def width(errors: Tensor, variance: Tensor, known: Tensor, points: int | None = None) -> float:
    """The factor on `variance` with which intervals cover as they should.

    The rows lie at so many `points`.
    """
    rows = points or len(errors)
    # A row tells about the rest only as far as its known noise lets it.
    telling = variance / (variance + known)
    needed = ((errors / normal_quantile(LEVEL)).square() - known) / variance
    by_quantile = _covering(needed[telling >= telling.max() / 2])
    by_spread = float(((errors.square() - known) / variance) @ telling**2 / (telling**2).sum())
    # The quantile rests on a twentieth of the rows. If that is a handful, or if chance in known noise
    # swamps it, the spread of all rows is the steadier guide.
    mostly_known = 1 - float(telling.mean())
    by_quantile += max(mostly_known, 1 - len(errors) / ROWS_TO_RESHAPE) * (by_spread - by_quantile)
    # Rows that are mostly known noise leave the factor uncertain, and it is shrunk toward 1.
    trust = 1 / (1 + ROWS_TO_HALF_TRUST * mostly_known / float(telling.square().sum()))
    by_quantile, by_spread = 1 + trust * (by_quantile - 1), 1 + trust * (by_spread - 1)
    # Few rows say little about the tail, and rows that are mostly known noise little about the rest.
    least = max(MIN_FACTOR, (30 / (30 + rows)) ** 2, mostly_known)
    if rows >= ROWS_TO_RESHAPE:
        return max(by_quantile, least)
    # Replicates share their error, so they leave the quantile as poorly known as their number of points does.
    return max(by_quantile * student_factor(rows / 4 if rows < len(errors) else rows) ** 2, least, by_spread)


def fit_to_rows(raw: Moments, rows: Observations) -> RowCalibration:
    """Scale a member's variances, so that its intervals cover these rows as they should."""
    points = len(rows.x.unique(dim=0))
    least = 1 / (1 + (points / POINTS_TO_OVERRULE) ** 2)
    factor = max(least, width(rows.y - raw.mean, raw.variance, rows.known, points))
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
    """Scale the variances of a member that learned its noise from replicates.

    Held-out rows lie at new places. Large errors there are the surface's, so beyond a limit they widen only
    the latent variance, and leave the error bars at the known places alone.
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
    """Fit the variance that must be added for rows at `distance` from any site.

    The rows come from only so many `groups`.
    """
    novelty = Novelty.at_distance(distance)

    def variance(candidate: GroupCalibration) -> Tensor:
        return (
            Calibration(among_rows, candidate, distance[:0])
            .apply(raw, novelty, target_variance)
            .moments.variance
            + rows.known
        )

    # A group's errors go together, so a few groups measure them as poorly as a few rows would.
    errors = (rows.y - raw.mean) * student_factor(groups)
    missing = (errors / normal_quantile(LEVEL)).square() - variance(GroupCalibration())
    typical = float(raw.latent_variance.mean())
    shapes = (
        itertools.product([0.25, 1.0, 2.0], [0.0, 0.5, 0.9]) if groups >= GROUPS_TO_RESHAPE else [(1.0, 0.5)]
    )
    candidates = []
    for power, share in shapes:
        shape = site_growth(distance, power) * (1 - share + share * raw.latent_variance / typical)
        scale = max(0.0, _covering(missing / shape.clamp(min=0.05 * float(shape.mean()) + 1e-12)))
        candidates.append(GroupCalibration(scale * (1 - share), scale * share / typical, power))
    return min(
        candidates, key=lambda candidate: float(normal_crps(errors, variance(candidate).sqrt()).mean())
    )


def fitted_calibration(found: OutOfSample, earlier: Calibration, target_variance: Tensor) -> Calibration:
    """Fit a member's error bars to its out-of-sample predictions. What those lack stays as it was."""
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
    """Return the `score` of out-of-sample predictions, once their error bars are fitted to them."""
    calibration = fitted_calibration(found, _UNFITTED, target_variance)
    kinds = [
        HeldOut(rows, {"": calibration.apply(raw, Novelty.at_distance(distance), target_variance)})
        for rows, raw, distance in found.by_kind().values()
    ]
    return score(kinds, "")


def among_rows_variance(found: OutOfSample) -> Tensor:
    """Return the calibrated variance of each of a member's out-of-sample predictions for scattered rows."""
    assert found.rows is not None
    _, raw, distance = found.rows
    unit = torch.ones(())  # The target's variance only limits what distance adds, and here it adds nothing.
    calibration = fitted_calibration(found._replace(groups=None), _UNFITTED, unit)
    return calibration.apply(raw, Novelty.at_distance(distance), unit).moments.variance


def fit_curve(z: Tensor) -> Tensor:
    """The half-width of each level's interval, from errors in standard deviations.

    It keeps the 95% interval as it is, and is the normal curve unless the errors clearly say otherwise.
    """
    normal, levels = torch.tensor(CURVE_KNOTS, dtype=z.dtype), torch.tensor([0, *CURVE_LEVELS], dtype=z.dtype)
    if len(z) < ROWS_TO_RESHAPE or z.abs().quantile(LEVEL) == 0:
        return normal
    size = z.abs() * (normal_quantile(LEVEL) / z.abs().quantile(LEVEL))
    covered = (size[:, None] <= normal).double().mean(0)
    misfit = float(len(z) * (covered - levels)[1:].square().mean())
    trust = max(0.0, 1 - (CHANCE_MISFIT / max(misfit, 1e-9)) ** 2)
    curve = normal.lerp(size.quantile(levels) * (levels > 0), trust)
    # Few rows lie in the tail, so it is never made lighter.
    return torch.where(levels > LEVEL, torch.maximum(curve, normal), curve)
