"""Routing and the rows' sums on plain arrays, for callers to whom a tensor's overhead matters."""

import numpy as np

from prospar_lightning.gp.factors import SUMS
from prospar_lightning.gp.fused import pairs, select
from prospar_lightning.gp.fused.records import Arrays, Pairs

# Waking other threads costs more than this many rows do.
FEW_ROWS = 32


def _threads(x: np.ndarray) -> int | None:
    return 1 if len(x) <= FEW_ROWS else None


def shortlist(features: np.ndarray, weights: np.ndarray, groups: int, depth: int) -> np.ndarray:
    out = np.empty((len(features), groups * depth), np.int64)
    select.shortlist(features, weights, groups, out, threads=_threads(features))
    return out


def best(x: np.ndarray, candidates: np.ndarray, experts: Arrays, count: int) -> tuple[np.ndarray, np.ndarray]:
    keys, slots, threads = np.empty((len(x), count)), np.empty((len(x), count), np.int64), _threads(x)
    if candidates.ndim == 1:
        select.best_of_all(x, candidates, experts, keys, slots, threads=threads)
        return keys, slots
    found = pairs.sort_pairs(candidates, len(experts.ids))
    scores = np.empty(len(found.rows))
    pairs.score(x, found, experts, scores, threads=threads)
    select.best_of_scored(keys, scores, found, candidates, slots, threads=threads)
    return keys, slots


def sums(x: np.ndarray, slots: np.ndarray, peak: np.ndarray, experts: Arrays) -> tuple[np.ndarray, Pairs]:
    found = pairs.sort_pairs(slots, len(experts.ids))
    shares = np.empty((len(found.rows), SUMS), x.dtype)
    pairs.forward(x, found, experts, peak, shares, threads=_threads(x))
    return pairs.add_by_row(shares, found.rows, len(x)), found
