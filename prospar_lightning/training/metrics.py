"""The scores of `gp.scores`, gathered over batches and ranks."""

import torch
from torch import Tensor
from torchmetrics import Metric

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


class ScoresByLoader:
    """The `Scores` of normal predictions, for each of the loaders of one pass of validation or testing."""

    def __init__(self) -> None:
        self.scores: dict[int, Scores] = {}

    def _of(self, loader: int, device: torch.device) -> Scores:
        if loader not in self.scores:
            self.scores[loader] = Scores().to(device)
        return self.scores[loader]

    def update(self, loader: int, mean: Tensor, variance: Tensor, target: Tensor) -> None:
        self._of(loader, mean.device).update(Predictive(mean, variance.sqrt()), target.double())

    def finish(self, split: str, loaders: int, device: torch.device) -> dict[str, Tensor]:
        """Return the scores under the names to log, and start afresh. Every rank must call it."""
        named: dict[str, Tensor] = {}
        for loader in range(loaders):
            # This is how Lightning itself tells several loaders apart.
            suffix = f"/dataloader_idx_{loader}" if loaders > 1 else ""
            scores = self._of(loader, device).compute()
            named |= {f"{split}/{name}{suffix}": value for name, value in scores.items()}
        self.scores = {}
        return named
