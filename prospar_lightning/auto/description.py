"""All that a checkpoint says besides its tensors."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from prospar_lightning.auto.calibration.support import SupportShape
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.checkpoint.format import FORMAT_VERSION, KEY
from prospar_lightning.data.holdout import Holdout
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM
from prospar_lightning.io.columns import Columns
from prospar_lightning.optim.schedules import Schedule, Stage

MODEL_PREFIX = "model."
# By the kind of held-out rows, the target, and the score's name.
HeldOutScores = dict[str, dict[str, dict[str, float]]]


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
    schedule: Schedule
    input_min: list[float]
    input_max: list[float]
    training_rows: int
    baselines: list[Baseline]  # for each target
    transforms: Transforms
    finished: bool = False
    scores: HeldOutScores = field(default_factory=dict)
    smooth_draws: bool = True  # unless asked otherwise
    pattern: RunPattern = RunPattern()
    shared_components: int = 0  # see `Basis`
    wrong_rows: list[str] = field(default_factory=list)  # where the worst are

    def as_entry(self) -> dict[str, Any]:
        return {
            KEY: {"format_version": FORMAT_VERSION, **asdict(self), "transforms": self.transforms.as_entry()}
        }

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> "Description":
        fields = {name: value for name, value in entry.items() if name != "format_version"}
        stages = [Stage(**stage) for stage in fields["schedule"]["stages"]]
        fields["schedule"] = fields["schedule"] | {"stages": stages}
        fields["baselines"] = [Baseline(**line) for line in fields["baselines"]]
        records = {
            "support": SupportShape,
            "columns": Columns,
            "holdout": Holdout,
            "schedule": Schedule,
            "pattern": RunPattern,
        }
        fields |= {name: record(**fields.get(name, {})) for name, record in records.items()}
        # Earlier releases had only the transforms that the columns declare.
        earlier, stored = (
            replace(declared_transforms(fields["columns"]), shaped=False),
            fields.pop("transforms", None),
        )
        return cls(**fields, transforms=Transforms.from_entry(stored) if stored else earlier)

    def outside(self, x: np.ndarray) -> np.ndarray:
        """Which cells lie outside the training range. That of an angle may run across its seam."""
        beyond = x - self.input_min
        for column, period in self.transforms.inputs.angles.items():
            beyond[:, column] %= period
        return np.asarray((beyond < 0) | (beyond > np.subtract(self.input_max, self.input_min)))
