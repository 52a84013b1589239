"""Experts that stand on a ground: a linear trend, or a network's trend, amplitude and features."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from prospar_lightning.gp import portable
from prospar_lightning.gp.factors import Factors
from prospar_lightning.gp.member import Member, WhiteNoise
from prospar_lightning.gp.model import Objective, ProSparGP
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.network import Network
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.trend import Terrain

# A network's layers take far more memory a row than experts do.
NETWORK_BLOCK_ROWS = 2048


class GroundedExperts(Member):
    """y(x) = trend(x) + amplitude(x) g(features(x)), where g is a ProSpar-GP.

    The ground is fixed while the experts train, so this is a Gaussian process whenever g is.
    `experts` holds the arguments of `ProSparGP`, and `network` those of `Network`, if there is one.
    Otherwise the ground is a `Terrain` with so many `cells`.
    """

    def __init__(
        self,
        inputs: int,
        experts: dict[str, Any],
        network: dict[str, int] | None = None,
        cells: int = 0,
        bins: int = 0,
    ) -> None:
        super().__init__()
        self.ground = Network(inputs, **network) if network else Terrain(inputs, cells, bins)
        self.cells, self.bins = cells, bins
        features = self.network.num_features if self.network else inputs
        self.gp = ProSparGP(features, **{key: value for key, value in experts.items() if key != "num_inputs"})

    @property
    def network(self) -> Network | None:
        return self.ground if isinstance(self.ground, Network) else None

    def architecture(self) -> dict[str, Any]:
        return {
            "kind": "experts",
            "experts": self.gp.architecture(),
            "network": self.network and self.network.sizes(),
            "cells": self.cells,
            "bins": self.bins,
        }

    def summary(self) -> str:
        gp, network = self.gp, self.network
        experts = f"{gp.num_experts:,} expert(s) of {gp.num_inducing} points"
        if network:
            return f"{experts}, on {network.heads} network(s) of {network.depth} × {network.width}"
        return f"{experts}, {min(gp.active_experts, gp.num_experts)} per row, {gp.kernel} kernel"

    @torch.no_grad()
    def lifted(self, rows: Observations) -> tuple[Observations, Tensor]:
        """The rows as the experts see them, and the amplitude that they were divided by."""
        ground = self.ground(rows.x)
        return (
            Observations(
                ground.features, (rows.y - ground.trend) / ground.amplitude, rows.known / ground.amplitude**2
            ),
            ground.amplitude,
        )

    def objective(self, rows: Observations, awake: Tensor | None = None) -> tuple[Objective, Tensor]:
        """The experts' objective, and the size of their unit at each row, in the user's units."""
        lifted, amplitude = self.lifted(rows)
        return self.gp.objective(*lifted, awake), amplitude * self.gp.scaling.y_scale

    def posterior(self) -> "ExpertsPosterior":
        with torch.no_grad():
            return ExpertsPosterior(self, self.gp.factors())


@dataclass(frozen=True)
class ExpertsPosterior:
    """f(x) = μ(x) + Φ(x) ε + √λ(x) ε(x), with ε white noise that all rows share."""

    member: GroundedExperts
    factors: Factors
    among: Tensor | None = None  # fixed experts, in place of each row's own

    def moments(self, x: Tensor) -> Moments:
        ground = self.member.ground(x)
        own = self.member.gp.block_moments(ground.features, self.factors, self.among)
        own = own.scaled(ground.trend, ground.amplitude)
        return own._replace(explained=own.explained + ground.spread.square().sum(1))

    def block_rows(self, portable: bool) -> int:
        rows = self.member.gp.block_rows(self.among, portable)
        return min(rows, NETWORK_BLOCK_ROWS) if self.member.network else rows

    def _loadings(self, x: Tensor, explained: Tensor) -> Tensor:
        """Φ as a sparse matrix, with rows whose squares sum to `explained`."""
        gp, ground = self.member.gp, self.member.ground(x)
        features, m = gp.standardized(ground.features), gp.num_inducing
        slots, peak = gp.route(features, self.factors, among=self.among)
        _, values = portable.loadings(features, slots, peak, self.factors)
        values = torch.cat(
            [values.flatten(1) * (ground.amplitude * gp.scaling.y_scale)[:, None], ground.spread], 1
        )
        values = values * (explained / values.square().sum(1).clamp(min=1e-300)).sqrt()[:, None]
        own, heads = gp.num_experts * m, ground.spread.shape[1]
        columns = (slots.clamp(min=0)[:, :, None] * m + torch.arange(m)).flatten(1)
        columns = torch.cat([columns, (own + torch.arange(heads)).expand(len(x), -1)], dim=1)
        index = torch.stack([torch.arange(len(x))[:, None].expand_as(columns).flatten(), columns.flatten()])
        return torch.sparse_coo_tensor(index, values.flatten(), (len(x), own + heads), check_invariants=False)

    def _blocks(self, x: Tensor, scaled: Moments) -> zip:
        rows = self.block_rows(portable=True)
        return zip(x.split(rows), scaled.explained.split(rows), strict=True)

    def covariance(self, x: Tensor, scaled: Moments) -> Tensor:
        blocks = [self._loadings(*block) for block in self._blocks(x, scaled)]
        everything = torch.cat(blocks)
        covariance = torch.cat([everything @ block.to_dense().T for block in blocks], dim=1)
        _, point = x.unique(dim=0, return_inverse=True)
        return (covariance + covariance.T) / 2 + (point[:, None] == point) * scaled.residual

    def draws(self, x: Tensor, scaled: Moments, white: WhiteNoise) -> Tensor:
        gp, network = self.member.gp, self.member.network
        shared = white(gp.num_experts * gp.num_inducing + (network.heads if network else 0))
        together = torch.cat([self._loadings(*block) @ shared for block in self._blocks(x, scaled)])
        return together + scaled.residual.sqrt()[:, None] * white(len(x))

    def without_jumps(self, around: Tensor | None) -> "ExpertsPosterior":
        gp = self.member.gp
        if around is None:
            return replace(self, among=torch.arange(gp.num_experts))
        slots, _ = gp.route(gp.standardized(self.member.ground(around).features), self.factors)
        return replace(self, among=slots[slots >= 0].unique())
