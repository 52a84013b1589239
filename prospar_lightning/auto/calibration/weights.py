"""Learning the members' weights on held-out rows: stacking (Wolpert 1992) on a proper score."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.blend.mixture import mixed
from prospar_lightning.auto.calibration.held_out import HeldOut, log_score_of, score
from prospar_lightning.optim.lbfgs import lbfgs

# A member is dropped if it has less than this share at a typical row, or if it lowers the score by less than
# this share. The second takes more than that many rows to show; with fewer, averaging is the safer bet.
LEAST_SHARE, WORTH_KEEPING, ROWS_TO_SHOW = 0.05, 0.003, 500
# The prior standard deviation of the log weights. With few rows, it pulls toward a plain average.
LOG_WEIGHT_SPREAD = 1.5
# That of the sharpness about 1, which is right for members whose error bars are.
SHARPNESS_SPREAD = 0.3


class Weights(NamedTuple):
    by_member: dict[str, float]  # of those that earn one
    sharpness: float
    score: float


def _unpacked(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sharpness, the log of a factor on the variance, and the log weights."""
    return values[0], values[1], values[2:]


@torch.enable_grad()
def _best_weights(kinds: Sequence[HeldOut], names: list[str]) -> Weights:
    if len(names) == 1:
        return Weights({names[0]: 1.0}, 1.0, score(kinds, names[0]))
    rows = kinds[0].rows.rows
    leader = min(names, key=lambda name: score(kinds, name))

    def log_score(values: Tensor) -> Tensor:
        sharpness, log_width, logs = _unpacked(values)
        forecasts = (
            mixed([kind.members[name] for name in names], logs.exp().unbind(), sharpness) for kind in kinds
        )
        return log_score_of(kinds, [forecast.moments for forecast in forecasts], leader, log_width.exp())

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        values = torch.tensor(point, requires_grad=True)
        sharpness, _, logs = _unpacked(values)
        prior = (logs / LOG_WEIGHT_SPREAD).square().sum() + ((1 - sharpness) / SHARPNESS_SPREAD) ** 2
        total = 100 * (log_score(values) + prior / (2 * rows))
        total.backward()
        assert values.grad is not None
        return total.item(), values.grad.nan_to_num().numpy()

    bounds = [(0.0, 1.0), (-2.0, 0.5)] + [(-12.0, 12.0)] * len(names)
    start = np.array([0.7, 0.0] + [0.0] * len(names))
    found = torch.tensor(lbfgs(objective, start, bounds, maxfun=40, ftol=1e-6))
    sharpness, _, logs = _unpacked(found)
    return Weights(
        dict(zip(names, logs.softmax(0).tolist(), strict=True)),
        float(sharpness),
        float(log_score(found).exp()),
    )


def blend_shares(kinds: Sequence[HeldOut]) -> dict[str, float]:
    """Return each member's share in the best blend of them all. Unlike `fit_weights`, this drops none."""
    return dict.fromkeys(kinds[0].members, 0.0) | average_shares(_best_weights(kinds, _usable(kinds)), kinds)


def _usable(kinds: Sequence[HeldOut]) -> list[str]:
    """Return the members whose predictions are finite or, if there are none, the first."""
    names = list(kinds[0].members)
    return [name for name in names if np.isfinite(score(kinds, name))] or names[:1]


def fit_weights(kinds: Sequence[HeldOut]) -> Weights:
    """Members are dropped one at a time, the least useful first, while that costs next to nothing."""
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
    """Each member's part in the blend at a typical row, which also depends on how sure it is."""
    names, total = list(weights.by_member), torch.zeros(len(weights.by_member), dtype=torch.float64)
    for kind in kinds:
        members = [kind.members[name] for name in names]
        parts = mixed(
            members, torch.tensor(list(weights.by_member.values())).unbind(), torch.tensor(weights.sharpness)
        ).parts
        total += torch.stack(
            [(p.variance / m.moments.variance).mean() for p, m in zip(parts, members, strict=True)]
        )
    return dict(zip(names, (total / len(kinds)).tolist(), strict=True))
