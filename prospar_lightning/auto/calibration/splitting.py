"""Measuring how much of a blend's variance is noise, and how rough the target is at short distances.

Held-out rows show only the sum of the noise and the error of f. So an exact GP is fitted to a few patches of
neighbouring rows, and serves as a reference. If it is right, and has the mean m and the variance v, then any
other prediction μ of f has the expected squared error v + (μ − m)².
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor

from prospar_lightning.auto.blend.mixture import Forecast, with_odds
from prospar_lightning.auto.calibration.fine_detail import FineDetail
from prospar_lightning.auto.members.exact.cross_validation import MergedRows, merged
from prospar_lightning.auto.members.exact.posterior import ExactPosterior
from prospar_lightning.gp.exact import moves
from prospar_lightning.gp.exact.hyperparameters import best, fit_hyperparameters
from prospar_lightning.gp.exact.kernel import SWITCHED_OFF, ExactKernel
from prospar_lightning.gp.exact.materns import PILOT_TOLERANCE, materns
from prospar_lightning.gp.exact.search import greedy_search
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.optim.budget import Budget

# There are up to this many patches of so many rows. A table with too few rows for one gets none.
PATCHES = 8
PATCH_ROWS = 320
# The blend is compared with the reference at this many points in each patch.
PROBES = 64
# The reference is used only if its squared errors are at most this many times the blend's variance.
WORST_REFERENCE = 1.25
# The members keep at least this share of their noise, and of their ratio of latent variance to noise.
LEAST_KEPT = 1e-4


class Patches(NamedTuple):
    """Some patches of neighbouring rows, and points in the middle of each at which there is no row."""

    rows: list[SplitRows]
    probes: Tensor  # (patches × PROBES, features)


def patches_of(found: SplitRows) -> Patches | None:
    """Return patches around the first of the rows, which are in random order, or None if too few."""
    x = found.rows.x
    count = min(PATCHES, len(x) // PATCH_ROWS)
    if not count:
        return None
    standardized = Scaling.of_inputs(x).inputs(x)
    generator = torch.Generator().manual_seed(0)
    rows = []
    probes = []
    for centre in standardized[:count]:
        nearest = (standardized - centre).square().sum(1).topk(PATCH_ROWS, largest=False).indices
        rows.append(found.pick(nearest))
        ends = x[nearest[torch.randint(PATCH_ROWS // 2, (2, PROBES), generator=generator)]]
        probes.append(ends[0].lerp(ends[1], torch.rand(PROBES, 1, generator=generator, dtype=x.dtype)))
    return Patches(rows, torch.cat(probes))


def measured_detail(
    patches: Patches, at_probes: Forecast, coarse_weight: float, budget: Budget
) -> FineDetail:
    """Return the values that make a blend's latent variance agree with the reference.

    They have no effect if the reference predicts worse than the blend does, and so cannot judge it.

    Args:
        patches: The patches.
        at_probes: The blend's prediction at their probes, before any such values are applied.
        coarse_weight: The weight of the members whose own joint uncertainty has no fine detail.
        budget: The time that the reference's fit may take.
    """
    moments = at_probes.moments
    latent = (moments.latent_variance - at_probes.widening).clamp(min=0)
    # Each patch is measured in its own typical variance, so that one kernel suits calm and rough places.
    unit = (latent + moments.noise).view(-1, PROBES).mean(1)
    tables = _standardized(patches, unit.sqrt())
    kernel = _reference(tables, budget)
    references = [ExactPosterior.given(kernel, table.scaling, table.points) for table in tables]
    squared_errors = torch.cat([reference.leave_one_out()[0][:, 0].square() for reference in references])
    known = torch.cat([table.points.known for table in tables]).mean()
    detail = FineDetail()
    if not squared_errors.mean() < WORST_REFERENCE * (1 + known):
        return detail

    expected = [each.moments(x) for each, x in zip(references, patches.probes.split(PROBES), strict=True)]
    unit = unit.repeat_interleave(PROBES)
    unknown = torch.cat([each.latent_variance for each in expected]) / unit
    missed = (moments.mean - torch.cat([each.mean for each in expected])).square() / unit
    error = float((unknown + missed).mean())
    # From here on, variances are shares of the blend's own, which the held-out rows have already set.
    wanted = error / (error + float(kernel.log_noise.exp()))
    latent = latent / unit
    noise = moments.noise / unit
    fine = max(wanted - float(latent.mean()), coarse_weight * wanted * float(unknown.mean()) / error)
    fine = min(fine, (1 - LEAST_KEPT) * float(noise.mean()))
    detail.fine_share.fill_(fine / float(noise.mean()))
    detail.latent_odds.fill_(
        _root(lambda odds: float(with_odds(latent, noise, odds).mean()) - (wanted - fine))
    )

    (term,) = kernel.terms
    steps = tables[0].scaling.x_gain.diag()
    detail.transform[: len(steps), : len(steps)] = term.coordinates(steps, steps)
    detail.order.fill_(term.correlation.order)
    detail.noise.copy_((kernel.log_noise.exp() + known) / term.log_variance.exp())
    detail.unknown.copy_(max(fine * error / wanted, float(unknown.mean())) / term.log_variance.exp())
    return detail


def _root(excess: Callable[[float], float]) -> float:
    """Return the factor between `LEAST_KEPT` and 1 at which this rising function is nearest to zero."""
    if excess(1.0) <= 0:
        return 1.0
    return LEAST_KEPT if excess(LEAST_KEPT) >= 0 else float(brentq(excess, LEAST_KEPT, 1.0))


def _standardized(patches: Patches, units: Tensor) -> list[MergedRows]:
    """Centre each patch, and divide its targets by its unit. All patches share the scale of their inputs."""
    centred = torch.cat([each.rows.x - each.rows.x.mean(0) for each in patches.rows])
    tables = []
    for found, unit in zip(patches.rows, units, strict=True):
        scaling = Scaling.of_inputs(centred)
        scaling.x_shift = found.rows.x.mean(0)
        scaling.y_shift = found.rows.y.mean()
        scaling.y_scale = unit
        tables.append(merged(found, PATCH_ROWS, [0] * centred.shape[1], False, scaling))
    return tables


def _reference(tables: list[MergedRows], budget: Budget) -> ExactKernel:
    """Fit a kernel of one term to all patches.

    The search starts from a Matérn 3/2. Noisy patches can say little about the smoothness, and this choice
    is never far from the truth.
    """
    blocks = [table.points for table in tables]
    every_x = torch.cat([block.x for block in blocks])
    start = best(materns(blocks[0], every_x, [0] * every_x.shape[1], budget, PILOT_TOLERANCE)).kernel
    start = start.changed([moves.with_smoothness(start.terms[0], "matern32")])
    start.terms[0].tied = False
    start.log_trend.fill_(SWITCHED_OFF)
    start.gap.zero_()
    first = fit_hyperparameters(start, blocks, budget)
    return greedy_search(first, blocks, every_x, [moves.with_other_smoothness, moves.with_rotation], budget)[
        -1
    ].kernel
