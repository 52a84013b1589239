"""Measures how much of a fitted model's variance is noise, and how rough the target is at short distances.

Held-out rows show only the sum of the noise and the error of the noise-free function f. So an exact GP is
fitted to a few patches of neighbouring rows, and serves as a reference. If the reference is right, and has
the mean m and the variance v, then any other prediction μ of f has the expected squared error v + (μ − m)².

`auto/finishing.py` calls this at the end of a fit, and stores the result as a `FineDetail`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import brentq
from torch import Tensor

from prospar_lightning.auto.blend.mixture import BlendPrediction, with_odds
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

# The largest number of patches.
PATCHES = 8
# The number of rows in a patch. A table with fewer rows gets no patch.
PATCH_ROWS = 320
# The blend is compared with the reference at this many points in each patch.
PROBES = 64
# The reference is used only if its squared errors are at most this many times the blend's variance.
WORST_REFERENCE = 1.25
# The blend keeps at least this share of its noise, and of its ratio of latent variance to noise.
LEAST_KEPT = 1e-4


class Patches(NamedTuple):
    """Some patches (sets of neighbouring rows), on which noise is told apart from fine detail of the target.

    An exact GP is fitted to the patches' `rows`. It is compared with the main model at the `probes`, which
    are points between the rows in the middle of each patch.
    """

    rows: list[SplitRows]
    probes: Tensor  # (patches × PROBES, features)


def patches_of(found: SplitRows) -> Patches | None:
    """Pick a few patches (sets of neighbouring rows), on which an exact GP can measure the noise.

    The patches lie around the first rows of the sample `found`, which are in random order. Each also gets
    probes, the points at which that GP is compared with the main model. A probe is a random point on the line
    between two rows of the patch's inner half. Returns None if there are too few rows for one patch.
    """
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
    patches: Patches, at_probes: BlendPrediction, coarse_weight: float, budget: Budget
) -> FineDetail:
    """Measure how a blend's variance divides into noise and uncertainty about the noise-free function f.

    An exact GP is fitted to small patches of rows as a reference. The returned `FineDetail` moves variance
    between the noise and f until the blend (the weighted average of models) agrees with that reference. It
    also holds the reference's kernel, from which draws get their short-range variation. If the reference
    predicts clearly worse than the blend does, it cannot judge the blend, and the result has no effect.

    Args:
        patches: The patches of neighbouring rows, and the points between them at which to compare.
        at_probes: The blend's prediction at those points, with no `FineDetail` applied.
        coarse_weight: The total weight of the blend's models whose own draws are smoother than the target.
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
    disagreement = (moments.mean - torch.cat([each.mean for each in expected])).square() / unit
    error = float((unknown + disagreement).mean())
    # From here on, variances are shares of the blend's total variance, which the held-out rows have already
    # set. `wanted` is the share that should belong to f, and `fine` is the share that is fine detail.
    wanted = error / (error + float(kernel.log_noise.exp()))
    latent = latent / unit
    noise = moments.noise / unit
    fine = max(wanted - float(latent.mean()), coarse_weight * wanted * float(unknown.mean()) / error)
    fine = min(fine, (1 - LEAST_KEPT) * float(noise.mean()))
    detail.fine_share.fill_(fine / float(noise.mean()))
    detail.latent_odds.fill_(
        _factor_nearest_root(lambda odds: float(with_odds(latent, noise, odds).mean()) - (wanted - fine))
    )

    fine_variance = max(fine * error / wanted, float(unknown.mean()))
    _store_kernel(detail, kernel, tables[0].scaling, known, fine_variance)
    return detail


def _store_kernel(
    detail: FineDetail, kernel: ExactKernel, scaling: Scaling, known: Tensor, unknown: float
) -> None:
    """Save in `detail` the `kernel` of an exact GP that was fitted to the target at short distances.

    `scaling` is the standardisation of that kernel's inputs. `known` is the mean of the rows' known noise
    variances, and `unknown` is the variance of the short-range variation that the rows do not resolve.
    Variances are stored relative to the kernel's.
    """
    (term,) = kernel.terms
    steps = scaling.x_gain.diag()
    detail.transform[: len(steps), : len(steps)] = term.coordinates(steps, steps)
    detail.order.fill_(term.correlation.order)
    detail.noise.copy_((kernel.log_noise.exp() + known) / term.log_variance.exp())
    detail.unknown.copy_(unknown / term.log_variance.exp())


def _factor_nearest_root(excess: Callable[[float], float]) -> float:
    """Return the factor between `LEAST_KEPT` and 1 at which the rising function `excess` is nearest zero."""
    if excess(1.0) <= 0:
        return 1.0
    return LEAST_KEPT if excess(LEAST_KEPT) >= 0 else float(brentq(excess, LEAST_KEPT, 1.0))


def _standardized(patches: Patches, units: Tensor) -> list[MergedRows]:
    """Standardise each patch (a set of neighbouring rows), and return it as training data for an exact GP.

    Each patch is centred, and its targets are divided by its entry in `units` (patches,). The inputs of all
    patches are scaled alike, so that one kernel can serve them.
    """
    centred = torch.cat([each.rows.x - each.rows.x.mean(0) for each in patches.rows])
    tables = []
    for patch, unit in zip(patches.rows, units, strict=True):
        scaling = Scaling.of_inputs(centred)
        scaling.x_shift = patch.rows.x.mean(0)
        scaling.y_shift = patch.rows.y.mean()
        scaling.y_scale = unit
        tables.append(merged(patch, PATCH_ROWS, [0] * centred.shape[1], False, scaling))
    return tables


def _reference(tables: list[MergedRows], budget: Budget) -> ExactKernel:
    """Fit one Matérn kernel jointly to all `tables`, each of which is a small set of neighbouring rows.

    An exact GP with this kernel is the reference by which noise is told from fine detail of the target. The
    search starts from a Matérn 3/2. Noisy rows can say little about the smoothness, and this choice is never
    far from the truth.
    """
    blocks = [table.points for table in tables]
    every_x = torch.cat([block.x for block in blocks])
    start = best(materns(blocks[0], every_x, [0] * every_x.shape[1], budget, PILOT_TOLERANCE)).kernel
    start = start.changed([moves.with_smoothness(start.terms[0], "matern32")])
    start.terms[0].tied = False
    start.log_trend.fill_(SWITCHED_OFF)
    start.gap.zero_()
    first = fit_hyperparameters(start, blocks, budget)
    path = greedy_search(first, blocks, every_x, [moves.with_other_smoothness, moves.with_rotation], budget)
    return path[-1].kernel
