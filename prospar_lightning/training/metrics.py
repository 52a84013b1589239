"""The scores of `gp.scores`, gathered over batches and ranks."""

import torch
from torch import Tensor
from torchmetrics import Metric

from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import ROW_SCORES, row_scores, summarized


class Scores(Metric):
    """Summed in float64. A model's partitions all count the same rows, which leaves a mean unchanged."""

    full_state_update = False
    totals: Tensor
    rows: Tensor
    lowest: Tensor
    highest: Tensor

    def __init__(self, targets: int = 1) -> None:
        super().__init__()
        self.logarithmic = False
        shape = () if targets == 1 else (targets,)
        self.add_state(
            "totals", torch.zeros(len(ROW_SCORES), *shape, dtype=torch.float64), dist_reduce_fx="sum"
        )
        self.add_state("rows", torch.zeros(shape, dtype=torch.int64), dist_reduce_fx="sum")
        self.add_state("lowest", torch.full(shape, torch.inf, dtype=torch.float64), dist_reduce_fx="min")
        self.add_state("highest", torch.full(shape, -torch.inf, dtype=torch.float64), dist_reduce_fx="max")

    def update(self, prediction: Predictive, target: Tensor) -> None:
        self.logarithmic = prediction.logarithmic
        self.totals += row_scores(prediction, target).sum(1)
        self.rows += (~target.isnan()).sum(0)
        if len(target):
            self.lowest = self.lowest.minimum(target.nan_to_num(torch.inf).amin(0))
            self.highest = self.highest.maximum(target.nan_to_num(-torch.inf).amax(0))

    def compute(self) -> dict[str, Tensor]:
        """Each has an entry per target, if there are several."""
        return summarized(self.totals / self.rows, self.lowest, self.highest, self.logarithmic)


def overall(scores: dict[str, Tensor]) -> dict[str, Tensor]:
    """Over all targets: root mean squares of the errors, and means of the rest."""
    squared = {
        "rmse": scores["rmse"].square().nanmean().sqrt(),
        "rmspe": scores["rmspe"].square().mean().sqrt(),
    }
    return {name: value.nanmean() for name, value in scores.items()} | squared


def by_name(scores: dict[str, Tensor], targets: list[str]) -> dict[str, Tensor]:
    """The overall scores and, for a few targets, each one's as TARGET/SCORE."""
    if len(targets) == 1:
        return scores
    each = {
        f"{target}/{name}": value[i]
        for i, target in enumerate(targets[:MAX_SEPARATE])
        for name, value in scores.items()
    }
    return overall(scores) | (each if len(targets) <= MAX_SEPARATE else {})
