"""Predictions, covariances and draws of a trained member of the kind "experts"."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.calibration.extrapolation import FittedMean
from prospar_lightning.auto.calibration.fine_detail import Detail
from prospar_lightning.auto.means.linear import LinearMean, MeanOutput
from prospar_lightning.auto.means.network import Network
from prospar_lightning.auto.members.posterior import Posterior
from prospar_lightning.gp.elementwise import plain
from prospar_lightning.gp.func_transforms import push_forward
from prospar_lightning.gp.likelihoods import NoisyLikelihood
from prospar_lightning.gp.loadings import TINY, Loadings
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.prospar import dense, portable
from prospar_lightning.gp.prospar.factors import Factors
from prospar_lightning.gp.prospar.model import ProSparGP
from prospar_lightning.gp.remoteness import PointCloud
from prospar_lightning.gp.scaling import FARTHEST

# A network's layers, and a coarse mean's cells, take far more memory a row than experts do.
NETWORK_BLOCK_ROWS, COARSE_BLOCK_ROWS = 2048, 8192
# Smooth draws have this many random Fourier features in all, and at least so many for each expert.
WAVES, FEWEST_WAVES = 256, 8
WIDEST_SPACING = 1.0  # in length-scales


@dataclass(frozen=True)
class ExpertsPosterior(Posterior):
    """f(x) = μ(x) + Φ(x) ε + √λ(x) r(x), with ε white noise that all rows share.

    The model leaves r independent from point to point. A `smooth` r has the same variance, but is a sum of
    random Fourier features (Rahimi and Recht 2007) round each expert, with waves about as long as its
    inducing points are apart.
    """

    resolves_detail = False

    gp: ProSparGP
    mean: LinearMean | Network
    output: int  # which of a shared network's outputs is this member's
    factors: Factors
    among: Tensor | None = None  # fixed experts, in place of each row's own

    @property
    def network(self) -> Network | None:
        return self.mean if isinstance(self.mean, Network) else None

    def mean_at(self, x: Tensor) -> MeanOutput:
        return self.mean(x, self.output)

    def moments(self, x: Tensor) -> Moments:
        base = self.mean_at(x)
        own = self.gp.block_moments(base.features, self.factors, self.among)
        own = own.scaled(base.trend, base.amplitude)
        if not isinstance(self.gp.likelihood, NoisyLikelihood):
            own = own._replace(noise=torch.zeros_like(own.noise))
        return own._replace(variational=own.variational + base.spread.square().sum(1))

    def fitted_mean(self) -> FittedMean:
        network = self.network
        scaling = network.scaling if network else self.gp.scaling
        return FittedMean(scaling.y_shift, swings_in_gaps=network is not None)

    @cached_property
    def _inducing_points(self) -> PointCloud:
        points = self.gp.experts.inducing_points()
        return PointCloud(points.detach().flatten(0, 1).cpu().numpy())

    def is_far(self, x: Tensor) -> np.ndarray:
        features = self.gp.standardized(self.mean_at(x).features)
        return self._inducing_points.is_far(features.cpu().numpy())

    def inverse_lengthscales(self, x: Tensor, steps: Tensor) -> Tensor:
        """Take the weighted geometric mean over each row's experts, through any network's features."""
        gp = self.gp
        features, moved = push_forward(lambda x: gp.standardized(self.mean_at(x).features), x, steps)
        slots, peak, _ = gp.route(features, self.factors, among=self.among)
        precisions, _ = portable.precisions_and_loadings(features, slots, peak, self.factors)
        weights = precisions / precisions.sum(1, keepdim=True)
        transforms = self.factors.transform[slots.clamp(min=0)]
        rates = torch.einsum("snf,nkfg->snkg", moved, transforms).norm(dim=3)
        return torch.xlogy(weights, rates).sum(2).exp()

    def block_rows(self, portable: bool) -> int:
        rows = self.gp.block_rows(self.among, portable)
        if isinstance(self.mean, Network):
            return min(rows, NETWORK_BLOCK_ROWS)
        return min(rows, COARSE_BLOCK_ROWS) if self.mean.coarse else rows

    @cached_property
    def _frequencies(self) -> Tensor:
        """The frequencies (J, features, waves) of each expert's Fourier features, in its own metric."""
        points, count = self.factors.points, max(FEWEST_WAVES, WAVES // len(self.factors.points))
        apart = torch.cdist(points, points) + torch.eye(points.shape[1]) * WIDEST_SPACING
        spacing = apart.amin(2).mean(1).clamp(0.01, WIDEST_SPACING)
        shape, generator = (len(points), points.shape[2], count), torch.Generator().manual_seed(0)
        return (
            self.factors.transform @ torch.randn(shape, generator=generator).double() / spacing[:, None, None]
        )

    def loadings(self, x: Tensor, scaled: Moments, smooth: bool, detail: Detail | None) -> Loadings:
        """Each row has entries for its own experts and for a network's heads, so the loadings are sparse."""
        waves = self._frequencies if smooth else None
        gp, base = self.gp, self.mean_at(x)
        features = gp.standardized(base.features)
        slots, peak, _ = gp.route(features, self.factors, among=self.among)
        precisions, values = portable.precisions_and_loadings(features, slots, peak, self.factors)
        total_precision = precisions.sum(1, keepdim=True)
        weights, values = precisions / total_precision, values / total_precision[:, :, None]
        values, slots = values * (base.amplitude * gp.scaling.y_scale)[:, None, None], slots.clamp(min=0)
        total = values.square().sum((1, 2)) + base.spread.square().sum(1)
        rescale = (scaled.variational / total.clamp(min=1e-100) + TINY).sqrt()[:, None]
        values = values * rescale[:, None]
        if waves is not None:
            phases = ((features[:, None] - self.factors.centre[slots])[:, :, None] @ waves[slots])[:, :, 0]
            height = (weights * scaled.residual[:, None] / waves.shape[2] + TINY).sqrt()[:, :, None]
            values = torch.cat([values, height * phases.cos(), height * phases.sin()], dim=2)
        each, heads = values.shape[2], base.spread.shape[1]
        columns = (slots[:, :, None] * each + torch.arange(each)).flatten(1)
        columns = torch.cat(
            [columns, (gp.num_experts * each + torch.arange(heads)).expand(len(x), -1)], dim=1
        )
        values = torch.cat([values.flatten(1), rescale * base.spread], dim=1)
        return Loadings(values, gp.num_experts * each + heads, columns, 0.0 if smooth else scaled.residual)

    def without_jumps(self, around: Tensor | None) -> "ExpertsPosterior":
        gp = self.gp
        if around is None:
            return replace(self, among=torch.arange(gp.num_experts))
        slots = gp.route(gp.standardized(self.mean_at(around).features), self.factors).slots
        return replace(self, among=slots[slots >= 0].unique())

    def for_export(self, onnx: bool) -> "ExpertsPosterior":
        self.gp.backend = dense if onnx else None
        return self

    def one_row(self) -> Callable[[np.ndarray], Moments]:
        """Only a mean function that is more than a plane goes through torch."""
        gp, mean = self.gp, self.mean
        if not gp.fused:
            return super().one_row()
        from prospar_lightning._backends.prospar import backend

        sums = backend.sums_on_arrays(self.factors, gp.rule, self.among)
        x_shift, x_gain, y_shift, y_scale = map(plain, gp.scaling.buffers())
        plane = (
            (plain(mean.centre), plain(mean.slopes))
            if isinstance(mean, LinearMean) and mean.is_plane
            else None
        )

        def moments(x: np.ndarray) -> Moments:
            if plane:
                centre, slopes = plane
                trend, amplitude, spread = float(slopes.dot(x[0] - centre)), 1.0, 0.0
            else:
                base = self.mean_at(torch.from_numpy(x))
                trend, amplitude, x = base.trend.item(), base.amplitude.item(), base.features.numpy()
                spread = sum(each**2 for each in base.spread.tolist()[0])
            (own,) = sums(np.minimum(np.maximum((x - x_shift) * x_gain, -FARTHEST), FARTHEST)).tolist()
            found = Moments.from_columns(*own).scaled(trend + amplitude * y_shift, amplitude * y_scale)
            return found._replace(variational=found.variational + spread)

        return moments
