"""Precautions for an exact GP on stepped inputs, which are numeric inputs that take only a few values.

Those values are the input's *levels*. No row lies between two levels, so no row can test the GP there.
`fitting.py` therefore widens the error bars between levels, and on a coarse grid tries only Matérn kernels.
"""

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.fitting import student_factor
from prospar_lightning.auto.calibration.gaps import LEVEL_PROBES
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.exact.posterior import ExactPosterior
from prospar_lightning.gp.stepped_inputs import is_grid

# A grid is coarse if an input has at most this many levels. Any kernel but a Matérn then does far worse
# between the levels than on them.
COARSE_LEVELS = 8


def exact_level_variances(
    member: ExactPosterior, plainer: ExactPosterior | None, x: Tensor, support: Support
) -> Tensor:
    """Return the variance that an exact GP lacks halfway between levels, with one value per stepped input.

    The result has two parts. The length-scale along such an input is estimated from only a few gaps, so the
    GP's own variance is widened as by Student's t. And a flexible kernel may do anything between the levels,
    which shows in how far its mean strays from that of a `plainer` GP, if one is given.

    The probes are some of the training inputs x (n, d), moved to halfway between two levels.
    """
    variances = []
    generator = torch.Generator().manual_seed(0)
    for column, padded in zip(support.shape.level_columns, support.levels, strict=True):
        levels = padded.unique()
        probes = x[: LEVEL_PROBES // 4].clone()
        halfway = (levels[:-1] + levels[1:]) / 2
        probes[:, column] = halfway[torch.randint(len(halfway), (len(probes),), generator=generator)]
        own = member.moments(probes)
        stray = own.mean - plainer.moments(probes).mean if plainer else torch.zeros(())
        widening = student_factor(1.5 * len(halfway)) ** 2 - 1
        variances.append(float((stray.square() + widening * own.residual).mean()))
    return torch.tensor(variances, dtype=torch.float64)


def is_coarse_grid(x: Tensor, support: Support) -> bool:
    """Return whether the inputs x (n, d) hold most combinations of their values, and one has few levels.

    Query points will then lie between the levels, where there is no row.
    """
    return any(len(levels.unique()) <= COARSE_LEVELS for levels in support.levels) and is_grid(x.numpy())
