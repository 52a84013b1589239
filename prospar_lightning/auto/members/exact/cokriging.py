"""Cokriging: a target as a multiple of another, plus an exact GP of its own (Kennedy and O'Hagan 2000).

`auto/fidelities.py` calls `cokriging` for a target that has far fewer rows than some other target.
"""

from typing import NamedTuple

from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.exact import fitting
from prospar_lightning.auto.members.exact.cross_validation import MergedRows, merged
from prospar_lightning.auto.members.exact.member import ExactGP
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.auto.members.member import Member
from prospar_lightning.gp.exact import search
from prospar_lightning.gp.exact.hyperparameters import (
    BLOCK_POINTS,
    best,
)
from prospar_lightning.gp.exact.likelihood import Likelihood
from prospar_lightning.gp.exact.materns import materns
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.optim.budget import Budget


class Cokriging(NamedTuple):
    """A fitted model of a target as `slope` times another target, plus the exact GP `rest`."""

    other: int  # the position of the other target
    slope: float
    rest: Member  # an exact GP for the difference


def cokriging(
    rows: SplitRows, others: dict[int, Predictive], support: Support, categories: list[int], budget: Budget
) -> Cokriging | None:
    """Fit the target of `rows` as a multiple of the most informative other target, plus an exact GP.

    `others` holds the predictions of the other targets at these rows, by position. Returns None unless the
    best of them raises the log evidence by more than `search.STRONG_EVIDENCE`.
    """
    alone = merged(rows, MAX_POINTS, categories, is_compared=False)

    def with_covariate(other: int) -> MergedRows:
        """Return the training points, with the standardised prediction of target `other` as a covariate."""
        covariate = others[other].location[alone.first, None]
        standardized = (covariate - covariate.mean()) / covariate.std(correction=0).clamp(min=1e-9)
        return alone._replace(points=alone.points._replace(covariates=standardized))

    def quick_cost(other: int) -> float:
        """Return the negative log evidence of a Matérn GP that has target `other` as a linear covariate.

        It uses only the first `BLOCK_POINTS` points, since it serves just to rank the other targets.
        """
        few = with_covariate(other).points.pick(slice(BLOCK_POINTS))
        return best(materns(few, alone.points.x, categories, budget.share(0.2 / len(others)))).cost

    other = min(others, key=quick_cost) if len(others) > 1 else next(iter(others))
    table = with_covariate(other)
    mean, std, *_ = others[other]
    fits = fitting.candidates(table, support, categories, budget.share(0.3))
    fits_alone = fitting.candidates(alone, support, categories, budget.share(0.3))
    if not best(fits).cost + search.STRONG_EVIDENCE < best(fits_alone).cost:
        return None
    # The covariate's coefficient has the prior variance 1, so its posterior mean is covariateᵀ K⁻¹ y.
    weight = table.points.covariates[:, 0] @ Likelihood(best(fits).kernel, table.points).alpha
    slope = float(weight * alone.scaling.y_scale / mean[alone.first].std(correction=0))
    # The uncertainty of the other target's prediction counts as known noise in what is left.
    rest = rows.rows._replace(y=rows.rows.y - slope * mean, known=rows.rows.known + (slope * std).square())
    alone.scaling.y_shift -= slope * mean.mean()
    table = merged(rows._replace(rows=rest), MAX_POINTS, categories, False, alone.scaling)
    fit = fitting.cross_validated(table, fits, support, budget.share(0.2))
    return Cokriging(other, slope, ExactGP.of(fit))
