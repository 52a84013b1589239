"""Error bars for places that no row can test: between an input's levels, and at unseen categories.

Without them, the 95% intervals of `axes` cover 0.54 of the benchmark set factorial-500, and with them 0.99.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.gp.moments import Moments

# A member is probed near this many rows, and at this many levels around each.
LEVEL_PROBES, LEVEL_WINDOW = 200, 5
# So many levels of a category tell half of what a further one may do.
LEVELS_TO_TRUST = 10


def level_variances(moments_at: Callable[[Tensor], Moments], x: Tensor, support: Support) -> Tensor:
    """For each stepped input, the squared error to expect halfway between two of its levels.

    No row lies there, so the model is measured against itself: how far it strays from a polynomial
    through its values at the nearest levels, and how well those levels predict one another.
    """
    x, found, generator = x[:LEVEL_PROBES], [], torch.Generator().manual_seed(0)
    for column, padded in zip(support.shape.level_columns, support.levels.cpu(), strict=True):
        levels = padded.unique()
        size = min(LEVEL_WINDOW, len(levels))
        gap = torch.randint(len(levels) - 1, (len(x),), generator=generator)
        first = (gap - (size - 1) // 2).clamp(0, len(levels) - size)
        places = torch.cat(
            [levels[first[:, None] + torch.arange(size)], (levels[gap] + levels[gap + 1])[:, None] / 2], 1
        )
        probes = x.repeat_interleave(size + 1, dim=0)
        probes[:, column] = places.flatten()
        at_levels, halfway = moments_at(probes).mean.view(len(x), -1).split([size, 1], dim=1)
        steps = np.arange(size)
        weights = np.vander((gap - first).numpy() + 0.5, size) @ np.linalg.inv(np.vander(steps, size))
        stray = halfway[:, 0] - (at_levels * torch.tensor(weights)).sum(1)
        # The highest difference, over its middle weight, is the error of predicting that level from the rest.
        level_error = at_levels.diff(n=size - 1)[:, 0] / max(2, math.comb(size - 1, (size - 1) // 2))
        found.append(float((stray.square() + level_error.square()).mean()))
    return torch.tensor(found, dtype=torch.float64)


def unseen_variances(
    moments_at: Callable[[Tensor], Moments], x: Tensor, support: Support, target_variance: Tensor
) -> Tensor:
    """For each unseen level and each empty cell, what the model's own variance lacks there.

    What it hides is taken to vary as it does among the rows. But a few levels say little of a further one.
    """
    x, found = x[: 5 * LEVEL_PROBES], []
    for blank in support.shape.blanks:
        *_, (flag, value) = blank.items()
        known = x if value < 0 or x[:, flag].all() else x[x[:, flag] == 0]
        blanked = known.clone()
        blanked[:, list(blank)] = x.new_tensor(list(blank.values()))
        seen, unseen = moments_at(known), moments_at(blanked)
        lacking = ((seen.mean - unseen.mean).square() + seen.variance - unseen.variance).mean().relu()
        doubt = (value < 0) / (1 + (float(support.box[1, flag] + 1) / LEVELS_TO_TRUST) ** 2)
        found.append(float(lacking) + doubt * float(target_variance))
    return torch.tensor(found, dtype=torch.float64)
