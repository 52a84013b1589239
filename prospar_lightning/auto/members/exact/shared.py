"""One exact GP for all the lesser principal components of a curve or a field (Gu and Berger 2016).

A table with many targets is modelled by their principal components. Only the leading components each get a
blend of models of their own. `auto/plan.py` then calls `shared_components` to model the further ones, with
one kernel and one factorisation.
"""

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.exact import fitting
from prospar_lightning.auto.members.exact.cross_validation import ENOUGH_POINTS, merged
from prospar_lightning.auto.members.exact.member import ExactGP
from prospar_lightning.auto.members.exact.posterior import ExactPosterior
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.auto.members.member import Member
from prospar_lightning.auto.transforms.basis import Basis, whole_rows
from prospar_lightning.gp.observations import Observations, SplitRows
from prospar_lightning.optim.budget import Budget

# At most this many components share the exact GP.
MAX_SHARED = 256
# A component under this share of the targets' spread is taken to be rounding error.
SMALLEST_SIZE = 1e-7
# A component is kept if leave-one-out predicts at least this share of its variance.
LEAST_EXPLAINED = 0.25


def shared_components(
    as_read: SplitRows, basis: Basis, support: Support, categories: list[int], budget: Budget, device: str
) -> tuple[Basis, Member | None]:
    """Add further principal components of the targets to a `basis`, and fit one exact GP to them all.

    Only the components that leave-one-out shows to be predictable are added.

    Args:
        as_read: The rows, with a column of y for each target and not yet for each component.
        basis: The leading components, which have models of their own.
        support: Where the training inputs lie.
        categories: For each input, its number of categories, or 0 if it is numeric.
        budget: The time that the fit may take.
        device: Where to compute the matrices between the points.

    Returns:
        The extended basis and the GP, or the given basis and None if no further component can be predicted.
    """
    chosen = whole_rows(as_read.rows.y).nonzero()[: 2 * MAX_POINTS, 0]
    sample = as_read.pick(chosen)._replace(noise_is_given=False)
    rest = basis.rest(sample.rows.y).nan_to_num() / basis.scale
    left, singular_values, right = torch.linalg.svd(rest, full_matrices=False)
    count = min(MAX_SHARED, int((singular_values > SMALLEST_SIZE * rest.numel() ** 0.5).sum()))
    if not count:
        return basis, None
    values = left[:, :count] * singular_values[:count]
    directions = right[:count]

    # If each component is a draw from the same process, so is their sum, and the kernel is fitted to that.
    total = Observations(sample.rows.x, values.sum(1), torch.zeros_like(values[:, 0]))
    table = merged(sample._replace(rows=total), MAX_POINTS, categories, is_compared=False, device=device)
    fits = fitting.candidates(table, support, categories, budget)
    fit = fitting.cross_validated(table, fits, support, budget)

    # The same points are merged again, with a column of y for each component.
    separate = merged(
        sample._replace(rows=total._replace(y=values)),
        MAX_POINTS,
        categories,
        is_compared=False,
        scaling=table.scaling.without_shift(),
    )
    posterior = ExactPosterior.given(fit.kernel, separate.scaling, separate.points)
    errors, z = posterior.leave_one_out()
    kept = errors.square().mean(0) < (1 - LEAST_EXPLAINED) * separate.points.y.square().mean(0)
    if not kept.any() or len(table.first) < 2:
        return basis, None

    # The error bars were set for the sum, so each component is scaled until its errors are as large as those.
    size = _root_mean_square(z[:, kept]) / _root_mean_square(z.sum(1, keepdim=True))
    scaled_points = separate.points._replace(y=separate.points.y[:, kept] / size)
    member = ExactGP.of(fit._replace(table=separate._replace(points=scaled_points)))
    means = (separate.points.y - errors)[:, kept] / size * separate.scaling.y_scale
    left_out_means = means[separate.point[separate.point < ENOUGH_POINTS]]
    member.cross_validation = fit.validation._replace(means_of_outputs=left_out_means)

    unexplained = (rest - values[:, kept] @ directions[kept]).square().mean(0)
    cut_share = unexplained / rest.square().mean(0).clamp(min=1e-300)
    return basis.with_shared(size[:, None] * directions[kept] * basis.scale, cut_share * basis.cut), member


def _root_mean_square(values: Tensor) -> Tensor:
    return values.square().mean(0).sqrt().clamp(min=1e-300)
