"""Quick exact GPs on a few rows, by whose evidence the transforms of a table are chosen."""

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

# A pilot is fitted to this many distinct rows, for up to this many of the targets.
PILOT_POINTS = 300
PILOT_TARGETS = 3
# Under a time limit, each pilot gets this share of it.
TIME_SHARE = 0.02


class Pilot(NamedTuple):
    table: MergedRows
    fit: Fitted


@dataclass(frozen=True)
class Pilots:
    """Fits pilots to a `sample` of a table, which has no wrong rows and no copies."""

    columns: Columns
    sample: np.ndarray
    budget: Budget

    @property
    def targets(self) -> list[int]:
        """The targets that stand for all, where a choice concerns the inputs."""
        count = len(self.columns.targets)
        return np.linspace(0, count - 1, min(count, PILOT_TARGETS)).round().astype(int).tolist()

    def rows(self, transforms: Transforms, target: int, points: int = PILOT_POINTS) -> MergedRows:
        """Return the transformed rows of one target at so many points. Any transforms get the same ones."""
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
        return merged(found, points, transforms.inputs.categories, weighed=False)

    def fit(self, transforms: Transforms, target: int) -> Pilot:
        """Fit a Matérn kernel to one target."""
        table = self.rows(transforms, target)
        fits = materns(table.points, table.points.x, transforms.inputs.categories, self.time())
        return Pilot(table, best(fits))

    def cost(self, transforms: Transforms) -> float:
        """Return the negative log evidence for the `targets` together."""
        return sum(self.fit(transforms, target).fit.cost for target in self.targets)

    def time(self) -> Budget:
        return self.budget.share(TIME_SHARE)
