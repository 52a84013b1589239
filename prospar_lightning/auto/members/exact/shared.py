"""One exact GP for all the lesser components of a curve or a field (Gu and Berger 2016)."""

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

MAX_SHARED = 256
# Components stop at this share of the targets' spread, where rounding begins.
SMALLEST_SIZE = 1e-7
# One is kept if leave-one-out predicts at least this share of its variance.
LEAST_EXPLAINED = 0.25


def shared_components(
    as_read: SplitRows, basis: Basis, support: Support, categories: list[int], budget: Budget, device: str
) -> tuple[Basis, Member | None]:
    """The basis with as many further components as can be predicted, and their member, if there are any."""
    found = as_read.pick(whole_rows(as_read.rows.y).nonzero()[: 2 * MAX_POINTS, 0])._replace(
        noise_is_given=False
    )
    rest = basis.rest(found.rows.y).nan_to_num() / basis.scale
    left, sizes, right = torch.linalg.svd(rest, full_matrices=False)
    count = min(MAX_SHARED, int((sizes > SMALLEST_SIZE * rest.numel() ** 0.5).sum()))
    if not count:
        return basis, None
    values, directions = left[:, :count] * sizes[:count], right[:count]
    # If each component is a draw from the same process, so is their sum, and the kernel is fitted to that.
    total = Observations(found.rows.x, values.sum(1), torch.zeros_like(values[:, 0]))
    table = merged(found._replace(rows=total), MAX_POINTS, categories, weighed=False, device=device)
    fit = fitting.cross_validated(
        table, fitting.candidates(table, support, categories, budget), support, budget
    )
    each = merged(
        found._replace(rows=total._replace(y=values)),
        MAX_POINTS,
        categories,
        False,
        table.scaling.without_shift(),
    )
    posterior = ExactPosterior.given(fit.kernel, each.scaling, each.points)
    errors, z = posterior.leave_one_out()
    kept = errors.square().mean(0) < (1 - LEAST_EXPLAINED) * each.points.y.square().mean(0)
    if not kept.any() or len(table.first) < 2:
        return basis, None
    # Each gets the size at which its errors are those of the sum, for which the error bars were set.
    size = _root_mean_square(z[:, kept]) / _root_mean_square(z.sum(1, keepdim=True))
    member = ExactGP.of(
        fit._replace(table=each._replace(points=each.points._replace(y=each.points.y[:, kept] / size)))
    )
    means = (each.points.y - errors)[:, kept] / size * each.scaling.y_scale
    left_out_means = means[each.point[each.point < ENOUGH_POINTS]]
    member.cross_validation = fit.validation._replace(means_of_outputs=left_out_means)
    cut = (rest - values[:, kept] @ directions[kept]).square().mean(0) / rest.square().mean(0).clamp(
        min=1e-300
    )
    return basis.with_shared(size[:, None] * directions[kept] * basis.scale, cut * basis.cut), member


def _root_mean_square(values: Tensor) -> Tensor:
    return values.square().mean(0).sqrt().clamp(min=1e-300)
