"""The search for the inputs at which to run the user's simulator next.

It gathers a pool of possible runs (rows of inputs), from which an `Acquisition` chooses the best.

`Surrogate.suggest` and `prospar suggest` call `within_bounds` or, if the user gives a table of candidates,
`among_candidates`.
"""

import logging
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from prospar_lightning.auto.blend.outputs import ModelPosterior
from prospar_lightning.auto.description import Description
from prospar_lightning.errors import ProSparError
from prospar_lightning.hashing import run_hashes
from prospar_lightning.surrogate.design.acquisition import Acquisition
from prospar_lightning.surrogate.design.constraints import relations
from prospar_lightning.surrogate.design.region import Region
from prospar_lightning.surrogate.design.request import Request
from prospar_lightning.surrogate.space import Bounds, Space

log = logging.getLogger(__name__)

# The pool of possible runs that is spread over the region has at least this many points.
POOL = 2000
# When the goal is an optimum, the pool is narrowed to this many points before the runs are chosen.
SHORTLIST = 800
# Both sizes are raised, if need be, to this many points for each run that is asked for.
POOL_PER_RUN = 4
# To close in on an optimum, the best points are perturbed by normal noise. These are its standard deviations
# in successive rounds, as shares of each input's range.
SHAKES = (0.15, 0.05, 0.015, 0.004, 0.001)
# The number of perturbed points that each of those rounds adds.
PERTURBED_POINTS = 400
# The number of best points that are perturbed, for each way of scoring them, if there is one objective.
LEADERS = 10
# A candidate may miss a constraint by this share of its terms, since tables are rounded.
CANDIDATE_ROUNDING = 1e-9


def within_bounds(
    posterior: ModelPosterior,
    about: Description,
    request: Request,
    bounds: Bounds | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Choose the inputs (count, d) of the next `request.count` simulator runs within `bounds`, best first.

    The runs meet the request's constraints, and any linear equalities that all training rows obey.
    """
    equalities = relations(about.pattern.relations, about.columns)
    for relation in equalities:
        log.info(f"All training rows obey {relation.text}, and so will the suggested runs.")
    region = Region(Space.of(about, posterior.model.support, bounds), [*equalities, *request.constraints])
    request = _without_successes(about, request)
    pool = region.listed()
    exhaustive = pool is not None
    if pool is not None:
        acquisition = Acquisition(posterior, request, pool[rng.permutation(len(pool))[:POOL]])
    else:
        pool, unit = region.runs(region.sample_evenly(_pool_size(request), rng))
        _require_enough(len(pool), 0, request, exhaustive=False)
        acquisition = Acquisition(posterior, request, pool)
        if not request.for_accuracy:
            pool = _with_points_near_the_best(region, acquisition, pool, unit, rng)
    new = _untried(about, request, pool)
    _require_enough(len(new), len(np.unique(pool, axis=0)) - len(new), request, exhaustive)
    pool = pool[new][_shortlist(pool[new], acquisition, rng)]
    return pool[acquisition.choose(pool)]


def among_candidates(
    posterior: ModelPosterior,
    about: Description,
    request: Request,
    blocks: Iterable[np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose the next `request.count` simulator runs from a table of candidates, given in `blocks` (rows, d).

    Returns the chosen rows (count, d), best first, and their positions (count,) in the table. The pool is
    narrowed after each block, so a long table need not fit in memory.
    """
    request = _without_successes(about, request)
    acquisition = None
    pool = np.empty((0, len(about.columns.inputs)))
    positions = np.empty(0, int)
    rows_read = 0
    already_run = 0
    # This says, for each constraint, whether any candidate has met it.
    ever_met = np.zeros(len(request.constraints), bool)
    for block in blocks:
        meets = np.array(
            [constraint.allows(block, CANDIDATE_ROUNDING) for constraint in request.constraints], bool
        ).reshape(len(request.constraints), len(block))
        allowed = np.flatnonzero(meets.all(axis=0))
        ever_met = ever_met | meets.any(axis=1)
        pool = np.vstack([pool, block[allowed]])
        positions = np.concatenate([positions, rows_read + allowed])
        rows_read += len(block)
        new = _untried(about, request, pool)
        already_run += len(np.unique(run_hashes(pool))) - len(new)
        if len(new):
            acquisition = Acquisition(posterior, request, pool[rng.permutation(len(pool))[:POOL]])
            new = new[_shortlist(pool[new], acquisition, rng)]
        pool = pool[new]
        positions = positions[new]
    if rows_read and not len(pool) and not already_run:
        # The error names the constraints that no candidate meets or, if they fail only together, all of them.
        named = (
            repr(each.text)
            for each, met in zip(request.constraints, ever_met, strict=True)
            if not met or ever_met.all()
        )
        raise ProSparError(
            f"No candidate satisfies {' and '.join(dict.fromkeys(named))}. Change the constraints, or give "
            "other candidates."
        )
    _require_enough(len(pool), already_run, request, exhaustive=True)
    assert acquisition is not None
    chosen = acquisition.choose(pool)
    return pool[chosen], positions[chosen]


def _pool_size(request: Request) -> int:
    return max(POOL, POOL_PER_RUN * request.count)


def _without_successes(about: Description, request: Request) -> Request:
    """Return the request without those `failed` runs that the model knows to be training rows.

    The user may therefore give a table of all attempted runs as the failed ones.
    """
    return replace(request, failed=request.failed[~np.isin(run_hashes(request.failed), about.pattern.made)])


def _untried(about: Description, request: Request, x: np.ndarray) -> np.ndarray:
    """Return the positions of the distinct rows of x (n, d) that are not pending, failed or already run.

    Training rows count as already run only if the table shows no noise, since a repeat then teaches nothing.
    """
    hashes, first = np.unique(run_hashes(x), return_index=True)
    taken = [*about.pattern.made, *run_hashes(request.pending), *run_hashes(request.failed)]
    return np.sort(first[~np.isin(hashes, taken)])


def _require_enough(places: int, already_run: int, request: Request, exhaustive: bool) -> None:
    """Raise an error if too few possible simulator runs are left to suggest `request.count` of them.

    `places` is how many are left to choose from, and `already_run` how many more were left out as run or
    pending. `exhaustive` says that these are all there are. If they are only a sample and none was left out,
    one is enough.
    """
    needed = request.count if exhaustive or already_run else 1
    if places >= needed:
        return
    if not already_run:
        raise ProSparError(
            f"There are only {places:,} distinct places to choose from. Lower the count. Or give more "
            "candidates, if you gave any, and otherwise widen the bounds."
        )
    left = f"only {places:,} are left" if places else "the choice is exhausted"
    advice = "Lower the count, widen" if places else "Widen"
    raise ProSparError(
        f"{already_run:,} of the {places + already_run:,} places to choose from have been run or are "
        f"pending, so {left}. {advice} the bounds, or give finer steps, as low..high:step. Runs are "
        "repeated only if the table shows noise, by repeats that differ or by a noise column."
    )


def _with_points_near_the_best(
    region: Region, acquisition: Acquisition, x: np.ndarray, unit: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Extend the pool x (n, d) of possible simulator runs with random points near its most promising ones.

    This closes in on an optimum: the best points so far are perturbed several times, each time by less.
    `unit` (n, d) holds the pool's points in the unit cube of the `region`.
    """
    scores = acquisition.screening_scores(x)
    # A Pareto front has many gaps to fill, so several objectives get more leaders.
    num_leaders = LEADERS * len(acquisition.signs) ** 2
    for shake in SHAKES:
        leaders = unit[scores.argsort(0)[-num_leaders:].ravel()]
        centres = rng.choice(leaders, PERTURBED_POINTS)
        more, more_unit = region.runs(
            centres + shake * rng.standard_normal((PERTURBED_POINTS, unit.shape[1]))
        )
        if len(more):
            x = np.vstack([x, more])
            unit = np.vstack([unit, more_unit])
            scores = np.vstack([scores, acquisition.screening_scores(more)])
    return x


def _shortlist(x: np.ndarray, acquisition: Acquisition, rng: np.random.Generator) -> np.ndarray:
    """Narrow a pool x (n, d) of possible simulator runs, and return the sorted positions of those kept.

    `Acquisition.choose` needs the covariance of the whole pool, so the pool must not be large. Half of the
    rows kept rank best by one of the acquisition scores of a single run, and half are picked at random.
    """
    request = acquisition.request
    # For an optimum, the pool need not represent the whole region, so it can be smaller.
    size = _pool_size(request) if request.for_accuracy else max(SHORTLIST, POOL_PER_RUN * request.count)
    if len(x) <= size:
        return np.arange(len(x))
    ranks = acquisition.screening_scores(x).argsort(0).argsort(0)
    order = ranks.max(1).argsort()
    best = order[-size // 2 :]
    others = rng.choice(order[: -size // 2], size // 2, replace=False)
    return np.sort(np.concatenate([best, others]))
