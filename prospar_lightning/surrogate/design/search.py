"""Gathering the places that runs are chosen from, and choosing them."""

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

# Runs are chosen from a pool of at least this many places, and this many for each run.
POOL, SHORTLIST, POOL_PER_RUN = 2000, 800, 4
# To find where the optimum may lie, so many of the best places are shaken by these shares of the range in
# turn.
SHAKES, SHAKEN, LEADERS = (0.15, 0.05, 0.015, 0.004, 0.001), 400, 10
# A candidate may miss a constraint by this share of its terms, since tables are rounded.
CANDIDATE_ROUNDING = 1e-9


def within_bounds(
    posterior: ModelPosterior,
    about: Description,
    request: Request,
    bounds: Bounds | None,
    rng: np.random.Generator,
) -> np.ndarray:
    kept = relations(about.pattern.relations, about.columns)
    for relation in kept:
        log.info(f"All training rows obey {relation.text}, and so will the runs.")
    region = Region(Space.of(about, posterior.model.support, bounds), [*kept, *request.constraints])
    request = _without_successes(about, request)
    if (pool := region.listed()) is not None:
        acquisition = Acquisition(posterior, request, pool[rng.permutation(len(pool))[:POOL]])
    else:
        pool, unit = region.runs(region.spread_out(_pool_size(request), rng))
        _require_enough(len(pool), 0, request, exhaustive=False)
        acquisition = Acquisition(posterior, request, pool)
        pool = pool if request.for_accuracy else _crowded(region, acquisition, pool, unit, rng)
    new = _new(about, request, pool)
    _require_enough(
        len(new), len(np.unique(pool, axis=0)) - len(new), request, exhaustive=region.listed() is not None
    )
    pool = pool[new][_narrowed(pool[new], acquisition, rng)]
    return pool[acquisition.choose(pool)]


def among_candidates(
    posterior: ModelPosterior,
    about: Description,
    request: Request,
    blocks: Iterable[np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The chosen rows, and their positions. A long table is narrowed down as it is read."""
    request, acquisition = _without_successes(about, request), None
    pool, positions, count, made = np.empty((0, len(about.columns.inputs))), np.empty(0, int), 0, 0
    met = np.zeros(len(request.constraints), bool)
    for block in blocks:
        each = np.array(
            [constraint.allows(block, CANDIDATE_ROUNDING) for constraint in request.constraints], bool
        ).reshape(-1, len(block))
        allowed, met = np.flatnonzero(each.all(axis=0)), met | each.any(axis=1)
        pool, positions = np.vstack([pool, block[allowed]]), np.concatenate([positions, count + allowed])
        count, new = count + len(block), _new(about, request, pool)
        made += len(np.unique(run_hashes(pool))) - len(new)
        if len(new):
            acquisition = Acquisition(posterior, request, pool[rng.permutation(len(pool))[:POOL]])
            new = new[_narrowed(pool[new], acquisition, rng)]
        pool, positions = pool[new], positions[new]
    if count and not len(pool) and not made:
        named = (
            repr(each.text)
            for each, own in zip(request.constraints, met, strict=True)
            if not own or met.all()
        )
        raise ProSparError(
            f"No candidate satisfies {' and '.join(dict.fromkeys(named))}. Change that, or give others."
        )
    _require_enough(len(pool), made, request, exhaustive=True)
    assert acquisition is not None
    chosen = acquisition.choose(pool)
    return pool[chosen], positions[chosen]


def _pool_size(request: Request) -> int:
    return max(POOL, POOL_PER_RUN * request.count)


def _without_successes(about: Description, request: Request) -> Request:
    """A table of all the runs may be given for the failed ones."""
    return replace(request, failed=request.failed[~np.isin(run_hashes(request.failed), about.pattern.made)])


def _new(about: Description, request: Request, x: np.ndarray) -> np.ndarray:
    """The positions of the distinct rows that have not been run, and are not under way."""
    hashes, first = np.unique(run_hashes(x), return_index=True)
    taken = [*about.pattern.made, *run_hashes(request.pending), *run_hashes(request.failed)]
    return np.sort(first[~np.isin(hashes, taken)])


def _require_enough(places: int, made: int, request: Request, exhaustive: bool) -> None:
    if places >= (request.count if exhaustive or made else 1):
        return
    if not made:
        raise ProSparError(
            f"There are only {places:,} distinct places to choose from. Lower the count, or widen the choice."
        )
    left = f"only {places:,} are left" if places else "the choice is exhausted"
    raise ProSparError(
        f"{made:,} of the {places + made:,} places to choose from have been run or are pending, so {left}. "
        f"{'Lower the count, widen' if places else 'Widen'} the bounds, or give finer steps, as "
        f"low..high:step. Runs are "
        "repeated only if the table shows noise, by repeats that differ or by a noise column."
    )


def _crowded(
    region: Region, acquisition: Acquisition, x: np.ndarray, unit: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """With further places round the most promising ones."""
    scores = acquisition.appeal(x)
    for shake in SHAKES:
        # A front has many gaps to fill.
        leaders = unit[scores.argsort(0)[-LEADERS * len(acquisition.signs) ** 2 :].ravel()]
        more, shaken = region.runs(
            rng.choice(leaders, SHAKEN) + shake * rng.standard_normal((SHAKEN, unit.shape[1]))
        )
        if len(more):
            x, unit, scores = (
                np.vstack([x, more]),
                np.vstack([unit, shaken]),
                np.vstack([scores, acquisition.appeal(more)]),
            )
    return x


def _narrowed(x: np.ndarray, acquisition: Acquisition, rng: np.random.Generator) -> np.ndarray:
    """The positions of as many rows as a pool holds: half by their own appeal, and half by chance."""
    request = acquisition.request
    # For an optimum, the pool need not stand for the whole region.
    if len(x) <= (
        size := _pool_size(request) if request.for_accuracy else max(SHORTLIST, POOL_PER_RUN * request.count)
    ):
        return np.arange(len(x))
    order = acquisition.appeal(x).argsort(0).argsort(0).max(1).argsort()
    return np.sort(
        np.concatenate([order[-size // 2 :], rng.choice(order[: -size // 2], size // 2, replace=False)])
    )
