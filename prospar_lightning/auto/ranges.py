"""Noticing that a target, such as a share or an amount, has a bound that the user has not declared.

`finishing.complete` calls `suggest_range` on the finished model. It only logs advice, and changes nothing.
"""

import logging
import shlex

import torch

from prospar_lightning.auto.blend.outputs import Model
from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.io.meanings import range_text

log = logging.getLogger(__name__)

# A range is suggested if more than this share of the 95% intervals cross a natural bound.
CROSSING_SHARE = 0.02
# The intervals are those at this many training rows.
PROBED_ROWS = 300
# These are the natural upper bounds of a share and of a percentage. The natural lower bound is zero.
NATURAL_TOPS = (1.0, 100.0)


@torch.no_grad()
def suggest_range(model: Model, data: Dataset) -> None:
    """Advise the user to declare a target's bounds if the model's 95% intervals cross a natural one.

    The natural bounds are 0 below, and 1 or 100 above. One is suggested, as `--data.target_range`, only if
    every row respects it.
    """
    suggested = []
    columns = data.columns
    first_target = len(data.columns.inputs)
    unbounded = [
        i
        for i, name in enumerate(columns.targets)
        if data.minimum[first_target + i] >= 0 and name not in columns.ranges and name not in columns.periods
    ]
    if columns.log_target or not unbounded or not model.transforms.is_gaussian:
        return
    x = torch.tensor(data.sample[:PROBED_ROWS, :first_target], device=model.basis.shift.device)
    lower, upper = (
        end.reshape(len(x), -1).cpu() for end in model.frozen_posterior().predict(x).interval(0.95)
    )
    for i in unbounded:
        top = next((top for top in NATURAL_TOPS if data.maximum[first_target + i] <= top), torch.inf)
        below = (lower[:, i] < 0).double().mean() > CROSSING_SHARE
        above = (upper[:, i] > top).double().mean() > CROSSING_SHARE
        if below or above:
            prefix = f"{columns.targets[i]}=" if columns.more_targets else ""
            suggested.append(prefix + range_text(0, top if above else None))
    if suggested:
        option = ",".join(suggested) if len(columns.targets) <= MAX_SEPARATE else "0.."
        log.info(
            "Some intervals cross a bound that all rows respect. If the target cannot cross it, give "
            f"--data.target_range {shlex.quote(option)}"
        )
