"""Fits the weights of the members (the models in a blend) to held-out rows.

The method is stacking (Wolpert 1992) on a proper score. `Calibrator.weigh` calls `fit_weights`, and the model
selection calls `blend_shares`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.blend.mixture import mixed
from prospar_lightning.auto.calibration.held_out import HeldOut, log_score_of, score
from prospar_lightning.optim.lbfgs import lbfgs

# A member is dropped if its average share in the blend is less than this.
LEAST_SHARE = 0.05
# A member is also dropped if it lowers the blend's score by less than this share.
WORTH_KEEPING = 0.003
# So small a gain takes more than this many rows to show. With fewer, averaging is the safer bet.
ROWS_TO_SHOW = 500
# The prior standard deviation of the log weights. With few rows, it pulls toward a plain average.
LOG_WEIGHT_SPREAD = 1.5
# The prior standard deviation of the sharpness. The prior's mean is 1, which is the right sharpness for
# members whose error bars are right.
SHARPNESS_SPREAD = 0.3


class Weights(NamedTuple):
    """The fitted weights of the members (the models in a blend), and the held-out error of that blend."""

    by_member: dict[str, float]  # the constant factor in each weight, for the members that are kept
    sharpness: float  # the power of a member's precision in its weight, as in `mixed`
    score: float  # the blend's `score` on the held-out rows


def _unpacked(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Split the parameter vector with which a blend of models is optimised into its three parts.

    They are the sharpness (how much a model's weight follows its precision at each row), the log of a factor
    on the blend's variance, and the models' log weights.
    """
    return values[0], values[1], values[2:]


@torch.enable_grad()
def _best_weights(kinds: Sequence[HeldOut], names: list[str]) -> Weights:
    """Return the weights with which a blend of the models in `names` best predicts the held-out rows.

    `kinds` are the sets of held-out rows, with each model's predictions. L-BFGS minimises the log of the
    blend's error plus a penalty from normal priors. A factor on the blend's variance is fitted too, so that
    its overall size does not affect the weights, but is not returned.
    """
    if len(names) == 1:
        return Weights({names[0]: 1.0}, 1.0, score(kinds, names[0]))
    rows = kinds[0].rows.rows
    best_member = min(names, key=lambda name: score(kinds, name))

    def log_score(values: Tensor) -> Tensor:
        """Return the log of the blend's held-out error, with the optimiser's parameter vector `values`."""
        sharpness, log_width, log_weights = _unpacked(values)
        forecasts = (
            mixed([kind.members[name] for name in names], log_weights.exp().unbind(), sharpness)
            for kind in kinds
        )
        return log_score_of(kinds, [forecast.moments for forecast in forecasts], best_member, log_width.exp())

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the blend's penalised log error and its gradient for L-BFGS, at the parameters `point`."""
        values = torch.tensor(point, requires_grad=True)
        sharpness, _, log_weights = _unpacked(values)
        prior = (log_weights / LOG_WEIGHT_SPREAD).square().sum() + ((1 - sharpness) / SHARPNESS_SPREAD) ** 2
        total = 100 * (log_score(values) + prior / (2 * rows))
        total.backward()
        assert values.grad is not None
        return total.item(), values.grad.nan_to_num().numpy()

    bounds = [(0.0, 1.0), (-2.0, 0.5)] + [(-12.0, 12.0)] * len(names)
    start = np.array([0.7, 0.0] + [0.0] * len(names))
    optimum = torch.tensor(lbfgs(objective, start, bounds, maxfun=40, ftol=1e-6))
    sharpness, _, log_weights = _unpacked(optimum)
    return Weights(
        dict(zip(names, log_weights.softmax(0).tolist(), strict=True)),
        float(sharpness),
        float(log_score(optimum).exp()),
    )


def blend_shares(kinds: Sequence[HeldOut]) -> dict[str, float]:
    """Fit the best blend of all the candidate models, and return each one's average weight in it, by name.

    `kinds` are the sets of held-out rows, with each model's predictions. Unlike `fit_weights`, this drops no
    model for adding little. The model selection uses the result to decide which models go on.
    """
    return dict.fromkeys(kinds[0].members, 0.0) | average_shares(_best_weights(kinds, _usable(kinds)), kinds)


def _usable(kinds: Sequence[HeldOut]) -> list[str]:
    """Return the names of the models whose error on the sets of held-out rows, `kinds`, is finite.

    Only these models are blended. If there are none, the first model's name is returned alone.
    """
    names = list(kinds[0].members)
    return [name for name in names if np.isfinite(score(kinds, name))] or names[:1]


def fit_weights(kinds: Sequence[HeldOut]) -> Weights:
    """Fit the weights of the members (the models in a blend), and drop the members that add little.

    `kinds` are the sets of held-out rows, with each member's predictions. The member with the smallest
    average weight is dropped, and the weights are fitted again, for as long as that weight is tiny or the
    blend is hardly worse without it.
    """
    best = _best_weights(kinds, _usable(kinds))
    slack = 1 + WORTH_KEEPING * (1 - ROWS_TO_SHOW / kinds[0].rows.rows)
    while len(best.by_member) > 1:
        shares = average_shares(best, kinds)
        weakest = min(shares, key=shares.__getitem__)
        fewer = _best_weights(kinds, [name for name in shares if name != weakest])
        if shares[weakest] >= LEAST_SHARE and fewer.score > slack * best.score:
            break
        best = fewer
    return best


def average_shares(weights: Weights, kinds: Sequence[HeldOut]) -> dict[str, float]:
    """Return the weight of each member (a model in the blend), averaged over the held-out rows in `kinds`.

    The result differs from the constants in `weights`, because a member's weight at a row also depends on its
    precision there.
    """
    names = list(weights.by_member)
    total = torch.zeros(len(names), dtype=torch.float64)
    for kind in kinds:
        members = [kind.members[name] for name in names]
        constants = torch.tensor(list(weights.by_member.values())).unbind()
        parts = mixed(members, constants, torch.tensor(weights.sharpness)).parts
        # A part's variance is the member's own, times its weight at that row.
        pairs = zip(parts, members, strict=True)
        total += torch.stack([(part.variance / member.moments.variance).mean() for part, member in pairs])
    return dict(zip(names, (total / len(kinds)).tolist(), strict=True))
