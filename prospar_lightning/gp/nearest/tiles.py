"""Building an `Index` from a stream of rows, in memory that does not grow with their number.

One pass deals the rows into levels, and each level into spatial tiles. A second sorts each tile into leaves,
and a third puts a tree over them. The tiles lie end to end, neighbours together. Ranks share out each pass.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from prospar_lightning.gp.bulk import Bulk, Store
from prospar_lightning.gp.nearest.index import Index
from prospar_lightning.gp.nearest.layout import ABSENT, FAN, LEAF, LEAST_COUNT, SPLIT_UNIT
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.hashing import row_hashes, without_copies
from prospar_lightning.optim.budget import clock

# A tile holds about this many numbers. Its cuts come from a sample of this many rows.
TILE_NUMBERS, SAMPLE_ROWS = 2**21, 2**18
# The first pass is so many jobs, or two for each rank. Each writes a piece of every tile.
FEWEST_JOBS = 16
# No hold-out rule has this salt.
SALT = -7

Block = Callable[[], SplitRows]


def build(
    index: Index,
    blocks: Sequence[Block],
    total: int,
    sample: np.ndarray,
    shares: list[float],
    scales: list[np.ndarray],
    store: Store,
) -> None:
    """Fills an index whose scaling is set, from about `total` rows.

    The levels up to each hold these `shares` of the distinct inputs. A standardised `sample` decides the
    tiles, and each level's scale weighs the inputs when a box is cut.
    """
    from prospar_lightning._backends.nearest.ordering import kd_order

    leaf, node = (index.column(index.components), LEAF), (2 * index.inputs + 1, FAN)
    index.leaves, index.nodes = Bulk([0, *leaf]), Bulk([0, *node])  # the jobs carry the index
    # The first level is one tile, whose own cuts part the regions.
    counts = [1, *(1 + int(share * total * leaf[0] / TILE_NUMBERS) for share in np.diff(shares))]
    cuts = [
        kd_order(sample, scale, -(-len(sample) // count))[1]
        for count, scale in zip(counts, scales, strict=True)
    ]
    tiling = _Tiling(index, shares, scales, cuts, store)

    def each(share: float, function: Callable[..., Any], jobs: Sequence[Any], *more: Sequence[Any]) -> list:
        results = []
        with clock().part(share):
            for result in store.team().map(function, jobs, *more):
                results.append(result)
                clock().tick(len(results) / len(jobs))
        return results

    runs = np.array_split(np.array(blocks), min(len(blocks), max(FEWEST_JOBS, 2 * store.team().size)))
    written, splits = zip(*each(0.3, tiling.deal, range(len(runs)), runs), strict=True)
    index.stored.fill_(max(splits))
    # A level without rows still gets a tile, to be its root.
    tiles = sorted({(level, 0) for level in range(len(cuts))}.union(*written))
    pieces = [[job for job, own in enumerate(written) if tile in own] for tile in tiles]
    sizes, regions = zip(*each(0.55, tiling.sort, tiles, pieces), strict=True)
    index.cuts = torch.from_numpy(regions[0])
    first_leaves = [0, *itertools.accumulate(sizes)]
    *first_nodes, nodes = 0, *itertools.accumulate(map(_count_nodes, sizes))
    tops = each(0.05, tiling.join, tiles, first_leaves, first_nodes)
    for level in range(len(cuts)):
        own = [number for number, tile in enumerate(tiles) if tile[0] == level]
        entries = np.concatenate([tops[number] for number in own])
        index.roots[level] = int(_join(entries, nodes, store, "roots")[0, -1])
        index.ends[level], nodes = first_leaves[own[-1] + 1], nodes + _count_nodes(len(own))
    index.leaves = store.finish([f"leaves-{level}-{tile}" for level, tile in tiles], leaf)
    index.nodes = store.finish([*(f"nodes-{level}-{tile}" for level, tile in tiles), "roots"], node)


@dataclass(frozen=True)
class _Tiling:
    """The jobs of the three passes. A tile is named by its level and its number."""

    index: Index
    shares: list[float]
    scales: list[np.ndarray]
    cuts: list[np.ndarray]
    store: Store

    def deal(self, job: int, blocks: Sequence[Block]) -> tuple[set[tuple[int, int]], int]:
        """Returns the tiles that got rows, and the last `Split` among them."""
        from prospar_lightning._backends.nearest.ordering import run_of

        written, split = set(), 0
        for block in (read() for read in blocks):
            records, split = _records(self.index, block), max(split, int(block.split.max()))
            levels = np.searchsorted(self.shares[:-1], row_hashes(records[:, : self.index.inputs], SALT))
            for level, cuts in enumerate(self.cuts):
                own = records[levels == level]
                tiles = run_of(own, cuts).astype(np.min_scalar_type(len(cuts)))
                own = own.take(tiles.argsort(kind="stable"), axis=0)
                for tile, part in enumerate(np.split(own, np.bincount(tiles).cumsum()[:-1])):
                    if len(part):
                        self.store.append(f"rows-{level}-{tile}-{job}", part)
                        written.add((level, tile))
        return written, split

    def sort(self, name: tuple[int, int], pieces: list[int]) -> tuple[int, np.ndarray | None]:
        """Returns the number of leaves and, in the first level, the cuts between them."""
        from prospar_lightning._backends.nearest.ordering import kd_order

        (level, tile), d, width = name, self.index.inputs, self.index.column(self.index.components)
        records = self.store.take([f"rows-{level}-{tile}-{job}" for job in pieces], (width,))
        points = _merged(self.index, records) if pieces else np.where(np.arange(width) < d, 0, ABSENT)[None]
        order, cuts = kd_order(points, self.scales[level], LEAF)
        points = points.take(np.pad(order, (0, -len(order) % LEAF), mode="edge"), axis=0)
        points[len(order) :, d:] = ABSENT
        leaves = np.ascontiguousarray(points.reshape(-1, LEAF, width).swapaxes(1, 2))
        self.store.append(f"leaves-{level}-{tile}", leaves)
        self.store.append(f"boxes-{level}-{tile}", np.hstack(torch.from_numpy(leaves[:, :d]).aminmax(dim=2)))
        return len(leaves), None if level else cuts

    def join(self, name: tuple[int, int], first_leaf: int, first_node: int) -> np.ndarray:
        level, tile = name
        boxes = self.store.take([f"boxes-{level}-{tile}"], (2 * self.index.inputs,))
        entries = np.column_stack([boxes, -1 - first_leaf - np.arange(len(boxes))])
        return _join(entries, first_node, self.store, f"nodes-{level}-{tile}")


def _join(entries: np.ndarray, first: int, store: Store, name: str) -> np.ndarray:
    """Puts nodes over the entries, and returns that of the top one. It is two corners and a number."""
    d = entries.shape[1] // 2
    while True:
        padding = np.tile([ABSENT] * d + [-ABSENT] * d + [0], (-len(entries) % FAN, 1))
        nodes = np.ascontiguousarray(np.vstack([entries, padding]).reshape(-1, FAN, 2 * d + 1).swapaxes(1, 2))
        store.append(name, nodes)
        numbers, first = first + np.arange(len(nodes)), first + len(nodes)
        entries = np.column_stack([nodes[:, :d].min(2), nodes[:, d : 2 * d].max(2), numbers])
        if len(entries) == 1:
            return entries


def _count_nodes(entries: int) -> int:
    """That `_join` makes."""
    nodes = -(-entries // FAN)
    return 1 if nodes == 1 else nodes + _count_nodes(nodes)


def _records(index: Index, block: SplitRows) -> np.ndarray:
    rows = block.rows
    y, known = (part.reshape(rows.rows, -1) for part in (rows.y, rows.known))
    weight = 1 if rows.weight is None else rows.weight[:, None].clamp(min=LEAST_COUNT)
    tag = torch.where(y.isnan(), ABSENT, weight + SPLIT_UNIT * block.split[:, None].double())
    fields = torch.stack([y.nan_to_num(), tag, known.nan_to_num()][: 2 + index.known], dim=2)
    return torch.cat([index.standardized(rows.x), fields.flatten(1)], dim=1).numpy()


def _merged(index: Index, records: np.ndarray) -> np.ndarray:
    """Rows with the same inputs become one point with their mean, or they would crowd out other rows."""
    d, each = index.inputs, 2 + index.known
    hashes = np.sort(row_hashes(records[:, :d], 0))
    if (hashes[1:] != hashes[:-1]).all():
        return records
    records = without_copies(records, d)
    tags = records[:, d + 1 :: each]
    present = tags < ABSENT
    weights = np.where(present, tags % SPLIT_UNIT, 0)
    split = np.where(present, tags // SPLIT_UNIT, 0).max(1)
    _, first, point = np.unique(
        row_hashes(np.column_stack([records[:, :d], split]), 0), return_index=True, return_inverse=True
    )
    points = records[first]
    for component, column in enumerate(range(d, records.shape[1], each)):
        count = np.bincount(point, weights[:, component])
        for field in (column, column + 2)[: each - 1]:
            points[:, field] = np.bincount(point, records[:, field] * weights[:, component]) / count.clip(
                min=LEAST_COUNT
            )
        points[:, column + 1] = np.where(count > 0, count + SPLIT_UNIT * split[first], ABSENT)
    return points
