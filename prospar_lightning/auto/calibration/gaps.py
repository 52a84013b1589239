"""Estimates the variance to add at input values that no row has, and so no held-out row can test.

These are the values between the few that a numeric input takes, unseen categories, and empty cells.
`Member.gap_variances` calls these functions, and the results are stored as `Share.level_variance`. Without
them, the 95% intervals of `--model.recipe axes` cover 0.54 of the benchmark set factorial-500, and with them
0.99.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.gp.moments import Moments

# A model is probed near this many training rows.
LEVEL_PROBES = 200
# Each probe evaluates the model at this many neighbouring levels of a stepped input.
LEVEL_WINDOW = 5
# If an input has this many categories, an unseen one gets half of the target's variance added. With fewer it
# gets more, since they say less about a further one.
CATEGORIES_TO_HALF_TRUST = 10


def level_variances(moments_at: Callable[[Tensor], Moments], x: Tensor, support: Support) -> Tensor:
    """Return the squared error to expect halfway between two training values of each stepped input.

    A stepped input is a numeric input that takes only a few values, its levels, which `support` lists. The
    result is (stepped inputs,), and is used to widen the error bars between the levels.

    No row lies between them, so the model is measured against itself: how far it strays from a polynomial
    through its values at the nearest levels, and how well those levels predict one another. `moments_at` is
    the model's prediction function, and it is evaluated near the training features x (n, d).
    """
    x = x[:LEVEL_PROBES]
    variances = []
    generator = torch.Generator().manual_seed(0)
    for column, padded in zip(support.shape.level_columns, support.levels.cpu(), strict=True):
        levels = padded.unique()
        size = min(LEVEL_WINDOW, len(levels))
        gap = torch.randint(len(levels) - 1, (len(x),), generator=generator)
        first = (gap - (size - 1) // 2).clamp(0, len(levels) - size)
        window = levels[first[:, None] + torch.arange(size)]
        midpoint = (levels[gap] + levels[gap + 1])[:, None] / 2
        places = torch.cat([window, midpoint], 1)
        probes = x.repeat_interleave(size + 1, dim=0)
        probes[:, column] = places.flatten()
        at_levels, halfway = moments_at(probes).mean.view(len(x), -1).split([size, 1], dim=1)
        steps = np.arange(size)
        # These weights evaluate the interpolating polynomial at the midpoint, with the levels spaced evenly.
        weights = np.vander((gap - first).numpy() + 0.5, size) @ np.linalg.inv(np.vander(steps, size))
        stray = halfway[:, 0] - (at_levels * torch.tensor(weights)).sum(1)
        # The finite difference of the highest order, divided by its middle coefficient, is the error of
        # predicting the middle level from the others.
        level_error = at_levels.diff(n=size - 1)[:, 0] / max(2, math.comb(size - 1, (size - 1) // 2))
        variances.append(float((stray.square() + level_error.square()).mean()))
    return torch.tensor(variances, dtype=torch.float64)


def unseen_variances(
    moments_at: Callable[[Tensor], Moments], x: Tensor, support: Support, target_variance: Tensor
) -> Tensor:
    """Return the variance to add to a prediction when an input is an unseen category or an empty cell.

    The result has one value for each such case, in the order of `support.shape.blanks`. The model's
    prediction function, `moments_at`, is evaluated at the training features x (n, d) with that input known
    and with it hidden. The result is what the second variance lacks to cover the first predictions, so the
    hidden value is taken to vary as it does among those rows. A few categories say little about a further
    one, so an unseen category also gets a share of the `target_variance`.
    """
    x = x[: 5 * LEVEL_PROBES]
    variances = []
    for blank in support.shape.blanks:
        *_, (flag, value) = blank.items()
        is_category = value < 0
        known = x if is_category or x[:, flag].all() else x[x[:, flag] == 0]
        blanked = known.clone()
        blanked[:, list(blank)] = x.new_tensor(list(blank.values()))
        seen = moments_at(known)
        unseen = moments_at(blanked)
        lacking = ((seen.mean - unseen.mean).square() + seen.variance - unseen.variance).mean().relu()
        categories = float(support.box[1, flag] + 1)
        share = 1 / (1 + (categories / CATEGORIES_TO_HALF_TRUST) ** 2) if is_category else 0.0
        variances.append(float(lacking) + share * float(target_variance))
    return torch.tensor(variances, dtype=torch.float64)
