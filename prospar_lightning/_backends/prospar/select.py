"""Choosing experts: the shortlist by envelope, then the best few by exact score. One row per lane."""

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

ENVELOPES_AT_A_TIME = 16
# They keep the argument of exp finite, and in its range.
LOWEST, NEGLIGIBLE = -1e37, -60.0


@inlined
def _insert(best: np.ndarray, labels: np.ndarray, t: int, value: Vector, label: Vector, count: int) -> None:
    """Put a value into each lane's descending list of `count`, without a branch."""
    for rank in range(min(count, len(best))):
        held, held_label = load(best, rank, t), load(labels, rank, t)
        store(best, rank, t, at_least(held, value))
        store(labels, rank, t, if_less(held, value, label, held_label))
        value, label = at_most(value, held), if_less(held, value, held_label, label)


@helper
def _clear(best: np.ndarray, labels: np.ndarray, width: int) -> None:
    for rank in range(best.shape[0]):
        for t in range(0, width, lanes(best)):
            store(best, rank, t, splat(best, -np.inf))
            store(labels, rank, t, splat(labels, -1))


@helper
def _turn(rows: np.ndarray, start: int, width: int, block: np.ndarray) -> None:
    for t in range(width):
        for f in range(len(block)):
            block[f, t] = rows[np.uintp(start + t), f]


@helper
def _write(
    best: np.ndarray, labels: np.ndarray, start: int, width: int, keys: np.ndarray, out: np.ndarray
) -> None:
    for t in range(width):
        for rank in range(best.shape[0]):
            keys[np.uintp(start + t), rank], out[np.uintp(start + t), rank] = best[rank, t], labels[rank, t]


@helper
def _log_totals(scores: np.ndarray, width: int, out: np.ndarray) -> None:
    """log Σ exp of each column."""
    for t in range(0, width, lanes(scores)):
        top, whole = splat(scores, -np.inf), splat(scores, 0)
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
    _clear(best, labels, width)
    members = weights[group::groups]
    for first in range(0, len(members), len(work)):
        some = members[first : first + len(work)]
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
    """Most ranks hold nothing promising for any lane, and are passed over whole."""
    for first in range(0, width, lanes(best)):
        bounds = at_least(load(totals, 0, first), LOWEST) + least
        for c in range(len(best)):
            wanted = if_less(load(best, c, first), bounds, 0.0, 1.0)
            if total(wanted) == 0:
                continue
            store(totals, 1, first, wanted)
            for t in range(first, min(first + lanes(best), width)):
                row, lane = np.uintp(start + t), np.uintp(t)
                slot = np.uintp(out.counts[row])
                out.experts[row, slot], out.scores[row, slot] = labels[c, lane], best[c, lane]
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
    """The best of each group, but for those whose log share among them is under `least`."""
    size, (first_row, last_row) = out.experts.shape[1], share_of(worker, workers, len(features))
    depth, room = size // groups, min(WIDTH, whole_vectors(last_row - first_row, features))
    block = new_block(weights.shape[1], room, features)
    work = new_block(np.int64(ENVELOPES_AT_A_TIME), room, features)
    best, labels = new_block(size, room, features), new_block(size, room, features)
    for start in range(first_row, last_row, WIDTH):
        width = min(WIDTH, last_row - start)
        _turn(features, start, width, block)
        for group in range(groups):
            ranks = slice(group * depth, (group + 1) * depth)
            _best_of_group(weights, group, groups, block, width, work, best[ranks], labels[ranks])
        _log_totals(best, width, work)
        _keep_promising(best, labels, work, least, start, width, out)


@serial
def packed(offers: Offers, totals: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Rows of candidates and their log shares of `totals`, no longer than they need be."""
    most = 1
    for count in offers.counts:
        most = max(most, count)
    kept, shares = np.full((len(totals), most), -1), np.zeros((len(totals), most), totals.dtype)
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
    """All rows have the same `candidates`, so nothing needs sorting, and a block stays in the cache."""
    centre, (first_row, last_row) = experts.matrices.centre, share_of(worker, workers, len(x))
    scratch, one = expert.new_scratch(x, experts.matrices.points.shape[1], np.int64(0)), np.int64(1)
    block, scores, offered = (
        new_block(x.shape[1], WIDTH, x),
        new_block(one, WIDTH, x),
        new_block(one, WIDTH, keys),
    )
    best, labels = new_block(out.shape[1], WIDTH, keys), new_block(out.shape[1], WIDTH, keys)
    for start in range(first_row, last_row, WIDTH):
        width = min(WIDTH, last_row - start)
        _turn(x, start, width, block)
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
                offered[0, t] = expert.key(scores[0, t], number)
            for t in range(0, width, lanes(keys)):
                _insert(best, labels, t, load(offered, 0, t), splat(keys, j), len(best))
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
    """`scores` holds the pairs' keys."""
    places, (first_row, last_row) = pairs.places, share_of(worker, workers, len(out))
    offered, numbers = (
        new_block(candidates.shape[1], WIDTH, keys),
        new_block(candidates.shape[1], WIDTH, keys),
    )
    best, labels = new_block(out.shape[1], WIDTH, keys), new_block(out.shape[1], WIDTH, keys)
    for start in range(first_row, last_row, WIDTH):
        width = min(WIDTH, last_row - start)
        _clear(best, labels, width)
        for t in range(width):
            row = np.uintp(start + t)
            for c in range(len(offered)):
                offered[c, t] = scores[np.uintp(places[row, c])] if places[row, c] >= 0 else -np.inf
                numbers[c, t] = candidates[row, c]
        for c in range(len(offered)):
            for t in range(0, width, lanes(keys)):
                _insert(best, labels, t, load(offered, c, t), load(numbers, c, t), c + 1)
        _write(best, labels, start, width, keys, out)


@serial
def drop(keys: np.ndarray, leaders: np.ndarray, least: float, slots: np.ndarray) -> None:
    """Empty the slots that are not among the leaders, or have a log weight under `least`."""
    for row in range(len(keys)):
        bound = max(leaders[row, -1], leaders[row, 0] + least)
        for slot in range(keys.shape[1]):
            slots[row, slot] = slots[row, slot] if keys[row, slot] >= bound else -1


@serial
def earned(
    keys: np.ndarray, leaders: np.ndarray, least: float, softness: float, like: np.ndarray
) -> np.ndarray:
    """Each key's softened share among the leaders."""
    out = np.zeros(keys.shape, like.dtype)
    for row in range(len(keys)):
        whole, peak = 0.0, leaders[row, 0]
        for slot in range(keys.shape[1]):
            if leaders[row, slot] - peak < least:
                break
            share = np.exp(like.dtype.type((leaders[row, slot] - peak) / softness))
            whole += share
            same = keys[row, slot] == leaders[row, slot]
            out[row, slot] = share if same else np.exp((keys[row, slot] - peak) / softness)
        for slot in range(keys.shape[1]):
            out[row, slot] *= 1 / whole
    return out
