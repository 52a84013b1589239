"""A starting model from a sample of the rows: a recipe's, or an earlier model extended."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.pilot import input_relevance
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.training.recipes import Recipe

log = logging.getLogger(__name__)


@dataclass
class Starter:
    """x, y and known_variance are a sample, in random order, of `rows` training rows."""

    x: Tensor
    y: Tensor
    known_variance: Tensor | None
    rows: int
    given: dict[str, Any]  # the settings that the user chose
    seed: int
    fused: bool
    device: torch.device

    @cached_property
    def scaling(self) -> Scaling:
        scaling = Scaling(self.x.shape[1])
        scaling.fit(self.x, self.y)
        return scaling

    @cached_property
    def relevance(self) -> Tensor:
        return input_relevance(self.scaling.inputs(self.x), self.scaling.targets(self.y))

    def build(self, recipe: Recipe, rows: Tensor | slice = slice(None)) -> ProSparGP:
        model = ProSparGP(self.x.shape[1], **recipe.architecture(), fused=self.fused)
        relevance = self.relevance if recipe.pilot and self.x.shape[1] > 1 else None
        model.initialize(self.x[rows], self.y[rows], seed=self.seed, reach=recipe.reach, relevance=relevance)
        return model

    @torch.no_grad()
    def extend(self, model: ProSparGP, outside: Tensor) -> None:
        """Add experts on the rows that the model does not explain, or that lie `outside` its old range."""
        mean, variance = model(self.x)
        variance = variance + (0 if self.known_variance is None else self.known_variance)
        novel = (
            outside
            | ((self.y - mean).square() > 16 * variance)
            | (variance > 100 * variance.quantile(0.1).clamp(min=1e-3 * self.y.var()))
        )
        share = float(novel.double().mean())
        if share < 0.02:
            return
        count = min(
            math.ceil(model.num_experts * min(3, share / max(1 - share, 1e-9))),
            math.ceil(int(novel.sum()) / 10),
        )
        added = model.new_experts(count).to(model.log_noise.dtype)
        added.place(model.scaling.inputs(self.x[novel]), 1.0, torch.Generator().manual_seed(self.seed))
        # They have learned nothing yet, so they start as noisy as a new model does.
        if added.log_noise is not None:
            added.log_noise.fill_(max(0.0, math.log(0.01) - float(model.log_noise)))
        model.num_experts += count
        model.experts.select(torch.arange(model.num_experts), added)
        log.info(f"{share:.0%} of the rows are new to the model; adding {count} experts for them.")
