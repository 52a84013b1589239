"""The description of a model: its shape, and the table that it was made for. Planning writes it, once."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from prospar_lightning.auto.calibration.support import SupportShape
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.checkpoint.records import columns_from_entry, holdout_as_entry, holdout_from_entry
from prospar_lightning.data.holdout import Holdout
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM
from prospar_lightning.io.columns import Columns


@dataclass(frozen=True)
class Baseline:
    """A linear fit to the features, to compare with."""

    intercept: float
    slopes: list[float]
    spread: float


@dataclass(frozen=True)
class RunPattern:
    """What all the table's runs have in common."""

    steps: list[float] = field(default_factory=list)  # between each input's values, or 0
    relations: list[list[float]] = field(
        default_factory=list
    )  # a coefficient for each input, and their sum's value
    seams: dict[int, float] = field(default_factory=dict)  # where an angle starts anew, if within its range
    made: list[float] = field(default_factory=list)  # the `run_hashes` of a table that shows no noise


def declared_transforms(columns: Columns) -> Transforms:
    """Those that need no look at the rows."""
    return Transforms(InputTransform(columns.categories), [LOGARITHM if columns.log_target else IDENTITY])


@dataclass(frozen=True)
class Description:
    members: dict[str, dict[str, Any]]  # each one's `architecture`, by its name
    components: int
    support: SupportShape
    columns: Columns
    holdout: Holdout
    input_min: list[float]
    input_max: list[float]
    training_rows: int
    baselines: list[Baseline]  # for each target
    transforms: Transforms
    smooth_draws: bool = True  # by default. A model that `ElboModule` trained draws as its formulas say.
    pattern: RunPattern = RunPattern()
    shared_components: int = 0  # see `Basis`
    wrong_rows: list[str] = field(default_factory=list)  # where the worst are
    classes: list[Any] = field(default_factory=list)  # the two labels of a `ProSparClassifier`

    def as_entry(self) -> dict[str, Any]:
        return asdict(self) | {
            "transforms": self.transforms.as_entry(),
            "holdout": holdout_as_entry(self.holdout),
        }

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> "Description":
        records: dict[str, Any] = {
            "support": SupportShape(**entry["support"]),
            "columns": columns_from_entry(entry["columns"]),
            "holdout": holdout_from_entry(entry["holdout"]),
            "baselines": [Baseline(**line) for line in entry["baselines"]],
            "transforms": Transforms.from_entry(entry["transforms"]),
            "pattern": RunPattern(**entry["pattern"]),
        }
        return cls(**entry | records)

    def outside(self, x: np.ndarray) -> np.ndarray:
        """Which cells lie outside the training range. That of an angle may run across its seam."""
        beyond = x - self.input_min
        for column, period in self.transforms.inputs.angles.items():
            beyond[:, column] %= period
        return np.asarray((beyond < 0) | (beyond > np.subtract(self.input_max, self.input_min)))
