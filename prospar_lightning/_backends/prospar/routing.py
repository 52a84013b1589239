"""`gp.routing.route` and the rows' sums, on plain arrays: a tensor's overhead would outweigh the work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import from_numpy

from prospar_lightning._backends.prospar import envelopes, pairs, select
from prospar_lightning._backends.prospar.records import Arrays, Gates, Matrices, Offers, Pairs
from prospar_lightning.gp.names import GROUPS
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar.factors import SUMS
from prospar_lightning.gp.prospar.routing import (
    LEAST_LOG_SHARE,
    LEAST_LOG_WEIGHT,
    ORDINARY,
    SOFTNESS,
    Rule,
    StepRouting,
)

# Waking other threads costs more than this many rows do.
FEW_ROWS = 32


class Siblings(NamedTuple):
    groups: int = GROUPS  # that this partition holds
    gather: Callable[[np.ndarray], np.ndarray] | None = None


ALONE = Siblings()


def siblings_of(partition: Partition) -> Siblings:
    if partition.count == 1:
        return ALONE
    return Siblings(partition.groups, lambda values: partition.gather(from_numpy(values)).numpy())


class Gradients(NamedTuple):
    matrices: Matrices
    gates: Gates
    x: np.ndarray | None


class Listed(NamedTuple):
    features: np.ndarray
    candidates: np.ndarray
    log_shares: np.ndarray  # if the envelopes are learned


class Chosen(NamedTuple):
    keys: np.ndarray
    slots: np.ndarray
    leaders: np.ndarray  # the best keys of all partitions
    peak: np.ndarray


def _threads(x: np.ndarray) -> int | None:
    return 1 if len(x) <= FEW_ROWS else None


def shortlist(x: np.ndarray, weights: np.ndarray, rule: Rule, siblings: Siblings = ALONE) -> Listed:
    features, shape = envelopes.features(x, weights.shape[1]), (len(x), siblings.groups * rule.depth)
    least, counts = LEAST_LOG_SHARE if rule.learned else -np.inf, np.zeros(len(x), np.int32)
    offers = Offers(np.empty(shape, np.int32), np.empty(shape, x.dtype), counts, np.empty(len(x), x.dtype))
    select.shortlist(features, weights, siblings.groups, least, offers, threads=_threads(x))
    totals = offers.totals
    if siblings.gather and rule.learned:
        totals = np.logaddexp.reduce(siblings.gather(totals[:, None]), axis=1)
    return Listed(features, *select.packed(offers, totals, least))


def choose(
    x: np.ndarray, candidates: np.ndarray, experts: Arrays, rule: Rule, siblings: Siblings = ALONE
) -> Chosen:
    count = rule.active or 1
    keys, slots, threads = np.empty((len(x), count)), np.empty((len(x), count), np.int64), _threads(x)
    if candidates.ndim == 1:
        select.best_of_all(x, candidates, experts, keys, slots, threads=threads)
    else:
        found = pairs.sort_pairs(candidates, len(experts.ids))
        scores = np.empty(len(found.rows))
        pairs.score(x, found, experts, scores, threads=threads)
        select.best_of_scored(keys, scores, found, candidates, slots, threads=threads)
    leaders = keys
    if siblings.gather:
        leaders = np.ascontiguousarray(np.sort(siblings.gather(keys), axis=1)[:, : -count - 1 : -1])
    select.drop(keys, leaders, LEAST_LOG_WEIGHT if rule.learned else -np.inf, slots)
    return Chosen(keys, slots, leaders, leaders[:, 0].astype(x.dtype))


def route(
    x: np.ndarray,
    experts: Arrays,
    weights: np.ndarray | None,
    rule: Rule,
    siblings: Siblings = ALONE,
    step: StepRouting = ORDINARY,
) -> tuple[Listed | None, Chosen]:
    everyone, listed = np.arange(len(experts.ids)), None
    if step.kept is not None:
        everyone[~step.kept.numpy()] = -1
    if rule.active and weights is not None:
        if step.kept is not None:
            weights = weights.copy()
            weights[everyone < 0, -1] = -np.inf
        listed = shortlist(x, weights, rule, siblings)
    chosen = choose(
        x, listed.candidates if listed and not step.score_all else everyone, experts, rule, siblings
    )
    return listed, chosen if rule.active else chosen._replace(slots=np.tile(everyone, (len(x), 1)))


def envelope_gradient(listed: Listed, chosen: Chosen, weights: np.ndarray) -> np.ndarray:
    """The gradient of the envelopes' cross-entropy by their weights."""

    earned = select.earned(chosen.keys, chosen.leaders, LEAST_LOG_WEIGHT, SOFTNESS, weights)
    total = np.zeros((len(weights), listed.features.shape[1]), weights.dtype)
    envelopes.tally(listed.features, listed.candidates, np.exp(listed.log_shares), total)
    envelopes.tally(listed.features, chosen.slots, -earned, total)
    return np.ascontiguousarray(total[:, : weights.shape[1]])


def sums(x: np.ndarray, slots: np.ndarray, peak: np.ndarray, experts: Arrays) -> tuple[np.ndarray, Pairs]:
    found = pairs.sort_pairs(slots, len(experts.ids))
    shares = np.empty((len(found.rows), SUMS), x.dtype)
    pairs.forward(x, found, experts, peak, shares, threads=_threads(x))
    return pairs.add_by_row(shares, found.rows, len(x)), found


def pull_back(
    x: np.ndarray,
    found: Pairs,
    peak: np.ndarray,
    experts: Arrays,
    on_sums: np.ndarray,
    by_factors: bool,
    by_rows: bool,
) -> Gradients:
    """The kernel skips the gradients that have no entries."""
    count, given = len(experts.ids), np.concatenate([on_sums, peak[:, None]], axis=1)
    matrices = Matrices._make(
        np.zeros((count * by_factors, *part.shape[1:]), x.dtype) for part in experts.matrices
    )
    gates = Gates._make(np.zeros((len(Gates._fields), count), x.dtype))
    on_pairs = np.empty((len(found.rows) * by_rows, x.shape[1]), x.dtype)
    pairs.backward(x, found, experts, given, matrices, gates, on_pairs, threads=_threads(x))
    return Gradients(matrices, gates, pairs.add_by_row(on_pairs, found.rows, len(x)) if by_rows else None)
