"""Starting members from a sample of the rows: new ones by recipe, or earlier ones extended."""

import copy
import logging
import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from prospar_lightning.gp.emptiness import bins_for
from prospar_lightning.gp.grounded import GroundedExperts
from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.pilot import input_relevance
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.trend import Terrain
from prospar_lightning.planning.recipes import Recipe

log = logging.getLogger(__name__)

# Experts on a network are placed from at most this many rows.
PLACING_ROWS = 20_000
RELIEF_CELLS, ROWS_PER_CELL = 400, 50
# A warm start adds experts if at least this share of the rows is new to them.
MIN_NOVEL_SHARE = 0.02


@dataclass
class Starter:
    sample: Observations  # in random order
    box: Tensor  # the range of all training inputs
    seed: int
    fused: bool
    holes: bool
    every_x: Tensor

    @cached_property
    def relevance(self) -> Tensor:
        x, y, _ = self.sample
        scaling = Scaling(x.shape[1])
        scaling.fit(x, y)
        return input_relevance(scaling.inputs(x), scaling.targets(y))

    def on(self, sample: Observations) -> "Starter":
        return self if sample.rows == self.sample.rows else replace(self, sample=sample)

    def build(self, recipe: Recipe, network: dict[str, int] | None) -> GroundedExperts:
        inputs = self.sample.x.shape[1]
        relief = self.holes and recipe.relief
        cells = min(RELIEF_CELLS, self.sample.rows // ROWS_PER_CELL) if relief else 0
        member = GroundedExperts(
            inputs, recipe.experts(), network, cells, bins_for(len(self.every_x), inputs) if cells else 0
        )
        member.gp.fused = self.fused
        if member.network:
            member.network.initialize(self.sample, self.box, self.seed)
            return member
        if recipe.trend and isinstance(member.ground, Terrain):
            member.ground.fit(self.sample.x, self.sample.y, self.every_x)
        (x, y, _), _ = member.lifted(self.sample)
        relevance = self.relevance if recipe.pilot and inputs > 1 else None
        member.gp.initialize(x, y, seed=self.seed, reach=recipe.reach, relevance=relevance)
        return member

    @torch.no_grad()
    def extend(self, member: GroundedExperts, outside: Tensor) -> None:
        """Add experts on the rows that the member does not explain, or that lie `outside` its old range."""
        if member.network:
            member.network.cover(self.sample, self.box)
            return
        model, ((x, y, known), _) = member.gp, member.lifted(self.sample)
        mean, variance = model(x)
        variance = variance + known
        novel = (
            outside
            | ((y - mean).square() > 16 * variance)
            | (variance > 100 * variance.quantile(0.1).clamp(min=1e-3 * y.var()))
        )
        share = float(novel.double().mean())
        if share < MIN_NOVEL_SHARE:
            return
        count = min(
            math.ceil(model.num_experts * min(3, share / max(1 - share, 1e-9))),
            math.ceil(int(novel.sum()) / 10),
        )
        added = model.new_experts(count).to(model.log_noise.dtype)
        added.place(model.scaling.inputs(x[novel]), 1.0, torch.Generator().manual_seed(self.seed))
        # They have learned nothing yet, so they start as noisy as a new model does.
        if added.log_noise is not None:
            added.log_noise.fill_(max(0.0, math.log(0.01) - float(model.log_noise)))
        model.num_experts += count
        model.experts.select(torch.arange(model.num_experts), added)
        log.info(f"{share:.0%} of the rows are new to the model; adding {count} experts for them.")


@torch.no_grad()
def experts_for_network(member: GroundedExperts, sample: Observations, seed: int) -> dict[str, Tensor]:
    """The whole state of a member whose network is trained, with new experts placed on its features."""
    assert member.network is not None
    fresh = copy.deepcopy(member, {id(member.gp): ProSparGP(**member.gp.architecture())})
    fresh.cpu().to(member.gp.log_noise.dtype)
    assert fresh.network is not None
    sample = sample.pick(slice(PLACING_ROWS))
    fresh.network.choose_features(sample.x)
    (x, y, _), _ = fresh.lifted(sample)
    fresh.gp.initialize(x, y, seed=seed, relevance=fresh.network.relevance())
    return fresh.state_dict()
