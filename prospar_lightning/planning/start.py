"""Starting members from a sample of the rows: new ones by recipe, or earlier ones extended."""

import copy
import logging
import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from prospar_lightning.gp.emptiness import bins_for
from prospar_lightning.gp.grounded import GroundedExperts
from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.network import Network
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


@dataclass(kw_only=True)
class Starter:
    sample: Observations  # of all components, in random order
    every_x: Tensor  # held-out rows' inputs too
    categories: list[int]
    box: Tensor  # the range of all training inputs
    seed: int
    fused: bool
    holes: bool
    _terrains: dict[tuple, Terrain] = field(default_factory=dict, init=False, repr=False)

    def on(self, sample: Observations) -> "Starter":
        return self if sample.rows == self.sample.rows else replace(self, sample=sample)

    def build(
        self, recipe: Recipe, sizes: dict[str, int] | None, component: int = 0, network: Network | None = None
    ) -> GroundedExperts:
        """With `sizes`, on a new network of those, or on the `network` of another component."""
        sample = self.sample.component(component)
        cells = min(RELIEF_CELLS, sample.rows // ROWS_PER_CELL) if self.holes and recipe.relief else 0
        bins = bins_for(len(self.every_x), len(self.categories)) if cells and not any(self.categories) else 0
        member = GroundedExperts(self.categories, recipe.experts(), sizes, cells, bins, component)
        member.use_kernels(self.fused, len(self.every_x))
        if network:
            member.ground = network
        elif isinstance(member.ground, Network):
            member.ground.initialize(self.sample, self.box, self.seed)
        else:
            if (key := (component, cells, recipe.trend)) not in self._terrains:
                member.ground.fit(sample.x, sample.y, recipe.trend, self.every_x)
                self._terrains[key] = member.ground
            member.ground = copy.deepcopy(self._terrains[key])
            (x, y, _), _ = member.lifted(sample)
            relevance = _relevance(x, y) if recipe.pilot and x.shape[1] > 1 else None
            member.gp.initialize(x, y, seed=self.seed, reach=recipe.reach, relevance=relevance)
        return member

    @torch.no_grad()
    def extend(self, member: GroundedExperts, old_box: Tensor) -> None:
        """Add experts on the rows that the member does not explain, or that lie outside its old range."""
        if member.network:
            member.network.cover(self.sample, self.box)
            return
        sample, (low, high) = self.sample.component(member.output), old_box
        model, ((x, y, known), _) = member.gp, member.lifted(sample)
        outside = ((sample.x < low) | (sample.x > high)).any(dim=1)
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


def _relevance(x: Tensor, y: Tensor) -> Tensor:
    scaling = Scaling(x.shape[1])
    scaling.fit(x, y)
    return input_relevance(scaling.inputs(x), scaling.targets(y))


@torch.no_grad()
def experts_for_network(member: GroundedExperts, sample: Observations, seed: int) -> dict[str, Tensor]:
    """The whole state of a member whose network is trained, with new experts placed on its features."""
    assert member.network is not None
    fresh = copy.deepcopy(member, {id(member.gp): ProSparGP(**member.gp.architecture())})
    fresh.cpu().to(member.gp.log_noise.dtype)
    assert fresh.network is not None
    fresh.network.choose_features(sample.x[:PLACING_ROWS])
    (x, y, _), _ = fresh.lifted(sample.component(member.output).pick(slice(PLACING_ROWS)))
    fresh.gp.initialize(x, y, seed=seed, relevance=fresh.network.relevance())
    return fresh.state_dict()
