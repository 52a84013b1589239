"""Calibrated predictions at rows that a member has not learned, and the score that compares them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.variances import Calibrated
from prospar_lightning.gp.likelihoods import Likelihood
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.outcomes import outcome_of
from prospar_lightning.gp.predictive import normal_crps


class Predicted(NamedTuple):
    """Some rows, and the uncalibrated predictions of a member that had not learned them."""

    rows: Observations
    moments: Moments
    distance: Tensor  # (n,), from the nearest site that it had learned

    @classmethod
    def joined(cls, folds: Sequence["Predicted"]) -> "Predicted":
        rows, moments, distances = zip(*folds, strict=True)
        x, y, known = (torch.cat([part[field] for part in rows]) for field in range(3))
        return cls(Observations(x, y, known), Moments.joined(moments), torch.cat(distances))


class OutOfSample(NamedTuple):
    """All that a member's error bars are fitted to. See `Member.out_of_sample`."""

    rows: Predicted | None = None  # scattered among the training rows
    groups: Predicted | None = None  # in whole groups, in patches, or at the latest dates
    group_count: int = 0
    in_holes: bool = False  # The groups are patches that imitate holes.
    noise_is_measured: bool = False  # The member learned its noise from replicates, so it must keep that.
    least_noise: float = 0.0  # a noise variance that the rows cannot rule out
    # (rows, outputs), for a member with several outputs. Its `rows` are then those of their sum.
    means_of_outputs: Tensor | None = None

    def by_kind(self) -> dict[str, Predicted]:
        return {kind: found for kind, found in (("rows", self.rows), ("groups", self.groups)) if found}


class HeldOut(NamedTuple):
    """Held-out rows of one kind, and each member's prediction for them."""

    rows: Observations
    members: dict[str, Calibrated]
    importance: float = 1.0  # how much it counts
    likelihoods: Mapping[str, Likelihood] = {}  # each member's, unless they are Gaussian


def _crps(moments: Moments, rows: Observations, width: Tensor | float = 1.0) -> Tensor:
    return normal_crps(rows.y - moments.mean, (width * moments.variance + rows.known).sqrt())


def _log_score(
    moments: Moments, rows: Observations, width: Tensor | float, likelihood: Likelihood | None
) -> Tensor:
    if likelihood is not None:
        return -outcome_of(likelihood, moments).log_density(rows.y).mean()
    square = (rows.y - moments.mean).square().mean()
    return (square.add(1e-300).log() / 2 + _crps(moments, rows, width).mean().log()) / 2


def log_score_of(
    kinds: Sequence[HeldOut], moments: Sequence[Moments], name: str, width: Tensor | float = 1.0
) -> Tensor:
    """Return the logarithm of the `score` of these predictions, under the likelihood of the named member."""
    scores = [
        kind.importance * _log_score(each, kind.rows, width, kind.likelihoods.get(name))
        for kind, each in zip(kinds, moments, strict=True)
    ]
    return torch.stack(scores).sum() / sum(kind.importance for kind in kinds)


def score(kinds: Sequence[HeldOut], name: str) -> float:
    """Return a member's error, as a geometric mean over the kinds of held-out rows.

    For Gaussian noise it is the geometric mean of the RMSE and the CRPS. Few rows decide the first, and the
    second also rewards error bars that fit. For any other likelihood it is the exponential of the negative
    log density, which for normal errors would be proportional to the same.
    """
    log_score = log_score_of(kinds, [kind.members[name].moments for kind in kinds], name)
    return float(log_score.exp().nan_to_num(torch.inf))
