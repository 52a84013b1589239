"""Noticing that a target, such as a share or an amount, has a bound that the user has not declared."""

import logging
import shlex

import torch

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.io.meanings import range_text

log = logging.getLogger(__name__)

# A range is suggested if this share of so many rows' intervals cross zero, or the top of a share or a
# percentage.
CROSSING_SHARE, PROBED_ROWS, NATURAL_TOPS = 0.02, 300, (1.0, 100.0)


@torch.no_grad()
def suggest_range(model: Model, data: Dataset) -> None:
    """Suggest `--data.target_range` if intervals cross a natural bound that every row respects."""
    suggested = []
    columns, first = data.columns, len(data.columns.inputs)
    free = [
        i
        for i, name in enumerate(columns.targets)
        if data.minimum[first + i] >= 0 and name not in columns.ranges and name not in columns.periods
    ]
    if columns.log_target or not free or not model.transforms.is_gaussian:
        return
    x = torch.tensor(data.sample[:PROBED_ROWS, :first], device=model.basis.shift.device)
    lower, upper = (
        end.reshape(len(x), -1).cpu() for end in model.frozen_posterior().predict(x).interval(0.95)
    )
    for i in free:
        top = next((top for top in NATURAL_TOPS if data.maximum[first + i] <= top), torch.inf)
        below, above = (
            (crossing.double().mean() > CROSSING_SHARE) for crossing in (lower[:, i] < 0, upper[:, i] > top)
        )
        if below or above:
            suggested.append(
                f"{columns.targets[i]}=" * bool(columns.more_targets) + range_text(0, top if above else None)
            )
    if suggested:
        option = ",".join(suggested) if len(columns.targets) <= MAX_SEPARATE else "0.."
        log.info(
            "Some intervals cross a bound that all rows respect. If the target cannot cross it, give "
            f"--data.target_range {shlex.quote(option)}"
        )
