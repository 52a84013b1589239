"""The scores of `gp.scores`, gathered over batches and ranks."""

import torch
from torch import Tensor
from torchmetrics import Metric

from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import ROW_SCORES, row_scores, summarized


class Scores(Metric):
    """Summed in float64. Ranks that hold parts of one model count the same rows, which leaves
    a mean unchanged.
    """

    full_state_update = False
    totals: Tensor
    rows: Tensor
    lowest: Tensor
    highest: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.logarithmic = False
        self.add_state("totals", torch.zeros(len(ROW_SCORES), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("rows", torch.zeros((), dtype=torch.int64), dist_reduce_fx="sum")
        self.add_state("lowest", torch.tensor(torch.inf, dtype=torch.float64), dist_reduce_fx="min")
        self.add_state("highest", torch.tensor(-torch.inf, dtype=torch.float64), dist_reduce_fx="max")

    def update(self, prediction: Predictive, target: Tensor) -> None:
        self.logarithmic = prediction.logarithmic
        self.totals += row_scores(prediction, target).sum(1)
        self.rows += len(target)
        if len(target):
            self.lowest, self.highest = self.lowest.minimum(target.min()), self.highest.maximum(target.max())

    def compute(self) -> dict[str, Tensor]:
        return summarized(self.totals / self.rows, self.lowest, self.highest, self.logarithmic)
