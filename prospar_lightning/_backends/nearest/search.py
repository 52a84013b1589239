"""The compiled search for the stored training points nearest to each query point, in an `Index` of R-trees.

`Searcher` in gp/nearest/index.py calls `find`. `Scanner`, in the same file, finds the same points in plain
torch, and gp/nearest/layout.py describes the arrays.

The search is best-first (Hjaltason and Samet 1999), and has no branch on a single candidate. It compares
*keys*. A key is a squared distance whose lowest bits are replaced by the candidate's number, so that one
vector holds and sorts both.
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

# The lowest bits of a key can hold this many different numbers.
NUMBERS = MAX_LEAVES * LEAF
# A squared distance below this belongs to a point or a box that exists.
FOUND = ABSENT / 2
# This is added to every squared distance, to keep clear of slow denormal numbers.
LEAST = 1e-100
# A point within this squared distance is the query point itself.
SAME = 1e-24
# A search round an artificial hole stops after this many leaves, if it has enough points. Many leaves lie on
# the rim of a hole, and any few of them will do, since real holes are ragged too.
HOLE_LEAVES = 8
# The LLVM type of a lane's index.
_INT = ir.IntType(32)
# The LLVM type of a vector of keys whose bits are read as integers.
_WORDS = ir.VectorType(ir.IntType(64), FAN)


class Records(NamedTuple):
    """The leaves, or the nodes, of the search trees, with the checksums that reveal a damaged checkpoint.

    A record is one leaf or one node, and `values` has a row for each of its fields. Consecutive records form
    chunks, and each chunk is checked when it is first read. These are the arrays of a `Bulk` in gp/bulk.py.
    """

    values: np.ndarray  # (records × fields, LEAF or FAN)
    words: np.ndarray  # the same memory as a flat array of 64-bit integers
    checksums: np.ndarray  # (chunks,), the checksum that each chunk should have
    checked: np.ndarray  # (chunks,), whether each chunk has been found to match its checksum
    fields: int  # the number of fields in a record


class Trees(NamedTuple):
    """The search trees over the stored training points, and the settings of a search for neighbours in them.

    There is a tree for each level, which is a random subset of the points. A point's tag packs its weight
    together with whether it is a training or a held-out point. The fields come from an `Index` and a `Query`.
    """

    leaves: Records
    nodes: Records
    roots: np.ndarray  # (levels,), the number of each level's root node
    sizes: np.ndarray  # (levels,), how many points to find in each level
    target: int  # the column of the target, which its tag and its known noise follow
    tag_limit: float  # only points with lower tags may be found
    spacing: float  # the unit of the offsets
    unit: float  # the unit of the targets


class Metrics(NamedTuple):
    """The factors by which the search for neighbours scales each input before it measures distances.

    Each metric holds the logs of d factors, less their mean. The first level (the sparsest subset of the
    stored points) has one metric. Each of its J points, the experts, has another for searching the denser
    levels nearby.
    """

    first: np.ndarray  # (d,), for the first level
    experts: np.ndarray  # (J, d), each expert's; those near a query point are mixed for the other levels


class Scratch(NamedTuple):
    """One thread's working arrays, which it reuses for every query point."""

    scale: np.ndarray  # (d,), the factors on the offsets in the level that is being searched
    frontier: np.ndarray  # (MAX_NODES, FAN), the keys of the children of each node that was opened
    opened: np.ndarray  # (MAX_NODES,), the numbers of those nodes
    visited: np.ndarray  # (MAX_LEAVES,), the numbers of the leaves that were visited
    candidates: np.ndarray  # (1, LEAF), the keys of one leaf's points
    best: np.ndarray  # (1, MAX_NEIGHBOURS), the smallest keys of any points so far, in ascending order


def _shuffled(builder: Any, a: Any, b: Any, places: Any) -> Any:
    """Emit a vector of the lanes `places` of a and b. The lanes of b are numbered after those of a."""
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, FAN)(list(places)))


@intrinsic
def _shifted(_: Any, before: Any, vector: Any) -> Any:
    """Return the last lane of `before`, followed by all but the last lane of `vector`."""
    return vector(before, vector), lambda _, builder, __, pair: _shuffled(
        builder, pair[0], pair[1], range(FAN - 1, 2 * FAN - 1)
    )


@intrinsic
def _smallest(_: Any, vector: Any) -> Any:
    """Return the smallest of the vector's lanes."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (least,) = values
        for step in (4, 2, 1):
            other = _shuffled(builder, least, least, (lane ^ step for lane in range(FAN)))
            least = builder.select(builder.fcmp_ordered("<", other, least), other, least)
        return builder.extract_element(least, _INT(0))

    return vector.dtype(vector), codegen


@intrinsic
def _numbered(_: Any, vector: Any, first: Any) -> Any:
    """Turn a SIMD vector of squared distances into keys, which also say which candidate each belongs to.

    The lowest bits of the distances are replaced by the numbers `first`, `first` + 1 and so on. The keys
    still sort by distance.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.insert_element(_WORDS(None), values[1], _INT(0))
        numbers = builder.add(_shuffled(builder, start, start, [0] * FAN), _WORDS(list(range(FAN))))
        cleared = builder.and_(builder.bitcast(values[0], _WORDS), _WORDS([-NUMBERS] * FAN))
        return builder.bitcast(builder.or_(cleared, numbers), values[0].type)

    return vector(vector, first), codegen


@inlined
def _number(key: float) -> int:
    """Return the number of the point or tree node that a search `key` belongs to.

    A key is a squared distance whose lowest bits have been replaced by that number.
    """
    return int(np.float64(key).view(np.int64)) & (NUMBERS - 1)


@helper
def _check_chunk(records: Records, chunk: int) -> bool:
    """Return and record whether a chunk (a run of a search tree's leaves or nodes) matches its checksum.

    A mismatch means that the stored tree is damaged. The checksum is that of `checksums` in gp/bulk.py.
    """
    size = CHUNK * records.fields * records.values.shape[1]
    total = np.uint64(0)
    for i, word in enumerate(records.words[chunk * size : (chunk + 1) * size]):
        total += (word ^ (word >> np.uint64(32))) * np.uint64(2 * i + 1)
    records.checked[chunk] = np.int64(total) == records.checksums[chunk]
    return records.checked[chunk]


@inlined
def _intact(records: Records, record: int) -> bool:
    """Return whether the search tree's leaf or node with the number `record` exists and is undamaged.

    It is undamaged if the chunk of records that holds it matches its checksum.
    """
    inside = 0 <= record < len(records.values) and record * records.fields < len(records.values)
    return inside and (records.checked[record // CHUNK] or _check_chunk(records, record // CHUNK))


@inlined
def _distances_to_children(
    x: np.ndarray, scale: np.ndarray, nodes: np.ndarray, node: int, excluded: float
) -> Vector:
    """Return the squared distances from x (d,) to the bounding boxes of a search tree node's FAN children.

    The offsets along the inputs are multiplied by `scale` (d,). A box that lies wholly within the squared
    distance `excluded` gets the huge distance ABSENT, so that the search skips it.
    """
    d = len(x)
    near = far = splat(nodes, LEAST)
    for e in range(d):
        below = (load(nodes, node * (2 * d + 1) + e, 0) - x[e]) * scale[e]
        above = (x[e] - load(nodes, node * (2 * d + 1) + d + e, 0)) * scale[e]
        gap = at_least(at_least(below, above), 0.0)
        reach = at_most(below, above)
        near = near + gap * gap
        far = far + reach * reach
    return if_less(excluded, far, at_most(near, ABSENT), ABSENT)


@inlined
def _distances_to_points(
    x: np.ndarray, scale: np.ndarray, trees: Trees, leaf: int, lane: int, excluded: float
) -> Vector:
    """Return the squared distances from x (d,) to one SIMD vector of a leaf's points, from point `lane` on.

    The offsets along the inputs are multiplied by `scale` (d,). A point gets the huge distance ABSENT if the
    search must skip it: if it lies within the squared distance `excluded`, or if `trees.tag_limit` rules it
    out, as it may a held-out point.
    """
    leaves = trees.leaves.values
    first = leaf * trees.leaves.fields
    square = splat(leaves, LEAST)
    for e in range(len(x)):
        gap = (load(leaves, first + e, lane) - x[e]) * scale[e]
        square += gap * gap
    tag = load(leaves, first + trees.target + 1, lane)
    return if_less(tag, trees.tag_limit, if_less(excluded, square, square, ABSENT), ABSENT)


@inlined
def _insert(candidates: np.ndarray, count: int, best: np.ndarray, size: int) -> None:
    """Merge the first `count` of the `candidates` into `best`, the sorted list of the `size` nearest so far.

    Both hold keys, which are squared distances with a point's number in their lowest bits.

    The list is held in the vectors a to d, which stay in registers. Inserting a key sets entry i to
    max(min(best[i], key), best[i − 1]). That needs the old entry i − 1, so the last vector is updated first.
    """
    zero = splat(best, 0.0)
    a = load(best, 0, 0)
    if size <= FAN:
        for key in candidates[0, :count]:
            a = at_least(at_most(a, key), _shifted(zero, a))
    elif size <= 2 * FAN:
        b = load(best, 0, FAN)
        for key in candidates[0, :count]:
            b = at_least(at_most(b, key), _shifted(a, b))
            a = at_least(at_most(a, key), _shifted(zero, a))
        store(best, 0, FAN, b)
    else:
        b = load(best, 0, FAN)
        c = load(best, 0, 2 * FAN)
        d = load(best, 0, 3 * FAN)
        for key in candidates[0, :count]:
            d = at_least(at_most(d, key), _shifted(c, d))
            c = at_least(at_most(c, key), _shifted(b, c))
            b = at_least(at_most(b, key), _shifted(a, b))
            a = at_least(at_most(a, key), _shifted(zero, a))
        store(best, 0, FAN, b)
        store(best, 0, 2 * FAN, c)
        store(best, 0, 3 * FAN, d)
    store(best, 0, 0, a)


@helper
def _search(x: np.ndarray, trees: Trees, level: int, excluded: float, scratch: Scratch) -> bool:
    """Search one tree for the stored points nearest to x (d,), beyond the squared distance `excluded`.

    `level` picks the tree, each of which holds a subset of the training points. Returns False if the tree is
    damaged. The points' keys, which are squared distances with a number in their lowest bits, are left in
    `scratch.best`. That number is LEAF times the leaf's position in `scratch.visited`, plus the point's
    position in the leaf. The plain torch version is `Scanner._nearest_in_level`, which excludes nothing.
    """
    scale, frontier, opened, visited, candidates, best = scratch
    size = trees.sizes[level]
    best[:] = ABSENT
    child = trees.roots[level]
    key = 0.0
    bound = FOUND
    nodes = 0
    leaves = 0
    most_leaves = HOLE_LEAVES if excluded > SAME else MAX_LEAVES
    while key < bound and nodes < MAX_NODES and leaves < (most_leaves if bound < FOUND else MAX_LEAVES):
        if child >= 0:  # The child is a node. A negative number stands for the leaf −1 − child.
            if not _intact(trees.nodes, child):
                return False
            store(
                frontier,
                nodes,
                0,
                _numbered(_distances_to_children(x, scale, trees.nodes.values, child, excluded), nodes * FAN),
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
                    _numbered(
                        _distances_to_points(x, scale, trees, -1 - child, lane, excluded),
                        leaves * LEAF + lane,
                    ),
                )
            # The keys below the bound move to the front, without a branch.
            count = 0
            for lane in range(LEAF):
                candidates[0, count] = candidate = candidates[0, lane]
                count += candidate < bound
            _insert(candidates, count, best, size)
            visited[leaves] = -1 - child
            bound = min(best[0, size - 1], FOUND)
            leaves += 1
        # Children are taken in ascending order, so the next one has the least key above the present one.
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
    """Fill `scale` (d,) with the factor on each input with which to search for a query point's neighbours.

    The factors are a weighted geometric mean of those of the nearest experts, as in `Parameters.at` of
    gp/nearest/model.py. An expert is a set of local parameters at a point of the first, sparsest subset of
    the training points, and the result serves to search the denser subsets. `places` and `squares` are those
    experts' positions and ascending squared distances.
    """
    edge = min(squares[-1], FOUND)
    inner = INNER * min(squares[0], FOUND)
    total = 0.0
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
    """Fill `places` with the positions, among the stored points, of the neighbours of a query point x (d,).

    Each level (a subset of the training points with its own tree) is searched in turn, and `places` gets −1
    where a level has too few points. Returns False if a tree is damaged.

    A negative `hole` leaves out no point, and zero leaves out those at x itself. A positive one leaves out
    all within that multiple of the squared distance to the farthest neighbour in the first level.
    """
    excluded = -1.0 if hole < 0 else SAME
    intact = True
    slot = 0
    best = scratch.best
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
        if level == 0:
            _local_scale(metrics, places[:size], best[0, :size], scratch.scale)
        slot += size
    return intact


@helper
def _gather(x: np.ndarray, places: np.ndarray, trees: Trees, rows: np.ndarray) -> float:
    """Copy one query point's neighbours, the stored points at `places`, into `rows` for kriging.

    Each row of `rows` (slots, columns) gets a neighbour's offset from x (d,), its target less a reference
    value, its weight, and any known noise variance. Returns that reference value, which is the target of the
    nearest point in the last of the searched trees that has any. A place of −1 stands for no neighbour. It is
    set to 0, and gets a row that has no effect on kriging.
    """
    leaves = trees.leaves.values
    fields = trees.leaves.fields
    target = trees.target
    d = len(x)
    per_spacing = 1 / trees.spacing
    per_unit = 1 / trees.unit
    centre = 0.0
    slot = 0
    for size in trees.sizes:
        if places[slot] >= 0:
            centre = leaves[places[slot] // LEAF * fields + target, places[slot] % LEAF]
        slot += size
    for j, place in enumerate(places):
        if place < 0:
            rows[j] = 0
            places[j] = 0
            rows[j, :d] = FAR
            rows[j, d + 1] = NO_COUNT
            continue
        first = place // LEAF * fields
        lane = place % LEAF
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
    """Find the stored training points nearest to each query point of x (n, d), and gather them for kriging.

    `rows` (n, slots, columns) gets the neighbours' offsets, targets and weights, `places` (n, slots) their
    positions among the stored points, and `centres` (n,) the reference value that was subtracted from their
    targets. A centre is NaN if that search met a damaged part of the trees.

    `holes` (n,) says which points to leave out around each query point: none if it is negative, those at the
    point itself if it is zero, and otherwise all within a radius that grows with it. Thread `worker` of
    `workers` does its share of the points. `Scanner` in gp/nearest/index.py is the plain torch version.
    """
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
