"""Fitting error bars to rows that a model has not learned."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from prospar_lightning.auto.calibration.support import Novelty, Support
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
# It takes this many points to halve an exact GP's own variances.
POINTS_TO_OVERRULE = 150
# A noise variance that was learned from replicates is scaled by at most this, which allows for heavy tails.
MOST_ON_MEASURED_NOISE = 2.0
# Normal errors exceed this misfit of their curve once in twenty times.
CHANCE_MISFIT = 0.5
LEVEL_PROBES, LEVEL_WINDOW = 200, 5
# So many levels of a category tell half of what a further one may do.
LEVELS_TO_TRUST = 10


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


def fit_to_rows(raw: Moments, rows: Observations, reshape: bool = True) -> RowCalibration:
    """Each mix of λ, v, γ² and a constant is scaled to cover; the one with the best CRPS wins.

    Without `reshape` the variances are only scaled.
    """
    errors, known, points = rows.y - raw.mean, rows.known, len(rows.x.unique(dim=0))
    parts = torch.stack([raw.residual, raw.variational, raw.noise, torch.ones_like(errors)])
    typical = float(raw.variance.median())
    mixes = [(1.0, 1.0, 1.0, 0.0)]
    if reshape and rows.rows >= ROWS_TO_RESHAPE:
        floors = [0.0, typical / 8, typical / 2, 2 * typical]
        mixes += itertools.product([1.0], [1.0, 3.0, 9.0, 27.0], [1 / 3, 1.0, 3.0], floors)
    least = 0.0 if reshape else 1 / (1 + (points / POINTS_TO_OVERRULE) ** 2)
    candidates = [
        mix * max(least, width(errors, mix @ parts, known, points))
        for mix in torch.tensor(mixes, dtype=torch.float64)
    ]
    best = min(candidates, key=lambda mix: float(normal_crps(errors, (mix @ parts + known).sqrt()).mean()))
    among_rows = RowCalibration(*best.tolist())._replace(
        threshold=float(raw.residual.max()), ceiling=float((best @ parts).max())
    )
    # These rows lie among the data. They are no reason to narrow the error bars far from it.
    return among_rows._replace(on_excess=max(0.0, 1 - among_rows.on_residual))


def fit_with_measured_noise(raw: Moments, rows: Observations) -> RowCalibration:
    """Scale the variances of a member that learned its noise from replicates.

    Held-out rows lie at new places. Large errors there are the surface's, so beyond a limit they widen only
    the latent variance, and leave the error bars at the known places alone.
    """
    scaled = fit_to_rows(raw, rows, reshape=False)
    if scaled.on_noise <= MOST_ON_MEASURED_NOISE:
        return scaled
    noise = MOST_ON_MEASURED_NOISE * raw.noise
    latent = fit_to_rows(
        raw._replace(noise=0 * noise), rows._replace(known=rows.known + noise), reshape=False
    )
    return latent._replace(on_noise=MOST_ON_MEASURED_NOISE, ceiling=latent.ceiling + float(noise.max()))


def fit_to_groups(
    raw: Moments,
    rows: Observations,
    distance: Tensor,
    groups: int,
    among_rows: RowCalibration,
    target_variance: Tensor,
    replace: bool = False,
) -> GroupCalibration:
    """What must be added for rows at `distance` from any site, which come from only so many `groups`.

    Deep in a hole, experts' variance is that of whichever happens to be surest, so there it is best to
    `replace` it.
    """
    handover = float(replace)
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
    missing, typical = (
        (errors / normal_quantile(LEVEL)).square() - variance(GroupCalibration(site_handover=handover)),
        float(raw.latent_variance.mean()),
    )
    shapes = (
        itertools.product([0.25, 1.0, 2.0], [0.0, 0.5, 0.9]) if groups >= GROUPS_TO_RESHAPE else [(1.0, 0.5)]
    )
    candidates = []
    for power, share in [(power, 0.0) for power in (0.25, 0.5, 1.0)] if replace else shapes:
        shape = site_growth(distance, power) * (1 - share + share * raw.latent_variance / typical)
        scale = max(0.0, _covering(missing / shape.clamp(min=0.05 * float(shape.mean()) + 1e-12)))
        candidates.append(GroupCalibration(scale * (1 - share), scale * share / typical, power, handover))
    return min(
        candidates, key=lambda candidate: float(normal_crps(errors, variance(candidate).sqrt()).mean())
    )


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


def level_variances(moments_at: Callable[[Tensor], Moments], x: Tensor, support: Support) -> Tensor:
    """For each stepped input, the squared error to expect halfway between two of its levels.

    No row lies there, so the model is measured against itself: how far it strays from a polynomial
    through its values at the nearest levels, and how well those levels predict one another.
    """
    x, found, generator = x[:LEVEL_PROBES], [], torch.Generator().manual_seed(0)
    for column, padded in zip(support.shape.level_columns, support.levels.cpu(), strict=True):
        levels = padded.unique()
        size = min(LEVEL_WINDOW, len(levels))
        gap = torch.randint(len(levels) - 1, (len(x),), generator=generator)
        first = (gap - (size - 1) // 2).clamp(0, len(levels) - size)
        places = torch.cat(
            [levels[first[:, None] + torch.arange(size)], (levels[gap] + levels[gap + 1])[:, None] / 2], 1
        )
        probes = x.repeat_interleave(size + 1, dim=0)
        probes[:, column] = places.flatten()
        at_levels, halfway = moments_at(probes).mean.view(len(x), -1).split([size, 1], dim=1)
        steps = np.arange(size)
        weights = np.vander((gap - first).numpy() + 0.5, size) @ np.linalg.inv(np.vander(steps, size))
        stray = halfway[:, 0] - (at_levels * torch.tensor(weights)).sum(1)
        # The highest difference, over its middle weight, is the error of predicting that level from the rest.
        level_error = at_levels.diff(n=size - 1)[:, 0] / max(2, math.comb(size - 1, (size - 1) // 2))
        found.append(float((stray.square() + level_error.square()).mean()))
    return torch.tensor(found, dtype=torch.float64)


def unseen_variances(
    moments_at: Callable[[Tensor], Moments], x: Tensor, support: Support, target_variance: Tensor
) -> Tensor:
    """For each unseen level and each empty cell, what the model's own variance lacks there.

    What it hides is taken to vary as it does among the rows. But a few levels say little of a further one.
    """
    x, found = x[: 5 * LEVEL_PROBES], []
    for blank in support.shape.blanks:
        *_, (flag, value) = blank.items()
        known = x if value < 0 or x[:, flag].all() else x[x[:, flag] == 0]
        blanked = known.clone()
        blanked[:, list(blank)] = x.new_tensor(list(blank.values()))
        seen, unseen = moments_at(known), moments_at(blanked)
        lacking = ((seen.mean - unseen.mean).square() + seen.variance - unseen.variance).mean().relu()
        doubt = (value < 0) / (1 + (float(support.box[1, flag] + 1) / LEVELS_TO_TRUST) ** 2)
        found.append(float(lacking) + doubt * float(target_variance))
    return torch.tensor(found, dtype=torch.float64)
