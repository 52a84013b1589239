"""Builds the search trees of the training rows from a stream, in memory that does not grow with the rows.

`auto/members/nearest/member.py` calls `build`, which makes three passes:

1. Deal the rows at random into the index's levels, and each level into *tiles*, which are boxes of the input
   space that hold few enough rows to fit in memory.
2. Sort each tile's rows into leaves.
3. Put a tree over each tile's leaves.

A *level* is a random subset of the rows, and the levels rise in density. Each has a root that joins the trees
of its tiles. The tiles are stored end to end, with neighbouring ones together. Each pass consists of jobs,
which are shared out among the ranks and their threads.
"""

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from prospar_lightning.gp.bulk import Bulk, Store
from prospar_lightning.gp.nearest.index import Index
from prospar_lightning.gp.nearest.layout import ABSENT, FAN, LEAF, LEAST_COUNT, SPLIT_UNIT
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.hashing import drop_copied_rows, row_hashes
from prospar_lightning.optim.budget import UNLIMITED, Budget

# A tile holds about this many numbers.
TILE_NUMBERS = 2**21
# The cuts between the tiles are chosen from a sample of this many rows.
SAMPLE_ROWS = 2**18
# The first pass has this many jobs, or two for each thread if that is more. Each writes a piece of every
# tile.
FEWEST_JOBS = 16
# The salt of the hash that deals rows into levels. No rule for holding out rows uses it, so a row's level is
# independent of whether it is held out.
SALT = -7

# A function that reads one block of the table's rows.
Block = Callable[[], SplitRows]


def build(
    index: Index,
    blocks: Sequence[Block],
    total: int,
    sample: np.ndarray,
    shares: list[float],
    scales: list[np.ndarray],
    store: Store,
    budget: Budget = UNLIMITED,
) -> None:
    """Store the rows of all `blocks` in an index's search trees, in place of any rows that it holds.

    The rows are dealt at random into levels, which are subsets of rising density with a tree each. A level is
    built in tiles, which are boxes of the input space whose rows fit in memory.

    Args:
        index: The index. Its embedding and its scaling must be set already.
        blocks: Functions that each read a block of rows.
        total: About how many rows there are.
        sample: The standardised inputs (n, d) of a sample of the rows, which decides where tiles are cut.
        shares: For each level, the share of the distinct inputs that it and the levels before it hold.
        scales: For each level, the factors (d,) on the inputs when choosing the input along which to cut.
        store: Where the pieces of the arrays are kept between the passes.
        budget: It only keeps the progress display alive, since half an index would be of no use.
    """
    from prospar_lightning._backends.nearest.ordering import kd_order

    leaf_shape = (index.column(index.components), LEAF)
    node_shape = (2 * index.inputs + 1, FAN)
    # The index is sent along with the jobs, so it is emptied first.
    index.leaves = Bulk([0, *leaf_shape])
    index.nodes = Bulk([0, *node_shape])
    # The first level is a single tile, because the cuts between its leaves define `Index.regions`.
    tile_counts = [1, *(1 + int(share * total * leaf_shape[0] / TILE_NUMBERS) for share in np.diff(shares))]
    cuts = [
        kd_order(sample, scale, -(-len(sample) // count))[1]
        for count, scale in zip(tile_counts, scales, strict=True)
    ]
    tiling = _Tiling(index, shares, scales, cuts, store)

    threads = torch.get_num_threads()

    def run_pass(function: Callable[..., Any], *arguments: Sequence[Any]) -> list:
        """Map a function over the `arguments` on all ranks. A rank takes one job for each of its threads."""
        jobs = list(zip(*arguments, strict=False))
        bundles = [jobs[start : start + threads] for start in range(0, len(jobs), threads)]
        results = []
        for of_bundle in store.team.map(partial(_in_threads, function), bundles):
            results += of_bundle
            budget.used()
        return results

    job_count = min(len(blocks), max(FEWEST_JOBS, 2 * store.team.size * threads))
    job_blocks = np.array_split(np.array(blocks), job_count)
    written, splits = zip(*run_pass(tiling.deal, range(len(job_blocks)), job_blocks), strict=True)
    index.stored.fill_(max(splits))

    # A level without rows still gets a tile, so that it has a root.
    tiles = sorted({(level, 0) for level in range(len(cuts))}.union(*written))
    pieces = [[job for job, its_tiles in enumerate(written) if tile in its_tiles] for tile in tiles]
    leaf_counts, leaf_cuts = zip(*run_pass(tiling.sort, tiles, pieces), strict=True)
    index.cuts = torch.from_numpy(leaf_cuts[0])

    first_leaves = [0, *itertools.accumulate(leaf_counts)]
    *first_nodes, next_node = [0, *itertools.accumulate(map(_count_nodes, leaf_counts))]
    tile_roots = run_pass(tiling.join, tiles, first_leaves, first_nodes)

    for level in range(len(cuts)):
        in_level = [number for number, tile in enumerate(tiles) if tile[0] == level]
        entries = np.concatenate([tile_roots[number] for number in in_level])
        index.roots[level] = int(_write_tree(entries, next_node, store, "roots")[0, -1])
        index.ends[level] = first_leaves[in_level[-1] + 1]
        next_node += _count_nodes(len(in_level))
    index.leaves = store.finish([f"leaves-{level}-{tile}" for level, tile in tiles], leaf_shape)
    index.nodes = store.finish([*(f"nodes-{level}-{tile}" for level, tile in tiles), "roots"], node_shape)


def _in_threads(function: Callable[..., Any], jobs: list[tuple]) -> list:
    """Call a function on each tuple of arguments in `jobs`, in parallel, and return the results in order."""
    if len(jobs) == 1:
        return [function(*jobs[0])]
    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(lambda job: function(*job), jobs))


@dataclass(frozen=True)
class _Tiling:
    """The three passes that build the search trees of the training rows, and the settings that they share.

    The rows are dealt into levels (random subsets), and each level into tiles (boxes of the input space whose
    rows fit in memory). A tile's name is (level, number).
    """

    index: Index
    shares: list[float]
    scales: list[np.ndarray]
    cuts: list[np.ndarray]  # for each level, the planes between its tiles, as `kd_order` returns them
    store: Store

    def deal(self, job: int, blocks: Sequence[Block]) -> tuple[set[tuple[int, int]], int]:
        """Read some blocks of rows, and append each row to the store under the tile that it belongs to.

        A tile is a box of the input space within one level, which is a random subset of the rows. Each `job`
        writes its own piece of every tile. A row's level follows from a hash of its inputs, so rows with the
        same inputs end up in the same tile.

        Returns the names (level, number) of the tiles that got rows, and the largest `Split` among the rows,
        which says whether any are held out.
        """
        from prospar_lightning._backends.nearest.ordering import leaf_of

        written = set()
        last_split = 0
        for block in (read() for read in blocks):
            records = _records(self.index, block)
            last_split = max(last_split, int(block.split.max()))
            levels = np.searchsorted(self.shares[:-1], row_hashes(records[:, : self.index.inputs], SALT))
            for level, cuts in enumerate(self.cuts):
                in_level = records[levels == level]
                tiles = leaf_of(in_level, cuts).astype(np.min_scalar_type(len(cuts)))
                in_level = in_level.take(tiles.argsort(kind="stable"), axis=0)
                for tile, part in enumerate(np.split(in_level, np.bincount(tiles).cumsum()[:-1])):
                    if len(part):
                        self.store.append(f"rows-{level}-{tile}-{job}", part)
                        written.add((level, tile))
        return written, last_split

    def sort(self, name: tuple[int, int], pieces: list[int]) -> tuple[int, np.ndarray | None]:
        """Sort the rows of one tile (a box of the input space) into the leaves of a search tree.

        Rows with equal inputs are merged first. The leaves are stored with their bounding boxes. `name` is
        the tile's (level, number), where a level is a random subset of the rows, and `pieces` are the numbers
        of the jobs that wrote rows to the tile.

        Returns the number of leaves, and the splitting planes between them if the tile is in the first level,
        or otherwise None.
        """
        from prospar_lightning._backends.nearest.ordering import kd_order

        level, tile = name
        d = self.index.inputs
        width = self.index.column(self.index.components)
        records = self.store.take([f"rows-{level}-{tile}-{job}" for job in pieces], (width,))
        # A tile without rows gets one absent point at the origin.
        points = (
            _merge_replicates(self.index, records)
            if pieces
            else np.where(np.arange(width) < d, 0, ABSENT)[None]
        )
        order, cuts = kd_order(points, self.scales[level], LEAF)
        # The last leaf is filled up with absent copies of its last point, which do not enlarge its box.
        points = points.take(np.pad(order, (0, -len(order) % LEAF), mode="edge"), axis=0)
        points[len(order) :, d:] = ABSENT
        leaves = np.ascontiguousarray(points.reshape(-1, LEAF, width).swapaxes(1, 2))
        self.store.append(f"leaves-{level}-{tile}", leaves)
        self.store.append(f"boxes-{level}-{tile}", np.hstack(torch.from_numpy(leaves[:, :d]).aminmax(dim=2)))
        return len(leaves), None if level else cuts

    def join(self, name: tuple[int, int], first_leaf: int, first_node: int) -> np.ndarray:
        """Build and store the search tree over the leaves of the tile `name`, a box of the input space.

        `first_leaf` and `first_node` are the numbers that the tile's first leaf and node have in the whole
        index. Returns the two corners of the root's bounding box followed by its number, as (1, 2 d + 1).
        """
        level, tile = name
        boxes = self.store.take([f"boxes-{level}-{tile}"], (2 * self.index.inputs,))
        entries = np.column_stack([boxes, -1 - first_leaf - np.arange(len(boxes))])
        return _write_tree(entries, first_node, self.store, f"nodes-{level}-{tile}")


def _write_tree(entries: np.ndarray, first: int, store: Store, name: str) -> np.ndarray:
    """Build an R-tree over the `entries` from the bottom up, and return the entry (1, 2 d + 1) of its root.

    An entry is the lower and the upper corner of a leaf's or a node's bounding box, followed by its number.
    The new nodes are numbered from `first`, and are appended to the store under this `name`.
    """
    d = entries.shape[1] // 2
    while True:
        # The last node is filled up with empty boxes, whose lower corner lies above the upper one.
        padding = np.tile([ABSENT] * d + [-ABSENT] * d + [0], (-len(entries) % FAN, 1))
        nodes = np.ascontiguousarray(np.vstack([entries, padding]).reshape(-1, FAN, 2 * d + 1).swapaxes(1, 2))
        store.append(name, nodes)
        numbers = first + np.arange(len(nodes))
        first += len(nodes)
        entries = np.column_stack([nodes[:, :d].min(2), nodes[:, d : 2 * d].max(2), numbers])
        if len(entries) == 1:
            return entries


def _count_nodes(entries: int) -> int:
    """Return the number of nodes in a tree over this many `entries`, with `FAN` children to a node."""
    nodes = -(-entries // FAN)
    return 1 if nodes == 1 else nodes + _count_nodes(nodes)


def _records(index: Index, block: SplitRows) -> np.ndarray:
    """Convert a block of rows to the array (n, columns) in which the search trees store them.

    The columns are the standardised inputs and then, for each target, its value, a tag that packs the row's
    weight and whether it is held out, and any known noise variance. See `layout.py`.
    """
    rows = block.rows
    y = rows.y.reshape(rows.rows, -1)
    known = rows.known.reshape(rows.rows, -1)
    weight = 1 if rows.weight is None else rows.weight[:, None].clamp(min=LEAST_COUNT)
    tag = torch.where(y.isnan(), ABSENT, weight + SPLIT_UNIT * block.split[:, None].double())
    fields = torch.stack([y.nan_to_num(), tag, known.nan_to_num()][: 2 + index.known], dim=2)
    return torch.cat([index.standardized(rows.x), fields.flatten(1)], dim=1).numpy()


def _merge_replicates(index: Index, records: np.ndarray) -> np.ndarray:
    """Merge the stored rows `records` (n, columns) that have equal inputs into one point each.

    Rows are merged only if they have the same `Split`, so held-out rows stay apart from training rows. The
    point has their total weight, and the weighted means of their targets and their known noise. Left as they
    are, replicates would crowd all other rows out of a neighbourhood.
    """
    d = index.inputs
    per_component = 2 + index.known
    hashes = np.sort(row_hashes(records[:, :d], 0))
    if (hashes[1:] != hashes[:-1]).all():
        return records
    records = drop_copied_rows(records, d)
    tags = records[:, d + 1 :: per_component]
    present = tags < ABSENT
    weights = np.where(present, tags % SPLIT_UNIT, 0)
    split = np.where(present, tags // SPLIT_UNIT, 0).max(1)
    _, first, point_of_row = np.unique(
        row_hashes(np.column_stack([records[:, :d], split]), 0), return_index=True, return_inverse=True
    )
    points = records[first]
    for component, column in enumerate(range(d, records.shape[1], per_component)):
        count = np.bincount(point_of_row, weights[:, component])
        # The fields to average are the target and, if the table has any, the known noise.
        for field in (column, column + 2)[: per_component - 1]:
            weighted_sum = np.bincount(point_of_row, records[:, field] * weights[:, component])
            points[:, field] = weighted_sum / count.clip(min=LEAST_COUNT)
        points[:, column + 1] = np.where(count > 0, count + SPLIT_UNIT * split[first], ABSENT)
    return points
