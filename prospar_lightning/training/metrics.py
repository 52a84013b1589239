"""Metrics that accumulate the scores of `gp/scores.py` over batches and ranks.

The LightningModules use them to validate and test, and the report uses them to score a table.
"""

import torch
from torch import Tensor
from torchmetrics import Metric

from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import ROW_SCORES, row_scores, summarized


class Scores(Metric):
    """Accumulates the RMSE, RMSPE, CRPS, NLPD and coverage of predictions, in float64.

    `totals` holds the sum of each of the `ROW_SCORES`, and `rows` the number of observed targets. `lowest`
    and `highest` hold the targets' range, which decides whether an error in percent means anything. With
    several targets, each of these has a last axis with one entry per target.

    The ranks that hold the partitions of one model all count the same rows. That multiplies the sums and the
    counts alike, and so leaves the means unchanged.
    """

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
        """Add the scores of a batch. `target` is (n,) or (n, targets), with NaN where a value is missing."""
        self.logarithmic = prediction.logarithmic
        self.totals += row_scores(prediction, target).sum(1)
        self.rows += (~target.isnan()).sum(0)
        if len(target):
            self.lowest = self.lowest.minimum(target.nan_to_num(torch.inf).amin(0))
            self.highest = self.highest.maximum(target.nan_to_num(-torch.inf).amax(0))

    def compute(self) -> dict[str, Tensor]:
        """Return the scores by name. If there are several targets, each score has an entry per target."""
        return summarized(self.totals / self.rows, self.lowest, self.highest, self.logarithmic)


class ScoresByLoader:
    """Keeps the `Scores` of normal predictions for each loader, over one pass of validation or testing."""

    def __init__(self) -> None:
        self.scores: dict[int, Scores] = {}

    def _scores_of(self, loader: int, device: torch.device) -> Scores:
        """Return the scores of the loader with this number, creating them on `device` on first use."""
        if loader not in self.scores:
            self.scores[loader] = Scores().to(device)
        return self.scores[loader]

    def update(self, loader: int, mean: Tensor, variance: Tensor, target: Tensor) -> None:
        """Add a batch to the scores of its loader. `mean`, `variance` and `target` are each (n,)."""
        self._scores_of(loader, mean.device).update(Predictive(mean, variance.sqrt()), target.double())

    def finish(self, split: str, loaders: int, device: torch.device) -> dict[str, Tensor]:
        """Return the scores under the names to log, and start afresh. Every rank must call it."""
        named: dict[str, Tensor] = {}
        for loader in range(loaders):
            # This is how Lightning itself tells several loaders apart.
            suffix = f"/dataloader_idx_{loader}" if loaders > 1 else ""
            scores = self._scores_of(loader, device).compute()
            named |= {f"{split}/{name}{suffix}": value for name, value in scores.items()}
        self.scores = {}
        return named
