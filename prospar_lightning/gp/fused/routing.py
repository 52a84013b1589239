"""`gp.routing.route` and the rows' sums, on plain arrays, where a tensor's overhead would
outweigh the work.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prospar_lightning.gp.factors import SUMS
from prospar_lightning.gp.fused import envelopes, pairs, select
from prospar_lightning.gp.fused.records import Arrays, Pairs
from prospar_lightning.gp.partition import GROUPS
from prospar_lightning.gp.routing import LEAST_LOG_SHARE, LEAST_LOG_WEIGHT, SOFTNESS, Rule

# Waking other threads costs more than this many rows do.
FEW_ROWS = 32


class Siblings(NamedTuple):
    groups: int = GROUPS  # that this partition holds
    gather: Callable[[np.ndarray], np.ndarray] | None = None


ALONE = Siblings()


class Listed(NamedTuple):
    features: np.ndarray
    candidates: np.ndarray
    log_shares: np.ndarray  # if the envelopes are learned


class Chosen(NamedTuple):
    keys: np.ndarray
    slots: np.ndarray
    leaders: np.ndarray  # the best keys of all partitions


def _threads(x: np.ndarray) -> int | None:
    return 1 if len(x) <= FEW_ROWS else None


def shortlist(x: np.ndarray, weights: np.ndarray, rule: Rule, siblings: Siblings = ALONE) -> Listed:
    features, shape = envelopes.features(x, weights.shape[1]), (siblings.groups * rule.depth, len(x))
    candidates, scores, totals = (
        np.empty(shape, np.int32),
        np.empty(shape, x.dtype),
        np.empty(len(x), x.dtype),
    )
    select.shortlist(features, weights, siblings.groups, candidates, scores, totals, threads=_threads(x))
    if not rule.learned:
        return Listed(features, candidates.T.astype(np.int64, "C"), scores)
    if siblings.gather:
        totals = np.logaddexp.reduce(siblings.gather(totals[:, None]), axis=1)
    return Listed(features, *select.promising(candidates, scores, totals, LEAST_LOG_SHARE))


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
    return Chosen(keys, slots, leaders)


def lesson(listed: Listed, chosen: Chosen, weights: np.ndarray) -> np.ndarray:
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
