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
    """Return the variance to add to an exact GP's between the values of each stepped input.

    A stepped input is a number that takes only a few values, its *levels*, which `support` lists. The result
    has one value for each such input. It is measured at some of the training inputs x (n, d), moved to
    halfway between two levels.

    Each value has two parts. The length-scale along such an input is estimated from only a few intervals, so
    the variance of the GP, `member`, is widened as by Student's t. And a flexible kernel may do anything
    between the levels, which shows in how far its mean strays from that of `plainer`, a GP with a stationary
    kernel, if one is given.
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
    """Return whether the training inputs x (n, d) form a grid with only a few values along some input.

    A grid holds most combinations of the inputs' values. Query points will then lie between those values,
    where no row can test a flexible kernel.
    """
    return any(len(levels.unique()) <= COARSE_LEVELS for levels in support.levels) and is_grid(x.numpy())
