"""`Description`, which records a model's architecture and the table that the model was made for.

`Plan.finish` creates it before training, and it does not change afterwards. A checkpoint stores it, so that
`stored.restore` can rebuild the model and `surrogate/` can answer in the user's names and units.
"""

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
    """A least-squares linear fit of one target to the features, to compare the model's scores with."""

    intercept: float
    slopes: list[float]  # one for each feature
    spread: float  # the root mean square of the residuals


@dataclass(frozen=True)
class RunPattern:
    """The constraints that the inputs of all rows of a table obey, such as a grid or a fixed sum.

    A run is the experiment or simulation that gave one row. When a model suggests further runs, it keeps to
    these constraints. `pattern.run_pattern` finds them.
    """

    # For each input, the step of the grid on which its values lie, or 0 if they lie on none.
    steps: list[float] = field(default_factory=list)
    # The linear relations c · x = total among the inputs. Each is the d coefficients, followed by the total.
    relations: list[list[float]] = field(default_factory=list)
    # For each angle whose range wraps round, by the input's position, the value at which a turn begins.
    seams: dict[int, float] = field(default_factory=dict)
    # The `run_hashes` of the table's rows, if the table shows no noise. Repeating such a run teaches nothing.
    made: list[float] = field(default_factory=list)


def declared_transforms(columns: Columns) -> Transforms:
    """Return only those transforms of the inputs and the target that the user has declared in `columns`.

    They encode the categorical inputs, and take the target's logarithm if `log_target` is set. Nothing is
    chosen from the rows.
    """
    return Transforms(InputTransform(columns.categories), [LOGARITHM if columns.log_target else IDENTITY])


@dataclass(frozen=True)
class Description:
    """The facts about a model that do not change in training: its sizes, columns, transforms and holdout."""

    members: dict[str, dict[str, Any]]  # the `architecture` of each model in the blend, by its name
    components: int  # how many components of the targets have a blend of their own
    support: SupportShape  # the sizes of the `Support`, which records where the training rows lie
    columns: Columns
    holdout: Holdout  # the rules that say which rows are held out
    input_min: list[float]  # the lower end of each input's training range
    input_max: list[float]  # the upper end of each input's training range
    training_rows: int  # about how many there are, not counting copies
    baselines: list[Baseline]  # one for each target, or none
    transforms: Transforms
    # Whether draws are smooth by default. A model that `ElboModule` trained draws as its formulas say.
    smooth_draws: bool = True
    pattern: RunPattern = RunPattern()
    shared_components: int = 0  # how many further components share one blend; see `Basis`
    wrong_rows: list[str] = field(default_factory=list)  # a line for the user on each of the worst outliers
    classes: list[Any] = field(default_factory=list)  # the two labels of a `ProSparClassifier`

    def as_entry(self) -> dict[str, Any]:
        """Return the description as plain values, for a checkpoint."""
        return asdict(self) | {
            "transforms": self.transforms.as_entry(),
            "holdout": holdout_as_entry(self.holdout),
        }

    @classmethod
    def from_entry(cls, entry: dict[str, Any]) -> "Description":
        """Rebuild a description from the plain values that `as_entry` returned."""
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
        """Return a mask (n, d) of the values in x (n, d) that lie outside their input's training range.

        The range of an angle may wrap round, as one from 350° to 10° does.
        """
        beyond = x - self.input_min
        for column, period in self.transforms.inputs.angles.items():
            beyond[:, column] %= period
        return np.asarray((beyond < 0) | (beyond > np.subtract(self.input_max, self.input_min)))
