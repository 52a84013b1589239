"""A target as a multiple of another plus an exact GP of its own (Kennedy and O'Hagan 2000)."""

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
    other: int
    slope: float
    rest: Member  # for what that leaves


def cokriging(
    rows: SplitRows, others: dict[int, Predictive], support: Support, categories: list[int], budget: Budget
) -> Cokriging | None:
    """With that of the `others`, predicted at these rows, that tells most. None if even that tells little."""
    alone = merged(rows, MAX_POINTS, categories, weighed=False)

    def given(other: int) -> MergedRows:
        covariate = others[other].location[alone.first, None]
        standardized = (covariate - covariate.mean()) / covariate.std(correction=0).clamp(min=1e-9)
        return alone._replace(points=alone.points._replace(covariates=standardized))

    def quick_cost(other: int) -> float:
        few = given(other).points.pick(slice(BLOCK_POINTS))
        return best(materns(few, alone.points.x, categories, budget.share(0.2 / len(others)))).cost

    other = min(others, key=quick_cost) if len(others) > 1 else next(iter(others))
    table, (mean, std, *_) = given(other), others[other]
    fits, without = (
        fitting.candidates(each, support, categories, budget.share(0.3)) for each in (table, alone)
    )
    if not best(fits).cost + search.STRONG_EVIDENCE < best(without).cost:
        return None
    weight = table.points.covariates[:, 0] @ Likelihood(best(fits).kernel, table.points).alpha
    slope = float(weight * alone.scaling.y_scale / mean[alone.first].std(correction=0))
    rest = rows.rows._replace(y=rows.rows.y - slope * mean, known=rows.rows.known + (slope * std).square())
    alone.scaling.y_shift -= slope * mean.mean()
    table = merged(rows._replace(rows=rest), MAX_POINTS, categories, False, alone.scaling)
    return Cokriging(
        other, slope, ExactGP.of(fitting.cross_validated(table, fits, support, budget.share(0.2)))
    )
