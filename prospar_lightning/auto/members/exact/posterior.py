"""The posterior of an exact GP (Rasmussen and Williams 2006, algorithm 2.1)."""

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

BLOCK_CELLS = 2**21
ERROR_NEIGHBOURS = 4


def safe_cholesky(covariance: Tensor, unit: Tensor) -> Tensor:
    """Adds as few multiples of `unit` (n,) to the diagonal, in place, as the factorisation needs."""
    for power in range(1, 14):
        root, failed = torch.linalg.cholesky_ex(covariance)
        if not failed:
            return root
        covariance.diagonal().add_(10**power * unit)
    raise ProSparError(
        "The exact GP's covariance cannot be factorised. Leave it out with --model.store_rows false."
    )


@dataclass(frozen=True)
class ExactPosterior(Posterior):
    kernel: ExactKernel
    scaling: Scaling
    local: Local
    root: Tensor  # of the points' covariance
    alpha: Tensor
    points: Points
    whitener: Tensor | None = None  # the root's inverse, for where only products are allowed

    @classmethod
    def given(cls, kernel: ExactKernel, scaling: Scaling, points: Points) -> "ExactPosterior":
        local = kernel.local(points.x)
        size = max(1, BLOCK_CELLS // 8 // len(points.x))
        blocks = zip(points.x.split(size), points.group.split(size), strict=True)
        covariance = torch.cat(
            [kernel.between_readings(kernel.local(x), local, group, points.group) for x, group in blocks]
        )
        noise = kernel.diagonal(local, points) + kernel.offset_variance()
        covariance.diagonal().copy_(kernel.variance(local) + noise)
        root = safe_cholesky(covariance, JITTER * kernel.variance(local)).contiguous()
        alpha = (
            torch.cholesky_solve(points.y.reshape(len(root), -1), root).reshape(points.y.shape).contiguous()
        )
        return cls(kernel, scaling, local, root, alpha, points)

    def project(self, local: Local, group: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the standardised mean (n,) at some points, and a = L⁻¹ k(X, x), which is (points, n).

        Given each point's `group`, they are those of f plus the group's offset.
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
        """A sum of terms has the mean of their squared rates, weighted by their variances."""
        _, moved = push_forward(
            lambda x: torch.cat(self.kernel.local(self.scaling.inputs(x)).scaled, 1), x, steps
        )
        local = self.kernel.local(self.scaling.inputs(x))
        variances = local.amplitude.square()
        by_term = moved.square().split([z.shape[1] for z in local.scaled], dim=2)
        moved = torch.stack([each.sum(2) for each in by_term], dim=1)
        return ((variances * moved).sum(1) / variances.sum(0)).sqrt()

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each point's errors (points, outputs) given the others, and the same in standard deviations."""
        alpha, precision = (
            self.alpha.reshape(len(self.root), -1),
            torch.cholesky_inverse(self.root).diagonal()[:, None],
        )
        return alpha / precision, alpha / precision.sqrt()

    def moments(self, x: Tensor) -> Moments:
        local = self.kernel.local(self.scaling.inputs(x))
        (mean, a), prior = self.project(local), self.kernel.variance(local)
        residual = torch.maximum(prior - a.square().sum(0), JITTER * prior)
        raw = Moments(mean, residual, torch.zeros_like(prior), local.noise + self.kernel.offset_variance())
        return raw.scaled(self.scaling.y_shift, self.scaling.y_scale)

    def block_rows(self, portable: bool) -> int:
        return max(
            1, BLOCK_CELLS // (len(self.alpha) + 8 * self.local.x.shape[1] * (1 + self.kernel.cosines))
        )

    def _correlation(self, x: Tensor, others: Tensor) -> Tensor:
        """The posterior correlation, (len(x), len(others))."""

        def whitened(rows: Tensor) -> tuple[Local, Tensor, Tensor]:
            local = self.kernel.local(self.scaling.inputs(rows))
            (_, a), prior = self.project(local), self.kernel.variance(local)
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
        """An exact GP has a formula for this, which its loadings only approximate."""
        correlation, std = self._correlation(x, x), scaled.latent_variance.sqrt()
        _, point = x.unique(dim=0, return_inverse=True)
        return torch.where(point[:, None] == point, 1, (correlation + correlation.T) / 2) * std[:, None] * std

    @cached_property
    def _prior_features(self) -> PriorFeatures:
        with torch.inference_mode(False), torch.no_grad():
            return PriorFeatures(self.kernel, self.points, self.root)

    def loadings(self, x: Tensor, scaled: Moments, smooth: bool, detail: Detail | None) -> Loadings:
        local = self.kernel.local(self.scaling.inputs(x))
        _, a = self.project(local)
        weights = torch.linalg.solve_triangular(self.root.T, a, upper=True).T
        return Loadings.with_variance(self._prior_features.errors(local, weights), scaled.latent_variance)

    def for_export(self, onnx: bool) -> "ExactPosterior":
        """ONNX has no triangular solve."""
        if not onnx:
            return self
        eye = torch.eye(len(self.root), dtype=torch.float64)
        return replace(self, whitener=torch.linalg.solve_triangular(self.root, eye, upper=False).contiguous())

    def error_ratio(self, x: Tensor) -> Tensor:
        squares = self.leave_one_out()[1].square().mean(1)
        apart = torch.cdist(self.kernel.local(self.scaling.inputs(x)).scaled[0], self.local.scaled[0])
        distance, nearest = apart.topk(min(ERROR_NEIGHBOURS, len(squares)), largest=False)
        weights = (distance + 1e-12) ** -2
        return (weights * squares[nearest]).sum(1) / weights.sum(1) / squares.mean().clamp(min=1e-300)
