"""Metrics that accumulate the scores of predictions, such as RMSE and CRPS, over batches and ranks.

The LightningModules use them to validate and test, and the report uses them to score a table.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torchmetrics import Metric

from prospar_lightning.gp.likelihoods import refuse_impossible
from prospar_lightning.gp.outcomes import SCORES
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import row_scores, summarized


class Scores(Metric):
    """A torchmetrics metric that accumulates scores of predictions, such as RMSE, CRPS and NLPD, in float64.

    `targets` is the number of target columns. `names` lists the scores, and must be what `score_names`
    returns for the model's likelihood.

    `totals` holds the sum of each score, and `rows` the number of observed targets. `lowest` and `highest`
    hold the targets' range, which decides whether an error in percent means anything. With several targets,
    each of these has a last axis with one entry per target.

    If one model is split among several ranks, they all count the same rows. That multiplies the sums and the
    counts alike, and so leaves the means unchanged.
    """

    full_state_update = False
    totals: Tensor
    rows: Tensor
    lowest: Tensor
    highest: Tensor

    def __init__(self, targets: int = 1, names: Sequence[str] = SCORES["gaussian"]) -> None:
        super().__init__()
        self.names = names
        self.logarithmic = False
        shape = () if targets == 1 else (targets,)
        self.add_state("totals", torch.zeros(len(names), *shape, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("rows", torch.zeros(shape, dtype=torch.int64), dist_reduce_fx="sum")
        self.add_state("lowest", torch.full(shape, torch.inf, dtype=torch.float64), dist_reduce_fx="min")
        self.add_state("highest", torch.full(shape, -torch.inf, dtype=torch.float64), dist_reduce_fx="max")

    def update(self, prediction: Predictive, target: Tensor) -> None:
        """Add the scores of a batch. `target` is (n,) or (n, targets), with NaN where a value is missing."""
        if prediction.likelihood is not None:
            before = int(self.rows)
            refuse_impossible(
                prediction.likelihood, target, lambda row: f"The target of scored row {before + row + 1:,}"
            )
        self.logarithmic = prediction.logarithmic
        self.totals += row_scores(prediction, target).sum(1)
        self.rows += (~target.isnan()).sum(0)
        if len(target):
            self.lowest = self.lowest.minimum(target.nan_to_num(torch.inf).amin(0))
            self.highest = self.highest.maximum(target.nan_to_num(-torch.inf).amax(0))

    def compute(self) -> dict[str, Tensor]:
        """Return the scores by name. If there are several targets, each score has an entry per target."""
        return summarized(self.names, self.totals / self.rows, self.lowest, self.highest, self.logarithmic)


class ScoresByLoader:
    """Accumulates scores such as RMSE separately for each loader, over one pass of validation or testing."""

    def __init__(self, names: Sequence[str] = SCORES["gaussian"]) -> None:
        self.names = names
        self.scores: dict[int, Scores] = {}

    def _scores_of(self, loader: int, device: torch.device) -> Scores:
        """Return the scores of the loader with this number, creating them on `device` on first use."""
        if loader not in self.scores:
            self.scores[loader] = Scores(names=self.names).to(device)
        return self.scores[loader]

    def update(self, loader: int, prediction: Predictive, target: Tensor) -> None:
        """Score a batch's `prediction` against its `target` (n,), and add it to loader number `loader`."""
        self._scores_of(loader, target.device).update(prediction, target.double())

    def finish(self, split: str, loaders: int, device: torch.device) -> dict[str, Tensor]:
        """Return the accumulated scores under names such as "val/rmse", and clear them for a new pass.

        `split` is "val" or "test", and `loaders` is the number of loaders. The scores are combined over
        ranks, so every rank must call this.
        """
        named: dict[str, Tensor] = {}
        for loader in range(loaders):
            # This is how Lightning itself tells several loaders apart.
            suffix = f"/dataloader_idx_{loader}" if loaders > 1 else ""
            scores = self._scores_of(loader, device).compute()
            named |= {f"{split}/{name}{suffix}": value for name, value in scores.items()}
        self.scores = {}
        return named
