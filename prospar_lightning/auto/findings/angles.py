"""Noticing that a target looks like an angle, although the user has not declared it as one.

`prepare_table` calls `warn_of_undeclared_angles`. It only warns, and changes nothing.
"""

import logging
import math
import shlex

import numpy as np
import torch
from scipy.spatial import KDTree

from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.scaling import Scaling

log = logging.getLogger(__name__)

# These are the periods of degrees, of an axis such as a strike, of the hours of a day, and of radians.
USUAL_PERIODS = (360.0, 180.0, 24.0, 2 * math.pi)
# An angle's values reach to within this share of its period from both ends.
NEAR_END = 0.1
# This many rows are compared with their nearest neighbours.
COMPARED_ROWS = 2000
# At least this many pairs of neighbours must lie at opposite ends of the period.
FEWEST_JUMPS = 4


def warn_of_undeclared_angles(data: Dataset, transforms: Transforms) -> None:
    """Warn of each target that looks like an angle, but that the user has not declared as periodic.

    Its values fill a usual period, such as 360 or 2π, and jump between the period's ends in neighbouring
    rows.
    """
    columns = data.columns
    for target, name in enumerate(columns.targets if len(columns.targets) <= MAX_SEPARATE else []):
        column = len(columns.inputs) + target
        period = _period_filled(data.minimum[column], data.maximum[column])
        if period is None or name in columns.periods:
            continue
        rows = data.sample[~np.isnan(data.sample[:, column])][:COMPARED_ROWS]
        x = transforms.inputs(torch.tensor(data.inputs_of(rows)))
        if _jumps_between_ends(Scaling.of_inputs(x).inputs(x).numpy(), rows[:, column] / period):
            option = shlex.quote(f"{name}={period:.10g}")
            log.warning(
                f"{name!r} looks like an angle: neighbouring rows jump between the ends of its range. "
                f"If it comes round after {period:.4g}, give --data.periodic {option}. Otherwise predictions "
                "near those jumps will point the opposite way."
            )


def _period_filled(least: float, greatest: float) -> float | None:
    """Return the period of an angle, such as 360 or 2π, that values from `least` to `greatest` nearly span.

    Returns None if they span none of the `USUAL_PERIODS`. The period starts at 0 or, if there are negative
    values, is centred on 0.
    """
    for period in USUAL_PERIODS:
        start = -period / 2 if least < 0 else 0.0
        margins = ((least - start) / period, (start + period - greatest) / period)
        if all(-1e-3 <= margin < NEAR_END for margin in margins):
            return period
    return None


def _jumps_between_ends(x: np.ndarray, turns: np.ndarray) -> bool:
    """Return whether a target wraps round as an angle does, going by its jumps between neighbouring rows.

    It does if neighbours differ by nearly a whole period much more often than by about half of one. Noise or
    a steep slope would make the smaller difference the more common. x (n, d) holds the standardised inputs,
    and `turns` (n,) the target divided by its period.
    """
    if len(x) <= FEWEST_JUMPS:
        return False
    _, neighbours = KDTree(x).query(x, 3)
    differences = np.abs(turns[neighbours] - turns[:, None])
    whole = np.count_nonzero(differences > 0.75)
    half = np.count_nonzero(np.abs(differences - 0.5) < 0.125)
    # A target that takes only the two end values is a switch, and not an angle.
    return bool(whole >= FEWEST_JUMPS + 2 * half and len(np.unique(turns)) > 2)
