"""Predictions, covariances and draws of a trained product of sparse GP experts with a mean function.

`ExpertsMember.posterior` is the caller. In the shapes below, n is the number of query points, J that of the
experts, and k that of the experts that one point uses.
"""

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

# A block has at most this many rows with a network, whose layers take far more memory a row than experts do.
NETWORK_BLOCK_ROWS = 2048
# A block has at most this many rows with a coarse mean, whose cells also take much memory.
COARSE_BLOCK_ROWS = 8192
# The random Fourier features of smooth draws have this many frequencies, over all experts.
FREQUENCIES = 256
# Each expert has at least this many frequencies.
FEWEST_FREQUENCIES = 8
# For the choice of those frequencies, inducing points count as at most this many length-scales apart.
WIDEST_SPACING = 1.0


@dataclass(frozen=True)
class ExpertsPosterior(Posterior):
    """The posterior f(x) = μ(x) + Φ(x) ε + √λ(x) r(x) of a product of sparse GPs with a mean function.

    μ is the predictive mean. Φ ε is the uncertainty of the inducing values, where ε is standard normal and
    common to all points. λ is the variance that the inducing points leave, and r has the variance 1. The
    model leaves r independent from point to point. For smooth draws, r is instead a sum of random Fourier
    features (Rahimi and Recht 2007) around each expert (one sparse GP), whose length-scale is about the
    spacing of that expert's inducing points.
    """

    resolves_detail = False

    gp: ProSparGP
    mean: LinearMean | Network
    output: int  # which of a shared network's outputs is this member's
    factors: Factors
    among: Tensor | None = None  # if given, the experts that every point uses, in place of its own best

    @property
    def network(self) -> Network | None:
        return self.mean if isinstance(self.mean, Network) else None

    def mean_at(self, x: Tensor) -> MeanOutput:
        """Return the trend, the amplitude and the GP's features that the mean function gives at x (n, d)."""
        return self.mean(x, self.output)

    def moments(self, x: Tensor) -> Moments:
        """Return the predictive mean and variances, each (n,), at the query points x (n, d).

        The GP's prediction is scaled and shifted by the mean function. If that is an ensemble of networks,
        their disagreement is added to the variational variance.
        """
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
        """Return how many local length-scales each of the `steps` (s, n, d) from x (n, d) spans, as (s, n).

        If the GP works on a network's features, the steps are first mapped to those. Each expert has its own
        length-scales, so the result is the weighted geometric mean over the experts that a point uses.
        """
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
        """The frequencies (J, d, F) of F random Fourier features for each of J experts, for smooth draws.

        They act on the GP's d standardised inputs. Their length-scale is about the spacing of the expert's
        inducing points.
        """
        points = self.factors.points
        count = max(FEWEST_FREQUENCIES, FREQUENCIES // len(points))
        apart = torch.cdist(points, points) + torch.eye(points.shape[1]) * WIDEST_SPACING
        spacing = apart.amin(2).mean(1).clamp(0.01, WIDEST_SPACING)
        generator = torch.Generator().manual_seed(0)
        normal = torch.randn((len(points), points.shape[2], count), generator=generator).double()
        return self.factors.transform @ normal / spacing[:, None, None]

    def loadings(self, x: Tensor, scaled: Moments, smooth: bool, detail: Detail | None) -> Loadings:
        """Return the matrix Φ in f(x) − mean(x) = Φ ε, with ε standard normal, for draws at x (n, d).

        Φ is sparse. Each expert has a run of columns for its inducing values and, if `smooth`, for its random
        Fourier features. If the mean function is an ensemble of networks, each network has one of the last
        columns. A point has entries only for the experts that it uses, and for the networks. See
        `Posterior.loadings` for the arguments.
        """
        frequencies = self._frequencies if smooth else None
        gp = self.gp
        base = self.mean_at(x)
        features = gp.standardized(base.features)
        slots, peak, _ = gp.route(features, self.factors, among=self.among)
        precisions, values = portable.precisions_and_loadings(features, slots, peak, self.factors)
        total_precision = precisions.sum(1, keepdim=True)
        weights = precisions / total_precision
        values = values / total_precision[:, :, None]
        values = values * (base.amplitude * gp.scaling.y_scale)[:, None, None]
        slots = slots.clamp(min=0)

        # The inducing values and the heads are scaled together, to the calibrated variational variance.
        total = values.square().sum((1, 2)) + base.spread.square().sum(1)
        rescale = (scaled.variational / total.clamp(min=1e-100) + TINY).sqrt()[:, None]
        values = values * rescale[:, None]
        if frequencies is not None:
            offsets = features[:, None] - self.factors.centre[slots]
            phases = (offsets[:, :, None] @ frequencies[slots])[:, :, 0]
            variances = weights * scaled.residual[:, None] / frequencies.shape[2]
            amplitudes = (variances + TINY).sqrt()[:, :, None]
            values = torch.cat([values, amplitudes * phases.cos(), amplitudes * phases.sin()], dim=2)

        per_expert = values.shape[2]
        heads = base.spread.shape[1]
        expert_columns = (slots[:, :, None] * per_expert + torch.arange(per_expert)).flatten(1)
        head_columns = (gp.num_experts * per_expert + torch.arange(heads)).expand(len(x), -1)
        columns = torch.cat([expert_columns, head_columns], dim=1)
        values = torch.cat([values.flatten(1), rescale * base.spread], dim=1)
        independent = 0.0 if smooth else scaled.residual
        return Loadings(values, gp.num_experts * per_expert + heads, columns, independent)

    def without_jumps(self, around: Tensor | None) -> "ExpertsPosterior":
        """Return a posterior in which every point uses the same experts, so that it is continuous.

        They are the experts that the points `around` (n, d) use, or all experts if that is None.
        """
        gp = self.gp
        if around is None:
            return replace(self, among=torch.arange(gp.num_experts))
        slots = gp.route(gp.standardized(self.mean_at(around).features), self.factors).slots
        return replace(self, among=slots[slots >= 0].unique())

    def for_export(self, onnx: bool) -> "ExpertsPosterior":
        self.gp.backend = dense if onnx else None
        return self

    def one_row(self) -> Callable[[np.ndarray], Moments]:
        """Return a quick function from one query point, as an array (1, d), to its moments as floats.

        It calls the compiled kernels on NumPy arrays. Only a mean function that is more than a plane goes
        through torch.
        """
        gp = self.gp
        mean = self.mean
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
            """Predict at one query point x (1, d)."""
            if plane:
                centre, slopes = plane
                trend = float(slopes.dot(x[0] - centre))
                amplitude = 1.0
                spread = 0.0
            else:
                base = self.mean_at(torch.from_numpy(x))
                trend = base.trend.item()
                amplitude = base.amplitude.item()
                x = base.features.numpy()
                spread = sum(each**2 for each in base.spread.tolist()[0])
            standardized = np.minimum(np.maximum((x - x_shift) * x_gain, -FARTHEST), FARTHEST)
            (own,) = sums(standardized).tolist()
            found = Moments.from_columns(*own).scaled(trend + amplitude * y_shift, amplitude * y_scale)
            return found._replace(variational=found.variational + spread)

        return moments
