"""The training rows that the local kriging model stores, and the search for those nearest to a query point.

`tiles.build` fills an `Index`. `auto/members/nearest` then finds neighbours in it with a `Searcher`, which is
compiled code for the CPU, or in an exported model with a `Scanner`, which is plain torch.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.gp.bulk import Bulk
from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.nearest.layout import FAN, FAR, LEAF, MAX_LEAVES, NO_COUNT, SPLIT_UNIT
from prospar_lightning.gp.remoteness import probe_positions
from prospar_lightning.gp.scaling import Float64Module, Scaling


class Neighbours(NamedTuple):
    """The stored training points that a search found nearest to each of n query points.

    The stored points are divided at random into subsets of rising density, called levels. The second axis, of
    *slots*, holds the neighbours from each level in turn, and within a level the nearest comes first. The
    last slot of each level only marks the edge of that level's neighbourhood.

    The columns of `rows` are the neighbour's offset from the query point (d columns, in units of
    `Query.spacing`), its target less `centre` (in units of `Query.unit`), its count, which is the total
    weight of the rows merged into it, and its known noise variance if the table has any.
    """

    rows: Tensor  # (n, slots, columns)
    places: Tensor  # (n, slots), the neighbours' positions among the stored points
    centre: Tensor  # (n,), the target of one near neighbour, in the user's units


class Query(NamedTuple):
    """The settings of a neighbour search: which target to read, how many rows to find, and in what units."""

    component: int  # the component of the target
    sizes: list[int]  # how many neighbours to find in each level, counting the one that marks its edge
    spacing: float  # the unit of the offsets, in standardised inputs
    unit: float  # the unit of the targets


def regions_of(x: np.ndarray, cuts: np.ndarray, count: int) -> np.ndarray:
    """Return in which of `count` regions each standardised point of x (n, d) lies, as (n,).

    Regions divide the input space among processes. `cuts` are the splitting planes of a k-d tree over a
    random subset of the training rows. A region is a run of that tree's leaves, so the regions hold equal
    shares of the stored points.
    """
    from prospar_lightning._backends.nearest.ordering import leaf_of

    return leaf_of(np.ascontiguousarray(x), cuts) * count // len(cuts)


class Index(Float64Module):
    """The training rows, stored in search trees so that the neighbours of a query point can be found.

    With several targets, each modelled column (a *component*) has its own model, and all share one index.

    The rows are dealt at random into *levels* of rising density, which have no row in common and a tree each.
    A few neighbours from every level therefore reach both near and far. `layout.py` describes the arrays.

    Args:
        categories: For each input, its number of categories, or 0 if it is numeric.
        levels: The number of levels.
        components: The number of modelled targets.
        known: Whether the rows have known noise variances.
        leaves: The number of leaves to make room for, when a saved index is to be loaded.
        nodes: The number of the trees' inner nodes to make room for.
        cuts: The number of splitting planes to make room for, which divide the inputs into regions.
    """

    roots: Tensor  # (levels,), the number of each level's root node
    ends: Tensor  # (levels,), one past the number of each level's last leaf
    cuts: Tensor  # the planes between the leaves of the first level, as `kd_order` returns them
    admitted: Tensor  # the last `Split` whose rows a search may find
    stored: Tensor  # the last `Split` of which the index holds rows

    def __init__(
        self,
        categories: list[int],
        levels: int,
        components: int,
        known: bool,
        leaves: int = 0,
        nodes: int = 0,
        cuts: int = 0,
    ) -> None:
        super().__init__()
        self.embedding = Embedding(categories)
        self.components = components
        self.known = known
        self.inputs = self.embedding.width
        self.scaling = Scaling(self.inputs)
        self.leaves = Bulk([leaves, self.column(components), LEAF])
        self.nodes = Bulk([nodes, 2 * self.inputs + 1, FAN])
        for name, shape in {"roots": [levels], "ends": [levels], "admitted": [], "stored": []}.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("cuts", torch.zeros(cuts, 2, dtype=torch.float64))

    def sizes(self) -> dict[str, int]:
        """Return the arguments, other than `categories`, that create an empty index of the same shape."""
        counts = {
            "leaves": len(self.leaves.values),
            "nodes": len(self.nodes.values),
            "levels": len(self.roots),
            "cuts": len(self.cuts),
        }
        return counts | {"components": self.components, "known": self.known}

    def column(self, component: int) -> int:
        """Return the column of the stored rows, `leaves`, that holds the values of target number `component`.

        The next column packs each row's weight and whether it is held out, and any known noise variance
        follows. So `column(self.components)` is the number of columns.
        """
        return self.inputs + component * (2 + self.known)

    def standardized(self, x: Tensor) -> Tensor:
        """Embed and standardise the inputs x, which gives the coordinates (n, d) that the index stores."""
        return self.scaling.inputs(self.embedding(x))

    def regions(self, x: Tensor, count: int) -> np.ndarray:
        """Return in which of `count` regions of the input space each row of x lies, as (n,).

        The regions hold equal shares of the stored rows, and divide the work among processes.
        """
        return regions_of(self.standardized(x).detach().cpu().numpy(), self.cuts.cpu().numpy(), count)

    def sample(self, component: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardised inputs (n, d) and the targets (n,) of a sample of the stored points.

        `component` is the number of the target. Points that are still held out are skipped.
        """
        leaves = self.leaves.values.numpy()
        column = self.column(component)
        leaf, lane = np.divmod(probe_positions(len(leaves) * LEAF), LEAF)
        points = leaves[leaf, :, lane]
        present = points[:, column + 1] < (int(self.admitted) + 1) * SPLIT_UNIT
        # A target with very few values may have none in the sample.
        points = points[present] if present.any() else points[:1]
        return np.ascontiguousarray(points[:, : self.inputs]), points[:, column]

    def points(self, places: Tensor) -> Tensor:
        """Return the standardised inputs (n, d) of the stored points at the positions `places` (n,)."""
        return self.leaves.values[places // LEAF, : self.inputs, places % LEAF]


class Searcher:
    """Finds the nearest stored training rows of query points, by compiled code that descends search trees.

    It runs on the CPU, and works on NumPy arrays.
    """

    def __init__(self, index: Index, query: Query) -> None:
        from prospar_lightning._backends.nearest.search import Records, Trees

        def records(bulk: Bulk) -> Records:
            values = bulk.values.numpy()
            flat = values.reshape(-1, values.shape[2])
            checksums = bulk.checksums.cpu().numpy().copy()
            return Records(flat, flat.reshape(-1).view(np.uint64), checksums, bulk.checked, values.shape[1])

        self.index = index
        tag_limit = (int(index.admitted) + 1) * SPLIT_UNIT
        self.trees = Trees(
            records(index.leaves),
            records(index.nodes),
            np.array(index.roots.tolist()),
            np.array(query.sizes),
            index.column(query.component),
            tag_limit,
            query.spacing,
            query.unit,
        )
        self.shape = (sum(query.sizes), index.inputs + 2 + index.known)  # the slots and columns of a result

    def __call__(
        self,
        x: np.ndarray,
        metrics: tuple[np.ndarray, np.ndarray],
        holes: np.ndarray | None = None,
        dtype: type = np.float64,
    ) -> tuple[np.ndarray, ...]:
        """Find the stored training rows that are nearest to each query point.

        Returns the fields of `Neighbours` as arrays: the neighbours' offsets, targets and weights, their
        positions among the stored points, and the target value to which their targets are relative.

        Args:
            x: The standardised query points, (n, d).
            metrics: The log factors on the inputs in the distance, as `model.search_metrics` returns them.
            holes: Which points to leave out around each query point, (n,). A negative value leaves out none,
                which is the default. Zero leaves out those at the query point itself. A positive value leaves
                out all within that multiple of the squared distance to the farthest neighbour in the sparsest
                subset of the rows.
            dtype: The precision of `Neighbours.rows`.

        Raises:
            ProSparError: If a part of the index that was read does not match its checksum.
        """
        from prospar_lightning._backends.nearest import backend, search

        rows: np.ndarray = np.empty((len(x), *self.shape), dtype)
        places = np.empty(rows.shape[:2], np.int64)
        centres = np.empty(len(x))
        holes = np.full(len(x), -1.0) if holes is None else holes
        search.find(
            rows,
            places,
            centres,
            np.ascontiguousarray(x),
            holes,
            search.Metrics(*metrics),
            self.trees,
            threads=backend.threads_for(len(x)),
        )
        if np.isnan(centres).any():
            raise self.index.leaves.damaged()
        return rows, places, centres


class Scanner:
    """Finds the nearest stored training rows of query points, with torch operators that can be exported.

    It finds the same rows as the compiled `Searcher`. It does not descend the search trees, but measures the
    distance to every leaf's bounding box.
    """

    def __init__(self, index: Index, query: Query) -> None:
        index.leaves.check()
        leaves = index.leaves.values
        d = index.inputs
        column = index.column(query.component)
        y, tag, known = leaves[:, column : column + 2 + index.known].split([1, 1, index.known], dim=1)
        admitted = tag < (int(index.admitted) + 1) * SPLIT_UNIT
        fields = [y, tag % SPLIT_UNIT, known / query.unit**2]
        # The table is (leaves, LEAF, columns): each point's inputs, target, count and any known noise. A
        # point that is absent or not admitted has a count of zero.
        self.table = torch.cat(
            [leaves[:, :d], *(torch.where(admitted, field, 0) for field in fields)], dim=1
        ).mT.contiguous()
        # The corners of the leaves' bounding boxes are (d, leaves) each.
        self.low, self.high = (corner.T.contiguous() for corner in leaves[:, :d].aminmax(dim=2))
        self.query = query
        self.ends = index.ends.tolist()
        # The target, count and known noise of a neighbour that could not be found.
        self.missing = leaves.new_tensor([0, NO_COUNT] + [0] * index.known)

    def _nearest_in_level(
        self, x: Tensor, scale: Tensor, start: int, stop: int, size: int
    ) -> tuple[Tensor, Tensor]:
        """Find the `size` points nearest to each row of x (n, d), in the leaves from `start` up to `stop`.

        Offsets are multiplied by `scale`, which is (n, d) or (1, d). Returns the points' positions (n, size),
        and a mask of those that exist. The others have the position 0.
        """
        to_boxes = x.new_zeros(())
        d = scale.shape[1]
        for axis in range(d):
            closest = x[:, axis, None].maximum(self.low[axis, start:stop])
            closest = closest.minimum(self.high[axis, start:stop])
            to_boxes = to_boxes + ((x[:, axis, None] - closest) * scale[:, axis, None]).square()
        near_leaves = start + to_boxes.topk(min(MAX_LEAVES, stop - start), largest=False).indices
        candidates = self.table[near_leaves].flatten(1, 2)
        present = candidates[:, :, d + 1] > 0
        squares = ((candidates[:, :, :d] - x[:, None]) * scale[:, None]).square().sum(2)
        squares = torch.where(present, squares, 1e30)
        # A level may hold fewer points than are asked for, so the distances are padded.
        squares = torch.cat([squares, torch.full_like(x[:, :1], 1e30).expand(-1, size)], dim=1)
        squares, chosen = squares.topk(size, largest=False)
        exists = squares < 1e29
        places = (near_leaves[:, :, None] * LEAF + torch.arange(LEAF)).flatten(1)
        return places.gather(1, chosen * exists) * exists, exists

    def _offsets(self, x: Tensor, places: Tensor, exists: Tensor) -> Tensor:
        """Return the offsets (n, k, d) from the query points x (n, d) to their neighbours.

        `places` (n, k) are the neighbours' positions among the stored points. The unit is the usual distance
        between rows. Where `exists` (n, k) is false, no neighbour was found, and the offset is huge.
        """
        inputs = self.table.flatten(0, 1)[:, : x.shape[1]][places]
        return torch.where(
            exists[:, :, None], ((inputs - x[:, None]) / self.query.spacing).clamp(-FAR, FAR), FAR
        )

    def __call__(
        self, x: Tensor, log_metric: Tensor, mixed: Callable[[Tensor, Tensor], Tensor]
    ) -> Neighbours:
        """Find the neighbours of the standardised query points x (n, d).

        The sparsest subset of the stored rows is searched first, with the offsets multiplied by the
        exponential of `log_metric` (d,). `mixed` takes the offsets and the positions of the rows found there,
        and returns the model's parameters at each query point. The last d of those take the place of
        `log_metric` in the search of the denser subsets.
        """
        query = self.query
        d = len(log_metric)
        first, *others = zip([0, *self.ends], self.ends, query.sizes, strict=False)
        places, exists = self._nearest_in_level(x, log_metric[None].exp(), *first)
        scale = mixed(self._offsets(x, places, exists), places)[:, -d:].exp()
        levels = [(places, exists)]
        levels += [self._nearest_in_level(x, scale, *level) for level in others]
        places, exists = (torch.cat(part, dim=1) for part in zip(*levels, strict=True))
        fields = self.table.flatten(0, 1)[:, d:][places]
        centre = fields[:, -query.sizes[-1], 0]
        fields = torch.cat([(fields[:, :, :1] - centre[:, None, None]) / query.unit, fields[:, :, 1:]], dim=2)
        offsets = self._offsets(x, places, exists)
        rows = torch.cat([offsets, torch.where(exists[:, :, None], fields, self.missing)], dim=2)
        return Neighbours(rows, places, centre)
