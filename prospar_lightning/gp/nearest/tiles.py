"""Building an `Index` from a stream of rows, in memory that does not grow with their number.

One pass deals the rows into levels, and each level into spatial tiles. A second makes a tree of each tile,
and lays the tiles end to end, neighbours together. A run of tiles is therefore a region.
"""

from collections.abc import Iterable

import numpy as np
import torch

from prospar_lightning.gp.bulk import Store
from prospar_lightning.gp.nearest.index import Index
from prospar_lightning.gp.nearest.layout import ABSENT, FAN, LEAF, SPLIT_UNIT
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.hashing import row_hashes, without_copies
from prospar_lightning.optim.budget import clock

# A tile holds about this many numbers. Its cuts come from a sample of this many rows.
TILE_NUMBERS, SAMPLE_ROWS = 2**22, 2**18
# No hold-out rule has this salt.
SALT = -7


def build(
    index: Index,
    blocks: Iterable[SplitRows],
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
    from prospar_lightning.gp.nearest.fused.ordering import kd_order, run_of

    width = index.column(index.components)
    counts = [
        min(len(sample), 1 + int(share * total * width / TILE_NUMBERS)) for share in np.diff([0, *shares])
    ]
    cuts = [
        kd_order(sample, scale, -(-len(sample) // count))[1]
        for count, scale in zip(counts, scales, strict=True)
    ]
    done = 0
    for block in blocks:
        records = _records(index, block)
        index.stored.fill_(max(int(index.stored), int(block.split.max())))
        levels = np.searchsorted(shares[:-1], row_hashes(records[:, : index.inputs], SALT))
        for level, level_cuts in enumerate(cuts):
            own = records[levels == level]
            tiles = run_of(own, level_cuts)
            parts = np.split(
                own.take(tiles.astype(np.uint16).argsort(kind="stable"), axis=0),
                np.bincount(tiles).cumsum()[:-1],
            )
            for tile, part in enumerate(parts):
                store.append(f"tile-{level}-{tile}", part)
        clock().tick(0.3 * (done := done + len(records)) / total)

    trees, done = _Trees(index.inputs, store), 0
    for level, level_cuts in enumerate(cuts):
        tops = []
        for tile in range(len(level_cuts)):
            if len(records := store.take(f"tile-{level}-{tile}", (width,))):
                clock().tick(0.3 + 0.7 * (done := done + len(records)) / total)
                points = _merged(index, records)
                tops.append(trees.add_points(points.take(kd_order(points, scales[level], LEAF)[0], axis=0)))
        tops = tops or [trees.add_points(np.where(np.arange(width) < index.inputs, 0, ABSENT)[None])]
        index.roots[level], index.ends[level] = (
            int(trees.join(np.concatenate(tops), root=True)[0, -1]),
            trees.leaves,
        )
    index.leaves, index.nodes = (
        store.finish("leaves", (width, LEAF)),
        store.finish("nodes", (2 * index.inputs + 1, FAN)),
    )


def _records(index: Index, block: SplitRows) -> np.ndarray:
    rows = block.rows
    y, known = (part.reshape(rows.rows, -1) for part in (rows.y, rows.known))
    tag = torch.where(y.isnan(), ABSENT, 1 + SPLIT_UNIT * block.split[:, None].double())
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
    split = np.where(present, tags // SPLIT_UNIT, 0).max(1)
    _, first, point = np.unique(
        row_hashes(np.column_stack([records[:, :d], split]), 0), return_index=True, return_inverse=True
    )
    points = records[first]
    for component, column in enumerate(range(d, records.shape[1], each)):
        count = np.bincount(point, present[:, component])
        for field in (column, column + 2)[: each - 1]:
            points[:, field] = np.bincount(point, records[:, field] * present[:, component]) / count.clip(
                min=1
            )
        points[:, column + 1] = np.where(count > 0, count + SPLIT_UNIT * split[first], ABSENT)
    return points


class _Trees:
    """Appends leaves and nodes to a store. An entry is a child's two corners and its number."""

    def __init__(self, inputs: int, store: Store) -> None:
        self.inputs, self.store, self.leaves, self.nodes = inputs, store, 0, 0

    def add_points(self, points: np.ndarray) -> np.ndarray:
        """In k-d order. Returns their entry."""
        d, padding = self.inputs, points[-1:].repeat(-len(points) % LEAF, axis=0)
        padding[:, d:] = ABSENT
        leaves = np.ascontiguousarray(
            np.vstack([points, padding]).reshape(-1, LEAF, points.shape[1]).swapaxes(1, 2)
        )
        self.store.append("leaves", leaves)
        numbers, self.leaves = -1 - self.leaves - np.arange(len(leaves)), self.leaves + len(leaves)
        low, high = (corner.numpy() for corner in torch.from_numpy(leaves[:, :d]).aminmax(dim=2))
        return self.join(np.column_stack([low, high, numbers]))

    def join(self, entries: np.ndarray, root: bool = False) -> np.ndarray:
        """Puts nodes over the entries, until one is left. A `root` is never a leaf."""
        d = self.inputs
        while len(entries) > 1 or (root and entries[0, -1] < 0):
            padding = np.tile([ABSENT] * d + [-ABSENT] * d + [0], (-len(entries) % FAN, 1))
            nodes = np.ascontiguousarray(
                np.vstack([entries, padding]).reshape(-1, FAN, 2 * d + 1).swapaxes(1, 2)
            )
            self.store.append("nodes", nodes)
            numbers, self.nodes = self.nodes + np.arange(len(nodes)), self.nodes + len(nodes)
            entries = np.column_stack([nodes[:, :d].min(2), nodes[:, d : 2 * d].max(2), numbers])
        return entries
