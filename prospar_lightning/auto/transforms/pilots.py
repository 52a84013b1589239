"""Pilots: quick exact GPs on a few rows, by whose marginal likelihood a table's transforms are chosen.

`choosing.py`, `cycles.py` and `target_scales.py` fit a pilot under each candidate transform, and compare
them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from prospar_lightning.auto.members.exact.cross_validation import MergedRows, merged
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.batch import batch_of
from prospar_lightning.gp.exact.hyperparameters import Fitted, best
from prospar_lightning.gp.exact.materns import materns
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.columns import Columns
from prospar_lightning.optim.budget import Budget

# A pilot is fitted to this many distinct rows.
PILOT_POINTS = 300
# A transform of the inputs is judged on at most this many of the targets.
PILOT_TARGETS = 3
# Under a time limit, each pilot gets this share of the budget.
TIME_SHARE = 0.02


class Pilot(NamedTuple):
    """A small exact GP for one target: the rows that it was fitted to, and its fitted kernel."""

    table: MergedRows
    fit: Fitted


@dataclass(frozen=True)
class Pilots:
    """Fits small exact GPs to a `sample` of a table, so that transforms of the table can be compared.

    The sample must already be free of copied rows, and of rows that were set aside as wrong.
    """

    columns: Columns
    sample: np.ndarray
    budget: Budget

    @property
    def targets(self) -> list[int]:
        """The indices of a few evenly spaced targets, on which transforms of the inputs are compared."""
        count = len(self.columns.targets)
        return np.linspace(0, count - 1, min(count, PILOT_TARGETS)).round().astype(int).tolist()

    def rows(self, transforms: Transforms, target: int, points: int = PILOT_POINTS) -> MergedRows:
        """Return training data for a small exact GP: transformed rows for the target with this index.

        The rows have at most `points` distinct inputs. The same rows are picked whatever the `transforms`
        are, so that the fits can be compared.
        """
        inputs = len(self.columns.inputs)
        present = self.sample[~np.isnan(self.sample[:, inputs + target])]
        if not len(present):
            present = np.nan_to_num(self.sample[:1])
        # The points are picked by their hashes, so that the order of the rows does not matter.
        _, point = np.unique(row_hashes(np.nan_to_num(present[:, :inputs]), 1), return_inverse=True)
        batch = batch_of(torch.tensor(present[point < points]), self.columns)
        rows = transforms.observed(*batch).component(target)
        rows = rows._replace(y=transforms.latent_values(rows.y))
        split = torch.zeros(rows.rows, dtype=torch.uint8)
        found = SplitRows(rows, split, split > 0, None)
        return merged(found, points, transforms.inputs.categories, is_compared=False)

    def fit(self, transforms: Transforms, target: int) -> Pilot:
        """Fit a small exact GP with a Matérn kernel to one target, to judge the given `transforms`."""
        table = self.rows(transforms, target)
        fits = materns(table.points, table.points.x, transforms.inputs.categories, self.time())
        return Pilot(table, best(fits))

    def cost(self, transforms: Transforms) -> float:
        """Return how badly small exact GPs fit the table under these `transforms`. Lower is better.

        The cost is the negative log marginal likelihood, summed over the few targets in `self.targets`.
        """
        return sum(self.fit(transforms, target).fit.cost for target in self.targets)

    def time(self) -> Budget:
        """Return the time budget for fitting one small exact GP, as a fixed share of the whole budget."""
        return self.budget.share(TIME_SHARE)
