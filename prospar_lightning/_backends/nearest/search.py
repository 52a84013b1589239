"""Best-first search for the nearest rows (Hjaltason and Samet 1999), with no branch on a single candidate.

A candidate's number replaces the lowest bits of its squared distance, so one vector holds and sorts both.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from prospar_lightning._backends.jit import helper, inlined, threaded
from prospar_lightning._backends.simd import Vector, at_least, at_most, if_less, load, splat, store
from prospar_lightning.gp.bulk import CHUNK
from prospar_lightning.gp.nearest.kriging import INNER, LEAST_WEIGHT
from prospar_lightning.gp.nearest.layout import (
    ABSENT,
    FAN,
    FAR,
    LEAF,
    MAX_LEAVES,
    MAX_NEIGHBOURS,
    MAX_NODES,
    NO_COUNT,
    SPLIT_UNIT,
)

NUMBERS = MAX_LEAVES * LEAF
FOUND = ABSENT / 2  # distances below this are of real rows
# Added to every squared distance, to keep clear of slow denormal numbers.
LEAST = 1e-100
# A row nearer than this is the question itself.
SAME = 1e-24
# Many leaves lie on the rim of a hole. Any few of them will do, since real holes are ragged too.
HOLE_LEAVES = 8
_INT, _WORDS = ir.IntType(32), ir.VectorType(ir.IntType(64), FAN)


class Records(NamedTuple):
    """A `Bulk`, with its records' fields as rows."""

    values: np.ndarray
    words: np.ndarray  # the same memory, flat
    checksums: np.ndarray
    checked: np.ndarray
    fields: int  # in a record


class Trees(NamedTuple):
    leaves: Records
    nodes: Records
    roots: np.ndarray  # one for each level
    sizes: np.ndarray  # how many rows to find in each
    target: int  # the column of the target, which its tag and its known noise follow
    tag_limit: float  # rows with lower tags are admitted
    spacing: float  # the unit of the offsets
    unit: float  # that of the targets


class Metrics(NamedTuple):
    """Logs of the factors on the offsets, less their mean."""

    first: np.ndarray  # (d,), for the first level
    experts: np.ndarray  # (J, d), for the other levels, each round its own place


class Scratch(NamedTuple):
    scale: np.ndarray
    frontier: np.ndarray  # the numbered distances of the children of each node that was opened
    opened: np.ndarray
    visited: np.ndarray
    candidates: np.ndarray
    best: np.ndarray


def _shuffled(builder: Any, a: Any, b: Any, places: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, FAN)(list(places)))


@intrinsic
def _shifted(_: Any, before: Any, vector: Any) -> Any:
    """The last lane of `before`, then all but the last of `vector`."""
    return vector(before, vector), lambda _, builder, __, pair: _shuffled(
        builder, pair[0], pair[1], range(FAN - 1, 2 * FAN - 1)
    )


@intrinsic
def _smallest(_: Any, vector: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (least,) = values
        for step in (4, 2, 1):
            other = _shuffled(builder, least, least, (lane ^ step for lane in range(FAN)))
            least = builder.select(builder.fcmp_ordered("<", other, least), other, least)
        return builder.extract_element(least, _INT(0))

    return vector.dtype(vector), codegen


@intrinsic
def _numbered(_: Any, vector: Any, first: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.insert_element(_WORDS(None), values[1], _INT(0))
        numbers = builder.add(_shuffled(builder, start, start, [0] * FAN), _WORDS(list(range(FAN))))
        cleared = builder.and_(builder.bitcast(values[0], _WORDS), _WORDS([-NUMBERS] * FAN))
        return builder.bitcast(builder.or_(cleared, numbers), values[0].type)

    return vector(vector, first), codegen


@inlined
def _number(key: float) -> int:
    return int(np.float64(key).view(np.int64)) & (NUMBERS - 1)


@helper
def _check(records: Records, chunk: int) -> bool:
    """As `bulk.checksums`."""
    size, total = CHUNK * records.fields * records.values.shape[1], np.uint64(0)
    for i, word in enumerate(records.words[chunk * size : (chunk + 1) * size]):
        total += (word ^ (word >> np.uint64(32))) * np.uint64(2 * i + 1)
    records.checked[chunk] = np.int64(total) == records.checksums[chunk]
    return records.checked[chunk]


@inlined
def _intact(records: Records, record: int) -> bool:
    inside = 0 <= record < len(records.values) and record * records.fields < len(records.values)
    return inside and (records.checked[record // CHUNK] or _check(records, record // CHUNK))


@inlined
def _to_children(x: np.ndarray, scale: np.ndarray, nodes: np.ndarray, node: int, excluded: float) -> Vector:
    d = len(x)
    near = far = splat(nodes, LEAST)
    for e in range(d):
        below = (load(nodes, node * (2 * d + 1) + e, 0) - x[e]) * scale[e]
        above = (x[e] - load(nodes, node * (2 * d + 1) + d + e, 0)) * scale[e]
        gap, reach = at_least(at_least(below, above), 0.0), at_most(below, above)
        near, far = near + gap * gap, far + reach * reach
    return if_less(excluded, far, at_most(near, ABSENT), ABSENT)


@inlined
def _to_rows(x: np.ndarray, scale: np.ndarray, trees: Trees, leaf: int, lane: int, excluded: float) -> Vector:
    leaves, first = trees.leaves.values, leaf * trees.leaves.fields
    square = splat(leaves, LEAST)
    for e in range(len(x)):
        gap = (load(leaves, first + e, lane) - x[e]) * scale[e]
        square += gap * gap
    tag = load(leaves, first + trees.target + 1, lane)
    return if_less(tag, trees.tag_limit, if_less(excluded, square, square, ABSENT), ABSENT)


@inlined
def _insert(candidates: np.ndarray, count: int, best: np.ndarray, size: int) -> None:
    """Into the sorted `best`, in registers."""
    zero, a = splat(best, 0.0), load(best, 0, 0)
    if size <= FAN:
        for key in candidates[0, :count]:
            a = at_least(at_most(a, key), _shifted(zero, a))
    elif size <= 2 * FAN:
        b = load(best, 0, FAN)
        for key in candidates[0, :count]:
            b, a = at_least(at_most(b, key), _shifted(a, b)), at_least(at_most(a, key), _shifted(zero, a))
        store(best, 0, FAN, b)
    else:
        b, c, d = load(best, 0, FAN), load(best, 0, 2 * FAN), load(best, 0, 3 * FAN)
        for key in candidates[0, :count]:
            d, c = at_least(at_most(d, key), _shifted(c, d)), at_least(at_most(c, key), _shifted(b, c))
            b, a = at_least(at_most(b, key), _shifted(a, b)), at_least(at_most(a, key), _shifted(zero, a))
        store(best, 0, FAN, b)
        store(best, 0, 2 * FAN, c)
        store(best, 0, 3 * FAN, d)
    store(best, 0, 0, a)


@helper
def _search(x: np.ndarray, trees: Trees, level: int, excluded: float, scratch: Scratch) -> bool:
    """Puts the nearest rows beyond the squared distance `excluded` in `best`. False if a tile is damaged."""
    (scale, frontier, opened, visited, candidates, best), size = scratch, trees.sizes[level]
    best[:] = ABSENT
    child, key, bound, nodes, leaves = trees.roots[level], 0.0, FOUND, 0, 0
    most = HOLE_LEAVES if excluded > SAME else MAX_LEAVES
    while key < bound and nodes < MAX_NODES and leaves < (most if bound < FOUND else MAX_LEAVES):
        if child >= 0:
            if not _intact(trees.nodes, child):
                return False
            store(
                frontier,
                nodes,
                0,
                _numbered(_to_children(x, scale, trees.nodes.values, child, excluded), nodes * FAN),
            )
            opened[nodes] = child
            nodes += 1
        else:
            if not _intact(trees.leaves, -1 - child):
                return False
            for lane in range(0, LEAF, FAN):
                store(
                    candidates,
                    0,
                    lane,
                    _numbered(_to_rows(x, scale, trees, -1 - child, lane, excluded), leaves * LEAF + lane),
                )
            count = 0
            for lane in range(LEAF):
                candidates[0, count] = candidate = candidates[0, lane]
                count += candidate < bound
            _insert(candidates, count, best, size)
            visited[leaves], bound = -1 - child, min(best[0, size - 1], FOUND)
            leaves += 1
        # Keys only grow, so the next is the least that is larger.
        least = splat(frontier, ABSENT)
        for node in range(nodes):
            keys = load(frontier, node, 0)
            least = at_most(least, if_less(key, keys, keys, ABSENT))
        key = _smallest(least)
        if key < bound:
            parent, lane = divmod(_number(key), FAN)
            child = int(trees.nodes.values[(opened[parent] + 1) * trees.nodes.fields - 1, lane])
    return True


@helper
def _local_scale(metrics: Metrics, places: np.ndarray, squares: np.ndarray, scale: np.ndarray) -> None:
    """As `Parameters.at`."""
    edge, inner, total = min(squares[-1], FOUND), INNER * min(squares[0], FOUND), 0.0
    scale[:] = 0
    for j in range(len(places) - 1):
        weight = (1 + LEAST_WEIGHT - min((min(squares[j], FOUND) - inner) / (edge - inner), 1.0)) ** 2
        total += weight
        for e in range(len(scale)):
            scale[e] += weight * metrics.experts[min(max(places[j], 0), len(metrics.experts) - 1), e]
    for e in range(len(scale)):
        scale[e] = np.exp(scale[e] / total)


@helper
def _find(
    x: np.ndarray, hole: float, metrics: Metrics, trees: Trees, scratch: Scratch, places: np.ndarray
) -> bool:
    """Fills `places`, with −1 where a level has too few rows."""
    excluded, intact, slot, best = -1.0 if hole < 0 else SAME, True, 0, scratch.best
    for e in range(len(x)):
        scratch.scale[e] = np.exp(metrics.first[e])
    if hole > 0:
        intact = _search(x, trees, 0, SAME, scratch)
        excluded = hole * best[0, trees.sizes[0] - 1] if best[0, trees.sizes[0] - 1] < FOUND else SAME
    for level, size in enumerate(trees.sizes):
        intact &= _search(x, trees, level, excluded, scratch)
        for j in range(size):
            visit, lane = divmod(_number(best[0, j]), LEAF)
            places[slot + j] = scratch.visited[visit] * LEAF + lane if best[0, j] < FOUND else -1
        if not level:
            _local_scale(metrics, places[:size], best[0, :size], scratch.scale)
        slot += size
    return intact


@helper
def _gather(x: np.ndarray, places: np.ndarray, trees: Trees, rows: np.ndarray) -> float:
    """Returns the centre: the target of the last level's nearest row."""
    leaves, fields, target, d = trees.leaves.values, trees.leaves.fields, trees.target, len(x)
    per_spacing, per_unit, centre, slot = 1 / trees.spacing, 1 / trees.unit, 0.0, 0
    for size in trees.sizes:
        if places[slot] >= 0:
            centre = leaves[places[slot] // LEAF * fields + target, places[slot] % LEAF]
        slot += size
    for j, place in enumerate(places):
        if place < 0:
            rows[j], places[j] = 0, 0
            rows[j, :d], rows[j, d + 1] = FAR, NO_COUNT
            continue
        first, lane = place // LEAF * fields, place % LEAF
        for e in range(d):
            rows[j, e] = min(max((leaves[first + e, lane] - x[e]) * per_spacing, -FAR), FAR)
        rows[j, d] = (leaves[first + target, lane] - centre) * per_unit
        tag = leaves[first + target + 1, lane]
        rows[j, d + 1] = tag - SPLIT_UNIT * np.floor(tag / SPLIT_UNIT)
        if rows.shape[1] > d + 2:
            rows[j, d + 2] = leaves[first + target + 2, lane] * per_unit * per_unit
    return centre


@threaded
def find(
    worker: int,
    workers: int,
    rows: np.ndarray,
    places: np.ndarray,
    centres: np.ndarray,
    x: np.ndarray,
    holes: np.ndarray,
    metrics: Metrics,
    trees: Trees,
) -> None:
    """Fills the arrays of a `Neighbours`, whose centre is NaN where a tile is damaged."""
    scratch = Scratch(
        np.empty(x.shape[1]),
        np.empty((MAX_NODES, FAN)),
        np.empty(MAX_NODES, np.int64),
        np.empty(MAX_LEAVES, np.int64),
        np.empty((1, LEAF)),
        np.empty((1, MAX_NEIGHBOURS)),
    )
    for i in range(len(x) * worker // workers, len(x) * (worker + 1) // workers):
        intact = _find(x[i], holes[i], metrics, trees, scratch, places[i])
        centres[i] = _gather(x[i], places[i], trees, rows[i]) if intact else np.nan
