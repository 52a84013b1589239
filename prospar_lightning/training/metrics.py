"""Scores of predictions in the user's units, as torchmetrics classes."""

import math

import torch
from torch import Tensor
from torch.special import ndtr
from torchmetrics import Metric

from prospar_lightning.gp.predictive import Predictive, normal_crps


class RowMean(Metric):
    """The mean of a score over rows, summed in float64.

    Ranks that hold parts of one model count the same rows, which leaves a mean unchanged.
    """

    full_state_update = False
    higher_is_better: bool | None = False
    total: Tensor
    rows: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("rows", torch.zeros((), dtype=torch.int64), dist_reduce_fx="sum")

    def score(self, prediction: Predictive, target: Tensor) -> Tensor:
        raise NotImplementedError

    def update(self, prediction: Predictive, target: Tensor) -> None:
        scores = self.score(prediction, target)
        self.total += scores.double().sum()
        self.rows += len(scores)

    def compute(self) -> Tensor:
        return self.total / self.rows


class RMSE(RowMean):
    def score(self, prediction: Predictive, target: Tensor) -> Tensor:
        return (prediction.mean - target).square()

    def compute(self) -> Tensor:
        return super().compute().sqrt()


class RMSPE(RMSE):
    """Root mean squared error in percent of the target. Rows whose target is zero are left out."""

    def score(self, prediction: Predictive, target: Tensor) -> Tensor:
        return (100 * (prediction.mean - target) / target).square()[target != 0]


class CRPS(RowMean):
    """Continuous ranked probability score: ∫ (F(t) − [t ≥ y])² dt, in closed form."""

    def score(self, prediction: Predictive, target: Tensor) -> Tensor:
        if not prediction.logarithmic:
            return normal_crps(target - prediction.location, prediction.scale)
        z, scale = prediction.standardize(target), prediction.scale
        return target * (2 * ndtr(z) - 1) - 2 * prediction.mean * (
            ndtr(z - scale) - ndtr(-scale / math.sqrt(2))
        )


class NLPD(RowMean):
    """Negative log predictive density."""

    def score(self, prediction: Predictive, target: Tensor) -> Tensor:
        normal = (
            prediction.standardize(target).square() / 2 + prediction.scale.log() + math.log(2 * math.pi) / 2
        )
        return normal + target.log() if prediction.logarithmic else normal


class Coverage(RowMean):
    """The share of targets inside the central interval."""

    higher_is_better = None

    def __init__(self, level: float = 0.95) -> None:
        super().__init__()
        self.level = level

    def score(self, prediction: Predictive, target: Tensor) -> Tensor:
        lower, upper = prediction.interval(self.level)
        return (lower <= target) & (target <= upper)


def all_metrics() -> dict[str, RowMean]:
    return {"rmse": RMSE(), "rmspe": RMSPE(), "crps": CRPS(), "nlpd": NLPD(), "coverage": Coverage()}


def score_all(prediction: Predictive, target: Tensor) -> dict[str, float]:
    """Every metric of rows that this process holds in full."""
    return {name: float(metric(prediction, target)) for name, metric in all_metrics().items()}
