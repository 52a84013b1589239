"""Calibrated predictions at rows that a member has not learned, and the score that compares them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.variances import Calibrated, Calibration
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import normal_crps


class HeldOut(NamedTuple):
    """Held-out rows of one kind, and each member's prediction for them."""

    rows: Observations
    members: dict[str, Calibrated]
    importance: float = 1.0  # how much it counts


def _crps(moments: Moments, rows: Observations, width: Tensor | float = 1.0) -> Tensor:
    return normal_crps(rows.y - moments.mean, (width * moments.variance + rows.known).sqrt())


def _log_score(moments: Moments, rows: Observations, width: Tensor | float = 1.0) -> Tensor:
    square = (rows.y - moments.mean).square().mean()
    return (square.add(1e-300).log() / 2 + _crps(moments, rows, width).mean().log()) / 2


def log_score_of(kinds: Sequence[HeldOut], moments: Sequence[Moments], width: Tensor | float = 1.0) -> Tensor:
    scores = [
        kind.importance * _log_score(each, kind.rows, width)
        for kind, each in zip(kinds, moments, strict=True)
    ]
    return torch.stack(scores).sum() / sum(kind.importance for kind in kinds)


def score(kinds: Sequence[HeldOut], name: str) -> float:
    """The geometric mean, over the kinds of held-out rows, of the RMSE and the CRPS.

    Few rows decide the first. The second also rewards error bars that fit.
    """
    log_score = log_score_of(kinds, [kind.members[name].moments for kind in kinds])
    return float(log_score.exp().nan_to_num(torch.inf))


def chance_margin(a: HeldOut, b: HeldOut, name: str) -> float:
    """The standard error of the difference between two models' CRPS on the same rows, as a share of it."""
    first, second = (_crps(each.members[name].moments, each.rows) for each in (a, b))
    return float(((first - second).std(correction=0) / len(first) ** 0.5 / first.mean()).nan_to_num())


class CrossValidation(NamedTuple):
    """What a member found out about its own error bars."""

    calibration: Calibration
    held_out: dict[str, HeldOut]  # by kind: "rows", and "groups" if there are any
