"""Experts that stand on a ground: a linear trend, or a network's trend, amplitude and features."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from prospar_lightning.gp import portable
from prospar_lightning.gp.backend import Objective
from prospar_lightning.gp.factors import Factors
from prospar_lightning.gp.member import Member, WhiteNoise
from prospar_lightning.gp.model import ProSparGP
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.network import Network
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.routing import ORDINARY, Turn
from prospar_lightning.gp.trend import Ground, Terrain

# A network's layers, and a terrain's cells, take far more memory a row than experts do.
NETWORK_BLOCK_ROWS, RELIEF_BLOCK_ROWS = 2048, 8192
SMALL_TABLE_ROWS = 2500
# Smooth draws have this many waves in all, and at least so many for each expert.
WAVES, FEWEST_WAVES = 256, 8
WIDEST_SPACING = 1.0  # in length-scales


class GroundedExperts(Member):
    """y(x) = trend(x) + amplitude(x) g(features(x)), where g is a ProSpar-GP.

    The ground is fixed while the experts train, so this is a Gaussian process whenever g is.
    `experts` holds the arguments of `ProSparGP`, and `network` those of `Network`, if there is one.
    Otherwise the ground is a `Terrain` with so many `cells` and `bins`. Members for several outputs
    may share one
    network, and each stand on its own `output`.
    """

    def __init__(
        self,
        categories: list[int],
        experts: dict[str, Any],
        network: dict[str, int] | None = None,
        cells: int = 0,
        bins: int = 0,
        output: int = 0,
    ) -> None:
        super().__init__()
        self.ground = Network(categories, **network) if network else Terrain(categories, cells, bins)
        self.cells, self.bins, self.output = cells, bins, output
        self.gp = ProSparGP(
            self.ground.num_features, **{key: value for key, value in experts.items() if key != "num_inputs"}
        )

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
            "output": self.output,
        }

    def summary(self) -> str:
        gp, network = self.gp, self.network
        experts = f"{gp.num_experts:,} expert(s) of {gp.num_inducing} points"
        if network:
            return f"{experts}, on {network.heads} network(s) of {network.depth} × {network.width}"
        return f"{experts}, {min(gp.active_experts, gp.num_experts)} per row, {gp.kernel} kernel"

    def use_kernels(self, allowed: bool, rows: int) -> None:
        """A network's few experts on a small table would never repay the compiling."""
        self.gp.fused = allowed and (self.network is None or rows >= SMALL_TABLE_ROWS)

    def ground_at(self, x: Tensor) -> Ground:
        return self.ground(x, self.output)

    @torch.no_grad()
    def lifted(self, rows: Observations) -> tuple[Observations, Tensor]:
        """The rows as the experts see them, and the amplitude that they were divided by."""
        ground = self.ground_at(rows.x)
        return (
            Observations(
                ground.features, (rows.y - ground.trend) / ground.amplitude, rows.known / ground.amplitude**2
            ),
            ground.amplitude,
        )

    def objective(self, rows: Observations, turn: Turn = ORDINARY) -> tuple[Objective, Tensor]:
        """The experts' objective, and the size of their unit at each row, in the user's units."""
        present = None
        if rows.y.ndim > 1:
            # Gaps are masked, not left out, so that shapes do not depend on values.
            y, known = rows.y[:, self.output], rows.known[:, self.output]
            rows, present = Observations(rows.x, y.nan_to_num(), known.nan_to_num()), ~y.isnan()
        lifted, amplitude = self.lifted(rows)
        return self.gp.objective(*lifted, turn, present), amplitude * self.gp.scaling.y_scale

    def posterior(self) -> "ExpertsPosterior":
        with torch.no_grad():
            return ExpertsPosterior(self, self.gp.factors())


@dataclass(frozen=True)
class ExpertsPosterior:
    """f(x) = μ(x) + Φ(x) ε + √λ(x) r(x), with ε white noise that all rows share.

    The model leaves r independent from point to point. A `smooth` r has the same variance, but is a sum of
    waves round each expert, about as long as its inducing points are apart.
    """

    member: GroundedExperts
    factors: Factors
    among: Tensor | None = None  # fixed experts, in place of each row's own

    def moments(self, x: Tensor) -> Moments:
        ground = self.member.ground_at(x)
        own = self.member.gp.block_moments(ground.features, self.factors, self.among)
        own = own.scaled(ground.trend, ground.amplitude)
        return own._replace(explained=own.explained + ground.spread.square().sum(1))

    def block_rows(self, portable: bool) -> int:
        rows = self.member.gp.block_rows(self.among, portable)
        return min(
            rows,
            NETWORK_BLOCK_ROWS if self.member.network else RELIEF_BLOCK_ROWS if self.member.cells else rows,
        )

    def _waves(self) -> Tensor:
        """Each expert's frequencies, (J, features, waves), in its own metric."""
        points, count = self.factors.points, max(FEWEST_WAVES, WAVES // len(self.factors.points))
        apart = torch.cdist(points, points) + torch.eye(points.shape[1]) * WIDEST_SPACING
        spacing = apart.amin(2).mean(1).clamp(0.01, WIDEST_SPACING)
        shape, generator = (len(points), points.shape[2], count), torch.Generator().manual_seed(0)
        return (
            self.factors.transform @ torch.randn(shape, generator=generator).double() / spacing[:, None, None]
        )

    def _columns(self, waves: Tensor | None) -> int:
        gp, network = self.member.gp, self.member.network
        each = gp.num_inducing + (0 if waves is None else 2 * waves.shape[2])
        return gp.num_experts * each + (network.heads if network else 0)

    def _loadings(self, x: Tensor, scaled: Moments, waves: Tensor | None) -> Tensor:
        """Φ as a sparse matrix, stretched to the explained variance. With `waves`, the residual's as well."""
        gp, ground = self.member.gp, self.member.ground_at(x)
        features = gp.standardized(ground.features)
        slots, peak, _ = gp.route(features, self.factors, among=self.among)
        weights, values = portable.loadings(features, slots, peak, self.factors)
        values, slots = values * (ground.amplitude * gp.scaling.y_scale)[:, None, None], slots.clamp(min=0)
        total = values.square().sum((1, 2)) + ground.spread.square().sum(1)
        stretch = (scaled.explained / total.clamp(min=1e-300)).sqrt()[:, None]
        values = values * stretch[:, None]
        if waves is not None:
            phases = ((features[:, None] - self.factors.centre[slots])[:, :, None] @ waves[slots])[:, :, 0]
            height = (weights * scaled.residual[:, None] / waves.shape[2]).sqrt()[:, :, None]
            values = torch.cat([values, height * phases.cos(), height * phases.sin()], dim=2)
        each, heads = values.shape[2], ground.spread.shape[1]
        columns = (slots[:, :, None] * each + torch.arange(each)).flatten(1)
        columns = torch.cat(
            [columns, (gp.num_experts * each + torch.arange(heads)).expand(len(x), -1)], dim=1
        )
        index = torch.stack([torch.arange(len(x))[:, None].expand_as(columns).flatten(), columns.flatten()])
        values = torch.cat([values.flatten(1), stretch * ground.spread], dim=1).flatten()
        return torch.sparse_coo_tensor(index, values, (len(x), self._columns(waves)), check_invariants=False)

    def _blocks(self, x: Tensor, scaled: Moments, waves: Tensor | None) -> Iterator[Tensor]:
        size = self.block_rows(portable=True)
        for rows in (slice(start, start + size) for start in range(0, max(1, len(x)), size)):
            yield self._loadings(x[rows], scaled.pick(rows), waves)

    def covariance(self, x: Tensor, scaled: Moments, smooth: bool = False) -> Tensor:
        blocks = list(self._blocks(x, scaled, self._waves() if smooth else None))
        everything = torch.cat(blocks)
        covariance = torch.cat([everything @ block.to_dense().T for block in blocks], dim=1)
        _, point = x.unique(dim=0, return_inverse=True)
        return (covariance + covariance.T) / 2 + (
            0 if smooth else (point[:, None] == point) * scaled.residual
        )

    def draws(self, x: Tensor, scaled: Moments, white: WhiteNoise, smooth: bool) -> Tensor:
        waves = self._waves() if smooth else None
        shared = white(self._columns(waves))
        together = torch.cat([block @ shared for block in self._blocks(x, scaled, waves)])
        return together if smooth else together + scaled.residual.sqrt()[:, None] * white(len(x))

    def without_jumps(self, around: Tensor | None) -> "ExpertsPosterior":
        gp = self.member.gp
        if around is None:
            return replace(self, among=torch.arange(gp.num_experts))
        slots = gp.route(gp.standardized(self.member.ground_at(around).features), self.factors).slots
        return replace(self, among=slots[slots >= 0].unique())
