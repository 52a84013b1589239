"""The stored rows, and finding those nearest to a question."""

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
    """Of n questions, level by level and nearest first. The last of each level only marks its edge."""

    rows: Tensor  # (n, slots, columns): the offset, the target less the centre, the count, any known variance
    places: Tensor  # (n, slots), among the stored rows
    centre: Tensor  # (n,), the target of a near row, in the user's units


class Query(NamedTuple):
    """What a search is for."""

    component: int
    sizes: list[int]  # how many rows to find in each level
    spacing: float  # the unit of the offsets, in standardised inputs
    unit: float  # that of the targets


class Index(Float64Module):
    """Rows in levels of rising density, which share no row. So a few from each reach both near and far.

    `layout` describes the arrays. The components' members share one index.
    """

    roots: Tensor
    ends: Tensor  # the leaf at which each level ends
    cuts: Tensor  # between the leaves of the first level, as `kd_order` gives them
    admitted: Tensor  # the last `Split` that counts
    stored: Tensor  # the last that it holds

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
        self.embedding, self.components, self.known = Embedding(categories), components, known
        self.inputs = inputs = self.embedding.width
        self.scaling = Scaling(inputs)
        self.leaves, self.nodes = (
            Bulk([leaves, self.column(components), LEAF]),
            Bulk([nodes, 2 * inputs + 1, FAN]),
        )
        for name, shape in {"roots": [levels], "ends": [levels], "admitted": [], "stored": []}.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.int64))
        self.register_buffer("cuts", torch.zeros(cuts, 2, dtype=torch.float64))

    def sizes(self) -> dict[str, int]:
        counts = {
            "leaves": len(self.leaves.values),
            "nodes": len(self.nodes.values),
            "levels": len(self.roots),
            "cuts": len(self.cuts),
        }
        return counts | {"components": self.components, "known": self.known}

    def column(self, component: int) -> int:
        """That of its target."""
        return self.inputs + component * (2 + self.known)

    def standardized(self, x: Tensor) -> Tensor:
        return self.scaling.inputs(self.embedding(x))

    def regions(self, x: Tensor, count: int) -> np.ndarray:
        """The region of each row, among so many. They hold equal shares of the stored points."""
        from prospar_lightning._backends.nearest.ordering import run_of

        leaves = run_of(self.standardized(x).detach().cpu().contiguous().numpy(), self.cuts.cpu().numpy())
        return leaves * count // len(self.cuts)

    def sample(self, component: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardised inputs (n, d) and the targets (n,) of a sample of the admitted points."""
        leaves, column = self.leaves.values.numpy(), self.column(component)
        leaf, lane = np.divmod(probe_positions(len(leaves) * LEAF), LEAF)
        points = leaves[leaf, :, lane]
        present = points[:, column + 1] < (int(self.admitted) + 1) * SPLIT_UNIT
        # A target with very few values may have none in the sample.
        points = points[present] if present.any() else points[:1]
        return np.ascontiguousarray(points[:, : self.inputs]), points[:, column]

    def points(self, places: Tensor) -> Tensor:
        """The stored inputs there, standardised."""
        return self.leaves.values[places // LEAF, : self.inputs, places % LEAF]


class Searcher:
    """Searches on the host, in plain arrays."""

    def __init__(self, index: Index, query: Query) -> None:
        from prospar_lightning._backends.nearest.search import Records, Trees

        def records(bulk: Bulk) -> Records:
            values = bulk.values.numpy()
            flat, sums = values.reshape(-1, values.shape[2]), bulk.checksums.cpu().numpy().copy()
            return Records(flat, flat.reshape(-1).view(np.uint64), sums, bulk.checked, values.shape[1])

        self.index, limit = index, (int(index.admitted) + 1) * SPLIT_UNIT
        self.trees = Trees(
            records(index.leaves),
            records(index.nodes),
            np.array(index.roots.tolist()),
            np.array(query.sizes),
            index.column(query.component),
            limit,
            query.spacing,
            query.unit,
        )
        self.shape = sum(query.sizes), index.inputs + 2 + index.known

    def __call__(
        self,
        x: np.ndarray,
        metrics: tuple[np.ndarray, np.ndarray],
        holes: np.ndarray | None = None,
        dtype: type = np.float64,
    ) -> tuple[np.ndarray, ...]:
        """The fields of `Neighbours`, nearest in the two `search.Metrics`.

        With `holes`, rows at the question itself are left out, and so are those within this share of the
        squared distance to the edge of the first level.
        """
        from prospar_lightning._backends.nearest import backend, search

        rows: np.ndarray = np.empty((len(x), *self.shape), dtype)
        places, centres = np.empty(rows.shape[:2], np.int64), np.empty(len(x))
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
    """Finds what a `Searcher` does, by operators that can be exported. It looks at every leaf's box."""

    def __init__(self, index: Index, query: Query) -> None:
        index.leaves.check()
        leaves, d, column = index.leaves.values, index.inputs, index.column(query.component)
        y, tag, known = leaves[:, column : column + 2 + index.known].split([1, 1, index.known], dim=1)
        admitted = tag < (int(index.admitted) + 1) * SPLIT_UNIT
        fields = [y, tag % SPLIT_UNIT, known / query.unit**2]
        self.table = torch.cat(
            [leaves[:, :d], *(torch.where(admitted, field, 0) for field in fields)], dim=1
        ).mT.contiguous()
        self.low, self.high = (corner.T.contiguous() for corner in leaves[:, :d].aminmax(dim=2))
        self.query, self.ends = query, index.ends.tolist()
        self.missing = leaves.new_tensor([0, NO_COUNT] + [0] * index.known)

    def _in_level(self, x: Tensor, scale: Tensor, start: int, stop: int, size: int) -> tuple[Tensor, Tensor]:
        """The places of the nearest rows, and whether each is real."""
        gaps, d = x.new_zeros(()), scale.shape[1]
        for e in range(d):
            inside = x[:, e, None].maximum(self.low[e, start:stop]).minimum(self.high[e, start:stop])
            gaps = gaps + ((x[:, e, None] - inside) * scale[:, e, None]).square()
        near = start + gaps.topk(min(MAX_LEAVES, stop - start), largest=False).indices
        found = self.table[near].flatten(1, 2)
        squares = torch.where(
            found[:, :, d + 1] > 0, ((found[:, :, :d] - x[:, None]) * scale[:, None]).square().sum(2), 1e30
        )
        # A level may hold fewer rows than are asked for.
        squares = torch.cat([squares, torch.full_like(x[:, :1], 1e30).expand(-1, size)], dim=1)
        squares, chosen = squares.topk(size, largest=False)
        real = squares < 1e29
        places = (near[:, :, None] * LEAF + torch.arange(LEAF)).flatten(1)
        return places.gather(1, chosen * real) * real, real

    def _offsets(self, x: Tensor, places: Tensor, real: Tensor) -> Tensor:
        inputs = self.table.flatten(0, 1)[:, : x.shape[1]][places]
        return torch.where(
            real[:, :, None], ((inputs - x[:, None]) / self.query.spacing).clamp(-FAR, FAR), FAR
        )

    def __call__(
        self, x: Tensor, log_metric: Tensor, mixed: Callable[[Tensor, Tensor], Tensor]
    ) -> Neighbours:
        """From the first level's offsets and places, `mixed` gives parameters that end in a log metric."""
        query, d = self.query, len(log_metric)
        first, *others = zip([0, *self.ends], self.ends, query.sizes, strict=False)
        places, real = self._in_level(x, log_metric[None].exp(), *first)
        scale, levels = mixed(self._offsets(x, places, real), places)[:, -d:].exp(), [(places, real)]
        levels += [self._in_level(x, scale, *level) for level in others]
        places, real = (torch.cat(part, dim=1) for part in zip(*levels, strict=True))
        fields = self.table.flatten(0, 1)[:, d:][places]
        centre = fields[:, -query.sizes[-1], 0]
        fields = torch.cat([(fields[:, :, :1] - centre[:, None, None]) / query.unit, fields[:, :, 1:]], dim=2)
        rows = torch.cat(
            [self._offsets(x, places, real), torch.where(real[:, :, None], fields, self.missing)], dim=2
        )
        return Neighbours(rows, places, centre)
