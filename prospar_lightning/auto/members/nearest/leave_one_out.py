"""Finds each training row's neighbours among the other rows, for leave-one-out training of `nearest`.

`nearest` is the model that kriges from nearby rows. Its stored rows stay on the host (the CPU), because they
may be far larger than a device's memory. Nothing here reads from the device during a step, so the host
searches for one batch while the device still works on the batch before. `member.py` then computes the loss on
the device.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.gp.nearest.index import Index, Neighbours, Query, Searcher, regions_of
from prospar_lightning.gp.nearest.layout import LEAST_COUNT
from prospar_lightning.gp.nearest.replicates import take_own_row_out
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.tensors import send
from prospar_lightning.hashing import row_hashes

# The least squared radius of a simulated hole, as a multiple of that of the sparsest level's neighbourhood.
SMALLEST_HOLE = 3e-3
# The greatest squared radius, in the same unit.
LARGEST_HOLE = 6.0


class LeftOut(NamedTuple):
    """Holds n training rows, and the neighbours from which each is to be predicted."""

    rows: Observations
    neighbours: Neighbours
    in_hole: Tensor  # (n,), whether all rows within some distance were left out, and not only the row itself

    def sent_to(self, device: torch.device) -> "LeftOut":
        """Return a copy on a device. The host does not wait for it to arrive."""
        rows = Observations._make(None if field is None else send(field, device) for field in self.rows)
        neighbours = Neighbours._make(send(field, device) for field in self.neighbours)
        return LeftOut(rows, neighbours, send(self.in_hole, device))


class LeaveOneOut:
    """Finds each training row's neighbours among the other stored rows, for leave-one-out training.

    It keeps a copy on the CPU of all that a search needs, so it never waits for a GPU.

    Args:
        index: The stored rows, as they are now. It may be on any device.
        query: The settings of the search, such as the numbers of neighbours to find.
        replicate_share: The share of the rows that leave out only themselves, and keep their replicates.
        dtype: The precision of the model's parameters.
    """

    def __init__(self, index: Index, query: Query, replicate_share: float, dtype: torch.dtype) -> None:
        self.searcher = Searcher(index, query)
        self.embedding = copy.deepcopy(index.embedding).cpu()
        self.scaling = copy.deepcopy(index.scaling).cpu()
        self.cuts = index.cuts.cpu().numpy()
        self.unit = query.unit
        self.replicate_share = replicate_share
        self.dtype = np.float32 if dtype == torch.float32 else np.float64

    def _standardized(self, x: Tensor) -> np.ndarray:
        return self.scaling.inputs(self.embedding(x)).numpy()

    def rows_of(self, partition: Partition, rows: Observations) -> Observations:
        """Return those of the `rows` that lie in the region of the inputs for which this rank is responsible.

        `partition` says among how many ranks the model is divided, and which of them this is.
        """
        if partition.count == 1:
            return rows
        regions = regions_of(self._standardized(rows.x), self.cuts, partition.count)
        return rows.pick(torch.from_numpy(np.flatnonzero(regions == partition.index)))

    def __call__(self, rows: Observations, log_metrics: Tensor, step: int, hole_share: float) -> LeftOut:
        """Find each row's neighbours among the other stored rows.

        Real query points may lie far from any row, so some rows get a simulated hole: all rows within a
        random distance are left out too. A hash of the row and the step decides which, so the result does not
        depend on how the batch is divided among ranks.

        Args:
            rows: The training rows, with one target.
            log_metrics: The logarithms of the factors on each input in the search's distances, on the CPU.
                They are the result of `Parameters.log_metrics`.
            step: The number of the training step.
            hole_share: The share of the rows that get such a simulated hole.
        """
        hashes = row_hashes(rows.x.numpy(), step)
        chance = hashes / max(hole_share, 1e-300)
        holes = np.where(chance < 1, SMALLEST_HOLE * (LARGEST_HOLE / SMALLEST_HOLE) ** chance.clip(max=1), 0)
        # The rows with the largest hashes are never in a hole. A negative radius leaves no stored point out.
        at_known_place = hashes >= 1 - self.replicate_share
        holes[at_known_place] = -1.0
        x = self._standardized(rows.x)
        metrics = log_metrics.double().numpy()
        neighbours, places, centre = self.searcher(x, (metrics[0], metrics[1:]), holes, self.dtype)
        if at_known_place.any():
            y = (rows.y.numpy() - centre) / self.unit
            weight = np.ones(rows.rows) if rows.weight is None else rows.weight.numpy()
            take_own_row_out(neighbours, x.shape[1], y, np.maximum(weight, LEAST_COUNT))
        found = Neighbours._make(map(torch.from_numpy, (neighbours, places, centre)))
        return LeftOut(rows, found, torch.from_numpy(holes > 0))
