"""Predictions at rows that a model has not learned, and the score by which models are compared on them.

`Calibrator` collects the predictions for each member (one model in the blend). `fitting.py` fits error bars
to them, and `weights.py` and the model selection compare the members by their `score`.
"""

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
    """A set of n rows, and the uncalibrated predictions of a model that had not learned them."""

    rows: Observations
    moments: Moments
    distance: Tensor  # (n,), each row's distance from the nearest site that the model had learned

    @classmethod
    def joined(cls, folds: Sequence["Predicted"]) -> "Predicted":
        """Concatenate the folds of a cross-validation. The rows' weights are dropped."""
        rows, moments, distances = zip(*folds, strict=True)
        x, y, known = (torch.cat([part[field] for part in rows]) for field in range(3))
        return cls(Observations(x, y, known), Moments.joined(moments), torch.cat(distances))


class OutOfSample(NamedTuple):
    """One model's predictions for rows that it was not trained on, to which its error bars are fitted.

    They come from held-out rows or from the model's own cross-validation. `rows` is for rows that are
    scattered among the training rows, and `groups` for rows that were held out in whole groups or regions.
    """

    rows: Predicted | None = None  # for rows that are scattered among the training rows
    groups: Predicted | None = None  # for rows in whole groups, in patches, or at the latest dates
    group_count: int = 0  # the number of groups or patches
    in_holes: bool = False  # whether the groups are patches that imitate holes in the inputs
    noise_is_measured: bool = False  # whether the noise was learned from replicates, and so must be kept
    least_noise: float = 0.0  # a noise variance that the rows cannot rule out
    # For a model with several outputs, the predicted means (n, outputs). The field `rows` then describes the
    # sum of the outputs.
    means_of_outputs: Tensor | None = None

    def by_kind(self) -> dict[str, Predicted]:
        """Return the predictions for scattered held-out rows as "rows", and for held-out groups as "groups".

        A key is left out if there are no such predictions.
        """
        kinds = {"rows": self.rows, "groups": self.groups}
        return {kind: predicted for kind, predicted in kinds.items() if predicted}


class HeldOut(NamedTuple):
    """A set of held-out rows, and the calibrated prediction of them by each member (a model in the blend).

    The members are scored and weighted on these sets. One set holds rows that are scattered among the
    training rows, and another may hold rows that were held out in whole groups.
    """

    rows: Observations
    members: dict[str, Calibrated]
    importance: float = 1.0  # the weight of this kind of row in a score
    likelihoods: Mapping[str, Likelihood] = {}  # by member; empty if the noise is Gaussian


def _crps(moments: Moments, rows: Observations, width: Tensor | float = 1.0) -> Tensor:
    """Return each row's CRPS (n,), with the predicted variance multiplied by `width`."""
    return normal_crps(rows.y - moments.mean, (width * moments.variance + rows.known).sqrt())


def _log_score(
    moments: Moments, rows: Observations, width: Tensor | float, likelihood: Likelihood | None
) -> Tensor:
    """Return the logarithm of the error of the prediction `moments` on the held-out `rows`, as a scalar.

    If `likelihood` is None, the noise is Gaussian, and the error is the geometric mean of the RMSE and the
    CRPS, with the predicted variances multiplied by `width`. Otherwise the result is the mean negative log
    density.
    """
    if likelihood is not None:
        return -outcome_of(likelihood, moments).log_density(rows.y).mean()
    mean_square = (rows.y - moments.mean).square().mean()
    return (mean_square.add(1e-300).log() / 2 + _crps(moments, rows, width).mean().log()) / 2


def log_score_of(
    kinds: Sequence[HeldOut], moments: Sequence[Moments], name: str, width: Tensor | float = 1.0
) -> Tensor:
    """Return the logarithm of the held-out error of some predictions, as a differentiable scalar.

    `kinds` are the sets of held-out rows (scattered rows, whole groups), and `moments` has a prediction for
    each set. The result is a weighted mean over the sets. With Gaussian noise, the error is the geometric
    mean of the RMSE and the CRPS, with the predicted variances multiplied by `width`. If the model called
    `name` has another likelihood, the log error is the mean negative log density under that likelihood.
    """
    scores = [
        kind.importance * _log_score(each, kind.rows, width, kind.likelihoods.get(name))
        for kind, each in zip(kinds, moments, strict=True)
    ]
    return torch.stack(scores).sum() / sum(kind.importance for kind in kinds)


def score(kinds: Sequence[HeldOut], name: str) -> float:
    """Return the held-out error of the member (a model in the blend) called `name`. Lower is better.

    The result is a weighted geometric mean over `kinds`, the sets of held-out rows
    (scattered rows, whole groups), which also hold the member's predictions.

    For Gaussian noise, the error is the geometric mean of the RMSE and the CRPS. The RMSE is decided by a few
    rows, and the CRPS also rewards error bars of the right size. For any other likelihood, the error is the
    exponential of the mean negative log density, which for normal errors would be proportional to the same.
    An error that is NaN is returned as infinity.
    """
    log_score = log_score_of(kinds, [kind.members[name].moments for kind in kinds], name)
    return float(log_score.exp().nan_to_num(torch.inf))
