"""Choosing experts: the shortlist by envelope, then the best few by exact score. One row per lane."""

import numpy as np

from prospar_lightning.gp.fused import expert
from prospar_lightning.gp.fused.blocks import FULL, WIDTH, multiply, new_block, share_of
from prospar_lightning.gp.fused.jit import helper, inlined, threaded
from prospar_lightning.gp.fused.records import Arrays, Pairs
from prospar_lightning.gp.fused.simd import Vector, at_least, at_most, if_less, lanes, load, splat, store

ENVELOPES_AT_A_TIME = 16


@inlined
def _insert(best: np.ndarray, labels: np.ndarray, t: int, value: Vector, label: Vector) -> None:
    """Put a value into each lane's descending list, without a branch."""
    for rank in range(best.shape[0]):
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
        for f in range(rows.shape[1]):
            block[f, t] = rows[np.uintp(start + t), f]


@helper
def _write(
    best: np.ndarray, labels: np.ndarray, start: int, width: int, keys: np.ndarray, out: np.ndarray
) -> None:
    for t in range(width):
        for rank in range(best.shape[0]):
            keys[np.uintp(start + t), rank], out[np.uintp(start + t), rank] = best[rank, t], labels[rank, t]


@threaded
def shortlist(
    worker: int, workers: int, features: np.ndarray, weights: np.ndarray, groups: int, out: np.ndarray
) -> None:
    depth, (first_row, last_row) = out.shape[1] // groups, share_of(worker, workers, len(out))
    block, scores = (
        new_block(features.shape[1], WIDTH, features),
        new_block(np.int64(ENVELOPES_AT_A_TIME), WIDTH, features),
    )
    best, labels = new_block(depth, WIDTH, features), new_block(depth, WIDTH, features)
    for start in range(first_row, last_row, WIDTH):
        width = min(WIDTH, last_row - start)
        _turn(features, start, width, block)
        for group in range(groups):
            _clear(best, labels, width)
            members = weights[group::groups]
            for first in range(0, len(members), len(scores)):
                some = members[first : first + len(scores)]
                multiply(some, block, scores, width, FULL)
                for i in range(len(some)):
                    label = splat(block, (first + i) * groups + group)
                    for t in range(0, width, lanes(block)):
                        _insert(best, labels, t, load(scores, i, t), label)
            for rank in range(depth):
                for t in range(width):
                    out[np.uintp(start + t), np.uintp(rank * groups + group)] = labels[rank, t]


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
    """Every row has the same `candidates`, so nothing needs sorting, and a block of rows stays
    in the cache.
    """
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
                _insert(best, labels, t, load(offered, 0, t), splat(keys, j))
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
                _insert(best, labels, t, load(offered, c, t), load(numbers, c, t))
        _write(best, labels, start, width, keys, out)
