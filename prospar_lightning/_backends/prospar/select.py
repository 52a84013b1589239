"""Compiled code that chooses the experts with the largest precision at each row, for `routing.py`.

It first shortlists experts by their envelopes, which are quadratics in x that cheaply estimate their log
precisions, and then ranks the shortlist by exact precision.

The functions work on blocks with a column for each row of x, so that each lane of a SIMD vector holds one
row, and `width` columns are in use. The blocks `best` and `labels` (ranks, columns) hold each row's largest
scores so far, in descending order, and the indices of the experts that have them.
"""

import numpy as np

from prospar_lightning._backends.jit import helper, inlined, serial, threaded
from prospar_lightning._backends.prospar import expert
from prospar_lightning._backends.prospar.blocks import (
    FULL,
    WIDTH,
    multiply,
    new_block,
    share_of,
    whole_vectors,
)
from prospar_lightning._backends.prospar.records import Arrays, Offers, Pairs
from prospar_lightning._backends.simd import (
    Vector,
    at_least,
    at_most,
    exp,
    if_less,
    lanes,
    load,
    log,
    splat,
    store,
    total,
)

# This many envelopes are evaluated in one matrix product.
ENVELOPES_AT_A_TIME = 16
# A score of −∞ is raised to this before it is subtracted, so that the difference is not NaN.
LOWEST = -1e37
# The argument of `exp` is raised to at least this, which keeps it in that function's range.
NEGLIGIBLE = -60.0


@inlined
def _insert(best: np.ndarray, labels: np.ndarray, t: int, value: Vector, label: Vector, count: int) -> None:
    """Insert an expert into the ranked lists of best experts of one SIMD vector of rows, without a branch.

    Each column of `best` (ranks, columns) holds one row's highest scores in descending order, and `labels`
    their experts' indices. `value` and `label` are the new scores and indices for the columns from t on. Only
    the first `count` ranks are touched, since the caller may know that the others are still empty.
    """
    for rank in range(min(count, len(best))):
        held = load(best, rank, t)
        held_label = load(labels, rank, t)
        store(best, rank, t, at_least(held, value))
        store(labels, rank, t, if_less(held, value, label, held_label))
        # The smaller of the two goes on to the next rank.
        label = if_less(held, value, held_label, label)
        value = at_most(value, held)


@helper
def _clear(best: np.ndarray, labels: np.ndarray, width: int) -> None:
    """Empty the ranked lists of best experts of the first `width` rows, which are the arrays' columns.

    The scores in `best` become −∞, and the experts' indices in `labels` become −1.
    """
    for rank in range(best.shape[0]):
        for t in range(0, width, lanes(best)):
            store(best, rank, t, splat(best, -np.inf))
            store(labels, rank, t, splat(labels, -1))


@helper
def _transpose(rows: np.ndarray, start: int, width: int, block: np.ndarray) -> None:
    """Copy `width` of the `rows` (B, F), from `start` on, into the columns of `block`."""
    for t in range(width):
        for f in range(len(block)):
            block[f, t] = rows[np.uintp(start + t), f]


@helper
def _write(
    best: np.ndarray, labels: np.ndarray, start: int, width: int, keys: np.ndarray, out: np.ndarray
) -> None:
    """Copy the ranked lists of best experts of `width` rows into the batch's results, from row `start` on.

    `best` and `labels` (k, columns) hold the scores and the experts' indices, with a column for each row.
    They are transposed into `keys` and `out` (B, k).
    """
    for t in range(width):
        for rank in range(best.shape[0]):
            keys[np.uintp(start + t), rank] = best[rank, t]
            out[np.uintp(start + t), rank] = labels[rank, t]


@helper
def _log_totals(scores: np.ndarray, width: int, out: np.ndarray) -> None:
    """Write log Σ exp of each column of `scores` to the first row of `out`."""
    for t in range(0, width, lanes(scores)):
        top = splat(scores, -np.inf)
        whole = splat(scores, 0)
        for c in range(len(scores)):
            top = at_least(top, load(scores, c, t))
        for c in range(len(scores)):
            whole += exp(at_least(load(scores, c, t) - at_least(top, LOWEST), NEGLIGIBLE))
        store(out, 0, t, top + log(whole))


@helper
def _best_of_group(
    weights: np.ndarray,
    group: int,
    groups: int,
    block: np.ndarray,
    width: int,
    work: np.ndarray,
    best: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Find the most promising experts of one group for each of `width` rows, as part of their shortlists.

    Expert j is in group j mod `groups`. Its score is a quadratic in x that estimates its log precision, with
    the coefficients `weights` (J, F). `block` (F, columns) holds the rows' monomials. `best` and `labels`
    (ranks, columns) get the highest scores and their experts' indices. `work` is working space.
    """
    _clear(best, labels, width)
    of_group = weights[group::groups]
    for first in range(0, len(of_group), len(work)):
        some = of_group[first : first + len(work)]
        multiply(some, block, work, width, FULL)
        for i in range(len(some)):
            label = splat(block, (first + i) * groups + group)
            for t in range(0, width, lanes(block)):
                _insert(best, labels, t, load(work, i, t), label, first + i + 1)


@helper
def _keep_promising(
    best: np.ndarray,
    labels: np.ndarray,
    totals: np.ndarray,
    least: float,
    start: int,
    width: int,
    out: Offers,
) -> None:
    """Append to the shortlists `out` the candidate experts that are likely to carry weight at their row.

    `best` and `labels` hold the candidates' estimated log precisions and their indices, with a column for
    each of `width` rows from `start` on. A candidate is kept if its log softmax, which is its estimate less
    the log total in the first row of `totals`, is at least `least`. The second row of `totals` is working
    space. Most ranks hold no such candidate in any SIMD lane, and are skipped whole.
    """
    for first in range(0, width, lanes(best)):
        bounds = at_least(load(totals, 0, first), LOWEST) + least
        for c in range(len(best)):
            wanted = if_less(load(best, c, first), bounds, 0.0, 1.0)
            if total(wanted) == 0:
                continue
            store(totals, 1, first, wanted)
            for t in range(first, min(first + lanes(best), width)):
                row = np.uintp(start + t)
                lane = np.uintp(t)
                slot = np.uintp(out.counts[row])
                out.experts[row, slot] = labels[c, lane]
                out.scores[row, slot] = best[c, lane]
                out.counts[row] += totals[1, lane] > 0
    for t in range(width):
        out.totals[np.uintp(start + t)] = totals[0, t]


@threaded
def shortlist(
    worker: int,
    workers: int,
    features: np.ndarray,
    weights: np.ndarray,
    groups: int,
    least: float,
    out: Offers,
) -> None:
    """Fill `out` with each row's shortlist: the experts whose precision is worth computing exactly.

    An expert's log precision is estimated by a quadratic in x (its envelope), with the coefficients `weights`
    (J, F). `features` (B, F) holds the rows' monomials, and may be padded. The experts are dealt into
    `groups`, and the best few of each are taken, as in `shortlist` of gp/prospar/routing.py. One is left out
    if its log softmax among all those is under `least`. `out.counts` must be zero on entry.
    """
    size = out.experts.shape[1]
    first_row, last_row = share_of(worker, workers, len(features))
    depth = size // groups
    room = min(WIDTH, whole_vectors(last_row - first_row, features))
    block = new_block(weights.shape[1], room, features)
    work = new_block(np.int64(ENVELOPES_AT_A_TIME), room, features)
    best = new_block(size, room, features)
    labels = new_block(size, room, features)
    for start in range(first_row, last_row, WIDTH):
        width = min(WIDTH, last_row - start)
        _transpose(features, start, width, block)
        for group in range(groups):
            ranks = slice(group * depth, (group + 1) * depth)
            _best_of_group(weights, group, groups, block, width, work, best[ranks], labels[ranks])
        _log_totals(best, width, work)
        _keep_promising(best, labels, work, least, start, width, out)


@serial
def packed(offers: Offers, totals: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Trim the rows' shortlists of experts, `offers`, to the length S of the longest, and normalise them.

    Returns the experts' indices and the log softmax of their scores, each (B, S). The log softmax is a score
    less the row's log Σ exp, `totals` (B,). An expert for which that is under `least` becomes −1, as in
    `_candidates` of gp/prospar/routing.py, and so does the padding.
    """
    most = 1
    for count in offers.counts:
        most = max(most, count)
    kept = np.full((len(totals), most), -1)
    shares = np.zeros((len(totals), most), totals.dtype)
    for row in range(len(totals)):
        for slot in range(offers.counts[row]):
            shares[row, slot] = offers.scores[row, slot] - totals[row]
            kept[row, slot] = -1 if shares[row, slot] < least else offers.experts[row, slot]
    return kept, shares


@threaded
def best_of_all(
    worker: int,
    workers: int,
    x: np.ndarray,
    candidates: np.ndarray,
    experts: Arrays,
    keys: np.ndarray,
    out: np.ndarray,
) -> None:
    """Find the k experts with the largest precision at each row of x (B, d), among common `candidates` (S,).

    `keys` (B, k) gets their log precisions with a small tie-break, and `out` (B, k) their indices, as from
    `portable.best`. All rows have the same candidates. So the rows need no sorting by expert, and a block of
    them stays in the cache while every candidate is evaluated.
    """
    centre = experts.matrices.centre
    first_row, last_row = share_of(worker, workers, len(x))
    scratch = expert.new_scratch(x, experts.matrices.points.shape[1], np.int64(0))
    one = np.int64(1)
    block = new_block(x.shape[1], WIDTH, x)
    scores = new_block(one, WIDTH, x)
    new_keys = new_block(one, WIDTH, keys)
    best = new_block(out.shape[1], WIDTH, keys)
    labels = new_block(out.shape[1], WIDTH, keys)
    for start in range(first_row, last_row, WIDTH):
        width = min(WIDTH, last_row - start)
        _transpose(x, start, width, block)
        _clear(best, labels, width)
        for j in candidates:
            if j < 0:
                continue
            for e in range(len(block)):
                for t in range(0, width, lanes(x)):
                    store(scratch.inputs, e, t, load(block, e, t) - centre[j, e])
            expert.score(j, width, experts, scratch, scores)
            number = experts.ids[j]
            for t in range(width):
                new_keys[0, t] = expert.key(scores[0, t], number)
            for t in range(0, width, lanes(keys)):
                _insert(best, labels, t, load(new_keys, 0, t), splat(keys, j), len(best))
        _write(best, labels, start, width, keys, out)


@threaded
def best_of_scored(
    worker: int,
    workers: int,
    keys: np.ndarray,
    scores: np.ndarray,
    pairs: Pairs,
    candidates: np.ndarray,
    out: np.ndarray,
) -> None:
    """Pick the k experts with the largest precision among each row's `candidates` (B, S).

    `scores` holds a key, which is a log precision with a small tie-break, for each of the `pairs` of a row
    and a candidate. `keys` and `out` (B, k) get the best keys and their experts' indices. Together with
    `pairs.score`, which computes the scores, this equals `portable.best`.
    """
    places = pairs.places
    first_row, last_row = share_of(worker, workers, len(out))
    new_keys = new_block(candidates.shape[1], WIDTH, keys)
    numbers = new_block(candidates.shape[1], WIDTH, keys)
    best = new_block(out.shape[1], WIDTH, keys)
    labels = new_block(out.shape[1], WIDTH, keys)
    for start in range(first_row, last_row, WIDTH):
        width = min(WIDTH, last_row - start)
        _clear(best, labels, width)
        for t in range(width):
            row = np.uintp(start + t)
            for c in range(len(new_keys)):
                new_keys[c, t] = scores[np.uintp(places[row, c])] if places[row, c] >= 0 else -np.inf
                numbers[c, t] = candidates[row, c]
        for c in range(len(new_keys)):
            for t in range(0, width, lanes(keys)):
                _insert(best, labels, t, load(new_keys, c, t), load(numbers, c, t), c + 1)
        _write(best, labels, start, width, keys, out)


@serial
def drop(keys: np.ndarray, top_keys: np.ndarray, least: float, slots: np.ndarray) -> None:
    """Remove from each row's chosen experts, `slots` (B, k), those that are not needed, by writing −1.

    `keys` (B, k) are their log precisions, and `top_keys` (B, k) the largest over all the processes that hold
    experts. An expert is removed if it is not among those, or if its key less the row's largest is under
    `least`. `route` in gp/prospar/routing.py does the same.
    """
    for row in range(len(keys)):
        bound = max(top_keys[row, -1], top_keys[row, 0] + least)
        for slot in range(keys.shape[1]):
            slots[row, slot] = slots[row, slot] if keys[row, slot] >= bound else -1


@serial
def target_shares(
    keys: np.ndarray, top_keys: np.ndarray, least: float, softness: float, like: np.ndarray
) -> np.ndarray:
    """Return the target probabilities (B, k) with which the model learns to shortlist each row's experts.

    `keys` (B, k) are the log precisions log p_j of the row's chosen experts, and `top_keys` (B, k) the
    largest over all the processes that hold experts. An expert's target is its p_j^(1 / softness), divided by
    the sum of those of the `top_keys`. The sum leaves out any key whose difference from the largest is under
    `least`. The result has the dtype of `like`. For the experts in use, it equals `target_shares` in `route`
    of gp/prospar/routing.py.
    """
    out = np.zeros(keys.shape, like.dtype)
    for row in range(len(keys)):
        whole = 0.0
        peak = top_keys[row, 0]
        for slot in range(keys.shape[1]):
            if top_keys[row, slot] - peak < least:
                break
            share = np.exp(like.dtype.type((top_keys[row, slot] - peak) / softness))
            whole += share
            same = keys[row, slot] == top_keys[row, slot]
            out[row, slot] = share if same else np.exp((keys[row, slot] - peak) / softness)
        for slot in range(keys.shape[1]):
            out[row, slot] *= 1 / whole
    return out
