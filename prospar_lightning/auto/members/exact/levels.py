"""An exact GP on stepped inputs, between whose levels no row can test it."""

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.fitting import student_factor
from prospar_lightning.auto.calibration.gaps import LEVEL_PROBES
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.exact.posterior import ExactPosterior
from prospar_lightning.gp.stepped_inputs import is_grid

# With this few levels on a grid, any kernel but a Matérn does far worse between them than on them.
COARSE_LEVELS = 8


def exact_level_variances(
    member: ExactPosterior, plainer: ExactPosterior | None, x: Tensor, support: Support
) -> Tensor:
    """What an exact GP's own variance lacks halfway between the levels of each stepped input.

    Its length-scale along that input rests on a few gaps. And a flexible kernel may do anything there,
    which shows in how far it strays from a `plainer` one.
    """
    found, generator = [], torch.Generator().manual_seed(0)
    for column, padded in zip(support.shape.level_columns, support.levels, strict=True):
        levels, probes = padded.unique(), x[: LEVEL_PROBES // 4].clone()
        halfway = (levels[:-1] + levels[1:]) / 2
        probes[:, column] = halfway[torch.randint(len(halfway), (len(probes),), generator=generator)]
        own = member.moments(probes)
        stray = own.mean - plainer.moments(probes).mean if plainer else torch.zeros(())
        found.append(
            float((stray.square() + (student_factor(1.5 * len(halfway)) ** 2 - 1) * own.residual).mean())
        )
    return torch.tensor(found, dtype=torch.float64)


def is_coarse_grid(x: Tensor, support: Support) -> bool:
    """Whether the table holds most combinations of a few levels, so that questions lie between them."""
    return any(len(levels.unique()) <= COARSE_LEVELS for levels in support.levels) and is_grid(x.numpy())
