"""All that a checkpoint says besides its tensors."""

from dataclasses import asdict, dataclass, field
from typing import Any

from prospar_lightning.data.columns import Columns
from prospar_lightning.data.holdout import Holdout
from prospar_lightning.gp.calibration.support import SupportShape
from prospar_lightning.optim.schedules import Schedule, Stage

KEY = "prospar"
FORMAT_VERSION = 3
MODEL_PREFIX = "model."
# Where the best weights so far are kept, among Lightning's callback states.
BEST_WEIGHTS = "KeepBest"
# By the kind of held-out rows, the target, and the score's name.
HeldOutScores = dict[str, dict[str, dict[str, float]]]


@dataclass(frozen=True)
class Baseline:
    """A linear fit to compare with."""

    intercept: float
    slopes: list[float]
    spread: float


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
    finished: bool = False
    scores: HeldOutScores = field(default_factory=dict)
    smooth_draws: bool = True  # unless asked otherwise
    shared_components: int = 0  # see `Basis`
    wrong_rows: list[str] = field(default_factory=list)  # where the worst are

    def as_entry(self) -> dict[str, Any]:
        return {KEY: {"format_version": FORMAT_VERSION, **asdict(self)}}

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
        }
        return cls(**fields | {name: record(**fields[name]) for name, record in records.items()})
