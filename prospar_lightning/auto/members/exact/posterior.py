"""The posterior of an exact GP (Rasmussen and Williams 2006, algorithm 2.1).

`ExactGP.posterior` creates it for prediction. Cross-validation and `auto/calibration/splitting.py` also use
it. In the shapes below, N is the number of stored points X, and n the number of query points.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.calibration.fine_detail import Detail
from prospar_lightning.auto.members.exact.paths import PriorFeatures
from prospar_lightning.auto.members.posterior import Posterior
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.exact.kernel import JITTER, ExactKernel, Local, Points
from prospar_lightning.gp.func_transforms import push_forward
from prospar_lightning.gp.loadings import Loadings
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.remoteness import PointCloud
from prospar_lightning.gp.scaling import Scaling

# Covariance matrices are computed in blocks of about this many entries.
BLOCK_CELLS = 2**21
# `error_ratio` averages over this many of the nearest stored points.
ERROR_NEIGHBOURS = 4


def safe_cholesky(covariance: Tensor, unit: Tensor) -> Tensor:
    """Return the lower Cholesky factor of a `covariance` (n, n), with as little added jitter as it needs.

    After each failure, 10, 100, 1000, … times `unit` (n,) is added to the diagonal, in place.

    Raises:
        ProSparError: If no amount of jitter helps.
    """
    for power in range(1, 14):
        root, failed = torch.linalg.cholesky_ex(covariance)
        if not failed:
            return root
        covariance.diagonal().add_(10**power * unit)
    raise ProSparError(
        "The exact GP's covariance matrix cannot be factorised, even with jitter on its diagonal. "
        "To fit without the exact GP, give --model.store_rows false."
    )


@dataclass(frozen=True)
class ExactPosterior(Posterior):
    """An exact GP that is conditioned on N stored points. Create it with `given`."""

    kernel: ExactKernel
    scaling: Scaling
    local: Local  # the kernel's values at the stored points
    root: Tensor  # (N, N), the Cholesky factor L of the points' covariance K, which includes their noise
    alpha: Tensor  # K⁻¹ y, (N,) or (N, outputs)
    points: Points
    whitener: Tensor | None = None  # L⁻¹, for an exported model that cannot solve triangular systems

    @classmethod
    def given(cls, kernel: ExactKernel, scaling: Scaling, points: Points) -> "ExactPosterior":
        """Condition the GP with this `kernel` on the `points`, which were standardised with `scaling`."""
        local = kernel.local(points.x)
        size = max(1, BLOCK_CELLS // 8 // len(points.x))
        blocks = zip(points.x.split(size), points.group.split(size), strict=True)
        covariance = torch.cat(
            [kernel.between_readings(kernel.local(x), local, group, points.group) for x, group in blocks]
        )
        noise = kernel.diagonal(local, points) + kernel.offset_variance()
        covariance.diagonal().copy_(kernel.variance(local) + noise)
        root = safe_cholesky(covariance, JITTER * kernel.variance(local)).contiguous()
        solution = torch.cholesky_solve(points.y.reshape(len(root), -1), root)
        alpha = solution.reshape(points.y.shape).contiguous()
        return cls(kernel, scaling, local, root, alpha, points)

    def project(self, local: Local, group: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the standardised posterior mean (n,) at n query points, and a = L⁻¹ k(X, x), (N, n).

        L is the Cholesky factor for the N training points X, so aᵀ a is the covariance that they explain.
        `local` holds the query points as the kernel sees them. If each point's `group` (n,) is given, both
        results are for f plus the random offset of that group of rows.
        """
        if group is None:
            cross = self.kernel.between(self.local, local)
        else:
            cross = self.kernel.between_readings(self.local, local, self.points.group, group)
        # ONNX Runtime gets a transposed matrix times a vector wrong.
        mean = self.alpha @ cross if self.alpha.ndim == 1 else cross.T @ self.alpha
        if self.whitener is not None:
            return mean, self.whitener @ cross
        return mean, torch.linalg.solve_triangular(self.root, cross, upper=False)

    def training_inputs(self) -> Tensor:
        gain = self.scaling.x_gain
        return self.scaling.x_shift + self.points.x / torch.where(gain > 0, gain, 1)

    @cached_property
    def _stored_rows(self) -> PointCloud:
        return PointCloud(self.local.x.cpu().numpy())

    def is_far(self, x: Tensor) -> np.ndarray:
        return self._stored_rows.is_far(self.kernel.embedding(self.scaling.inputs(x)).cpu().numpy())

    def inverse_lengthscales(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return how many local length-scales each of the `steps` (s, n, d) from x (n, d) spans, as (s, n).

        For a kernel of several terms, the squared lengths are averaged, with the terms' variances as weights.
        """
        _, moved = push_forward(
            lambda x: torch.cat(self.kernel.local(self.scaling.inputs(x)).scaled, 1), x, steps
        )
        local = self.kernel.local(self.scaling.inputs(x))
        variances = local.amplitude.square()
        by_term = moved.square().split([z.shape[1] for z in local.scaled], dim=2)
        squared_lengths = torch.stack([each.sum(2) for each in by_term], dim=1)
        return ((variances * squared_lengths).sum(1) / variances.sum(0)).sqrt()

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the N training points' leave-one-out errors, and their z-scores.

        Both are (N, outputs). Point i has the error αᵢ / (K⁻¹)ᵢᵢ, with the variance 1 / (K⁻¹)ᵢᵢ.
        """
        alpha = self.alpha.reshape(len(self.root), -1)
        precision = torch.cholesky_inverse(self.root).diagonal()[:, None]
        return alpha / precision, alpha / precision.sqrt()

    def moments(self, x: Tensor) -> Moments:
        """Return the predictive mean and variances at x (n, d), in the target's units.

        If each group of rows has a random offset, the offsets' variance counts as noise.
        """
        local = self.kernel.local(self.scaling.inputs(x))
        mean, a = self.project(local)
        prior = self.kernel.variance(local)
        residual = torch.maximum(prior - a.square().sum(0), JITTER * prior)
        raw = Moments(mean, residual, torch.zeros_like(prior), local.noise + self.kernel.offset_variance())
        return raw.scaled(self.scaling.y_shift, self.scaling.y_scale)

    def block_rows(self, portable: bool) -> int:
        cells_per_row = len(self.alpha) + 8 * self.local.x.shape[1] * (1 + self.kernel.cosines)
        return max(1, BLOCK_CELLS // cells_per_row)

    def _correlation(self, x: Tensor, others: Tensor) -> Tensor:
        """Return the posterior correlation (n, m) of f between the points x (n, d) and `others` (m, d)."""

        def whitened(rows: Tensor) -> tuple[Local, Tensor, Tensor]:
            """Return the kernel's values at the rows, L⁻¹ k(X, rows), and the standard deviation of f."""
            local = self.kernel.local(self.scaling.inputs(rows))
            _, a = self.project(local)
            prior = self.kernel.variance(local)
            # Where the variance is all rounding, the added jitter makes the correlations small.
            return local, a, ((prior - a.square().sum(0)).relu() + JITTER * prior).sqrt()

        right, b, right_std = whitened(others)
        blocks = []
        for block in x.split(self.block_rows(False)):
            left, a, left_std = whitened(block)
            blocks.append((self.kernel.between(left, right) - a.T @ b) / (left_std[:, None] * right_std))
        return torch.cat(blocks)

    def covariance(
        self, x: Tensor, scaled: Moments, smooth: bool = True, detail: Detail | None = None
    ) -> Tensor:
        """Return the posterior covariance (n, n) of f at x, rescaled to the calibrated variances `scaled`.

        The correlations come from the exact formula, and not from the random features that approximate them
        in draws. So `smooth` and `detail` are not used.
        """
        correlation = self._correlation(x, x)
        std = scaled.latent_variance.sqrt()
        _, point = x.unique(dim=0, return_inverse=True)
        return torch.where(point[:, None] == point, 1, (correlation + correlation.T) / 2) * std[:, None] * std

    @cached_property
    def _prior_features(self) -> PriorFeatures:
        with torch.inference_mode(False), torch.no_grad():
            return PriorFeatures(self.kernel, self.points, self.root)

    def loadings(self, x: Tensor, scaled: Moments, smooth: bool, detail: Detail | None) -> Loadings:
        """Return the matrix Φ in f(x) − mean(x) = Φ ε, with ε standard normal, for draws at x (n, d).

        It comes from pathwise conditioning, and is rescaled to the calibrated variances `scaled`. `smooth`
        and `detail` are not used.
        """
        local = self.kernel.local(self.scaling.inputs(x))
        _, a = self.project(local)
        weights = torch.linalg.solve_triangular(self.root.T, a, upper=True).T
        return Loadings.with_variance(self._prior_features.errors(local, weights), scaled.latent_variance)

    def for_export(self, onnx: bool) -> "ExactPosterior":
        """Return a posterior to export. ONNX has no triangular solve, so with `onnx` it multiplies by L⁻¹."""
        if not onnx:
            return self
        eye = torch.eye(len(self.root), dtype=torch.float64)
        return replace(self, whitener=torch.linalg.solve_triangular(self.root, eye, upper=False).contiguous())

    def error_ratio(self, x: Tensor) -> Tensor:
        """Return the mean squared leave-one-out z-score near each query point, over that of all points, (n,).

        The nearest stored points are weighted by their inverse squared distance in the kernel's first term.
        """
        squares = self.leave_one_out()[1].square().mean(1)
        apart = torch.cdist(self.kernel.local(self.scaling.inputs(x)).scaled[0], self.local.scaled[0])
        distance, nearest = apart.topk(min(ERROR_NEIGHBOURS, len(squares)), largest=False)
        weights = (distance + 1e-12) ** -2
        return (weights * squares[nearest]).sum(1) / weights.sum(1) / squares.mean().clamp(min=1e-300)
