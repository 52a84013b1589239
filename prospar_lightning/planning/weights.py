"""Learning the members' weights from rows that none of them has learned."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.gp.blend import mixed
from prospar_lightning.gp.calibration import Calibrated
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import normal_crps
from prospar_lightning.planning.descent import descend

# A member is dropped if it has less than this share at a typical row, or if it lowers the score by less than
# this share. The second takes more than that many rows to show; with fewer, averaging is the safer bet.
LEAST_SHARE, WORTH_KEEPING, ROWS_TO_SHOW = 0.05, 0.003, 500
# The prior standard deviation of the log weights. With few rows, it pulls toward a plain average.
LOG_WEIGHT_SPREAD = 1.5
# That of the sharpness about 1, which is right for members whose error bars are.
SHARPNESS_SPREAD = 0.3


class Trial(NamedTuple):
    """Held-out rows of one kind, and what each member says of them."""

    rows: Observations
    members: dict[str, Calibrated]
    say: float = 1.0  # how much it counts


class Weights(NamedTuple):
    by_member: dict[str, float]  # of those that earn one
    sharpness: float
    score: float


def _crps(moments: Moments, rows: Observations, width: Tensor | float = 1.0) -> Tensor:
    return normal_crps(rows.y - moments.mean, (width * moments.variance + rows.known).sqrt())


def _log_score(moments: Moments, rows: Observations, width: Tensor | float = 1.0) -> Tensor:
    square = (rows.y - moments.mean).square().mean()
    return (square.add(1e-300).log() / 2 + _crps(moments, rows, width).mean().log()) / 2


def _overall(trials: Sequence[Trial], moments: Sequence[Moments], width: Tensor | float = 1.0) -> Tensor:
    each = [
        trial.say * _log_score(said, trial.rows, width) for trial, said in zip(trials, moments, strict=True)
    ]
    return torch.stack(each).sum() / sum(trial.say for trial in trials)


def score(trials: Sequence[Trial], name: str) -> float:
    """The geometric mean, over the trials, of the RMSE and the CRPS.

    Few rows decide the first. The second also rewards error bars that fit.
    """
    log_score = _overall(trials, [trial.members[name].moments for trial in trials])
    return float(log_score.exp().nan_to_num(torch.inf))


def chance_margin(a: Trial, b: Trial, name: str) -> float:
    """The standard error of the difference between two trials' CRPS on the same rows, as a share of it."""
    first, second = (_crps(trial.members[name].moments, trial.rows) for trial in (a, b))
    return float(((first - second).std(correction=0) / len(first) ** 0.5 / first.mean()).nan_to_num())


def _unpacked(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sharpness, the log of a factor on the variance, and the log weights."""
    return values[0], values[1], values[2:]


@torch.enable_grad()
def _best_weights(trials: Sequence[Trial], names: list[str]) -> Weights:
    if len(names) == 1:
        return Weights({names[0]: 1.0}, 1.0, score(trials, names[0]))
    rows = trials[0].rows.rows

    def log_score(values: Tensor) -> Tensor:
        sharpness, log_width, logs = _unpacked(values)
        forecasts = (
            mixed([trial.members[name] for name in names], logs.exp(), sharpness) for trial in trials
        )
        return _overall(trials, [forecast.moments for forecast in forecasts], log_width.exp())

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
    found = torch.tensor(descend(objective, start, bounds, maxfun=40, ftol=1e-6))
    sharpness, _, logs = _unpacked(found)
    return Weights(
        dict(zip(names, logs.softmax(0).tolist(), strict=True)),
        float(sharpness),
        float(log_score(found).exp()),
    )


def fit_weights(trials: Sequence[Trial]) -> Weights:
    """Members are dropped one at a time, the least useful first, while that costs next to nothing."""
    alone = {name: score(trials, name) for name in trials[0].members}
    best = _best_weights(trials, [name for name in alone if np.isfinite(alone[name])] or list(alone)[:1])
    slack = 1 + WORTH_KEEPING * (1 - ROWS_TO_SHOW / trials[0].rows.rows)
    while len(best.by_member) > 1:
        shares = average_shares(best, trials)
        weakest = min(shares, key=shares.__getitem__)
        fewer = _best_weights(trials, [name for name in shares if name != weakest])
        if shares[weakest] >= LEAST_SHARE and fewer.score > slack * best.score:
            break
        best = fewer
    return best


def average_shares(weights: Weights, trials: Sequence[Trial]) -> dict[str, float]:
    """Each member's part in the blend at a typical row, which also depends on how sure it is."""
    names, total = list(weights.by_member), torch.zeros(len(weights.by_member), dtype=torch.float64)
    for trial in trials:
        members = [trial.members[name] for name in names]
        parts = mixed(
            members, torch.tensor(list(weights.by_member.values())), torch.tensor(weights.sharpness)
        ).parts
        total += torch.stack(
            [(p.variance / m.moments.variance).mean() for p, m in zip(parts, members, strict=True)]
        )
    return dict(zip(names, (total / len(trials)).tolist(), strict=True))
