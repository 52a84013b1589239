"""Choosing experts: the shortlist by envelope, then the best few by exact score. One row per lane."""

import numpy as np

from prospar_lightning.gp.fused.blocks import FULL, WIDTH, multiply, new_block
from prospar_lightning.gp.fused.jit import inlined, threaded
from prospar_lightning.gp.fused.simd import Vector, if_less, lanes, load, splat, store
from prospar_lightning.gp.routing import LOWEST_SCORE, TIE_BREAK


@inlined
def _insert(best: np.ndarray, labels: np.ndarray, t: int, value: Vector, label: Vector) -> None:
    """Put a value into each lane's descending list, without a branch."""
    for rank in range(best.shape[0]):
        held, held_label = load(best, rank, t), load(labels, rank, t)
        store(best, rank, t, if_less(held, value, value, held))
        store(labels, rank, t, if_less(held, value, label, held_label))
        value, label = if_less(held, value, held, value), if_less(held, value, held_label, label)


@threaded
def shortlist(
    worker: int, workers: int, features: np.ndarray, weights: np.ndarray, groups: int, out: np.ndarray
) -> None:
    depth = out.shape[1] // groups
    block, scores = new_block(features.shape[1], WIDTH, features), new_block(16, WIDTH, features)
    best, labels = new_block(depth, WIDTH, features), new_block(depth, WIDTH, features)
    last = len(features) * (worker + 1) // workers
    for start in range(len(features) * worker // workers, last, WIDTH):
        width = min(WIDTH, last - start)
        for t in range(width):
            for f in range(features.shape[1]):
                block[f, t] = features[start + t, f]
        for group in range(groups):
            best[:], labels[:] = -np.inf, -1
            members = weights[group::groups]
            for first in range(0, len(members), len(scores)):
                some = members[first : first + len(scores)]
                multiply(some, block, scores, width, FULL)
                for i in range(len(some)):
                    label = splat(block, (first + i) * groups + group)
                    for t in range(0, width, lanes(block)):
                        _insert(best, labels, t, load(scores, i, t), label)
            for t in range(width):
                for rank in range(depth):
                    out[start + t, rank * groups + group] = labels[rank, t]


@threaded
def best(
    worker: int, workers: int, scored: tuple, ids: np.ndarray, keys: np.ndarray, out: np.ndarray
) -> None:
    """Ranks by counting: no branch depends on the data."""
    scores, places, candidates = scored
    count, kept, step = candidates.shape[1], out.shape[1], lanes(keys)
    row_keys, ranks = new_block(1, count + 2 * step, keys), new_block(1, count + 2 * step, keys)
    spare_keys, spare = np.empty(kept + 1), np.empty(kept + 1, out.dtype)
    for row in range(len(out) * worker // workers, len(out) * (worker + 1) // workers):
        for c in range(count):
            row_keys[0, c] = -np.inf
            if places[row, c] >= 0:
                row_keys[0, c] = (
                    max(scores[places[row, c]], LOWEST_SCORE) - TIE_BREAK * ids[candidates[row, c]]
                )
        for t in range(0, count, 2 * step):
            left, right = load(row_keys, 0, t), load(row_keys, 0, t + step)
            left_rank = right_rank = splat(keys, 0)
            for c in range(count):
                left_rank += if_less(left, row_keys[0, c], 1.0, 0.0)
                right_rank += if_less(right, row_keys[0, c], 1.0, 0.0)
            store(ranks, 0, t, left_rank)
            store(ranks, 0, t + step, right_rank)
        spare_keys[:], spare[:] = -np.inf, -1
        for c in range(count):
            place = min(int(ranks[0, c]), kept)
            spare_keys[place], spare[place] = row_keys[0, c], candidates[row, c]
        for slot in range(kept):
            keys[row, slot], out[row, slot] = spare_keys[slot], spare[slot]
