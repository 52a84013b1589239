"""An exact GP's marginal likelihood, with its gradient and its curvature in the hyperparameters.

`search.fit_hyperparameters` needs all three for each step of Levenberg and Marquardt's method. Throughout, K
(n, n) is the covariance of the points' targets y, noise included, and α = K⁻¹ y.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from prospar_lightning.gp.exact.kernel import AMPLITUDE_STD, NOISE_STD, ExactKernel, Points
from prospar_lightning.gp.tensors import squared_distances


class Likelihood:
    """The marginal likelihood of some points, at the hyperparameters that a kernel has when this is created.

    Attributes:
        value: The negative log marginal likelihood, up to a constant. It is infinite if K does not factorise.
        root: The lower Cholesky factor of K, (n, n).
        alpha: K⁻¹ y, (n,).
        diagonal: What noise and jitter add to the diagonal of K, (n,).
        within: The part of `value` that comes from the scatter of replicates about their point's mean.
        shapes: For each kernel of the sum, its correlations (n, n) and their derivatives by the squared
            distance (n, n).
    """

    def __init__(self, kernel: ExactKernel, points: Points) -> None:
        local = kernel.local(points.x)
        self.kernel = kernel
        self.points = points
        self.local = local
        self.diagonal = kernel.diagonal(local, points)
        row_noise = self.diagonal * points.repeats
        self.within = (points.replicates * row_noise.log() + points.scatter / row_noise).sum() / 2
        # K is built in place and without autograd, since `proxy` supplies the gradient.
        with torch.no_grad():
            self.shapes = [
                correlation.with_slope(squared_distances(z, z).fill_diagonal_(0))
                for correlation, z in zip(kernel.correlations, local.scaled, strict=True)
            ]
            covariance = torch.addmm(local.x.new_ones(()), local.x * kernel.log_trend.exp(), local.x.T)
            covariance.addmm_(points.covariates, points.covariates.T).diagonal().add_(self.diagonal)
            for (rho, _), amplitude in zip(self.shapes, local.amplitude, strict=True):
                covariance.addcmul_(rho, amplitude[:, None] * amplitude)
            for variance, term in self._random_effects():
                covariance.add_(term, alpha=float(variance))
            self.root, failed = torch.linalg.cholesky_ex(covariance)
            self.alpha = torch.cholesky_solve(points.y[:, None], self.root)[:, 0]
            value = self.alpha @ points.y / 2 + self.root.diagonal().log().sum() + self.within
        self.value = float(value) if not failed and value.isfinite() else torch.inf

    def _random_effects(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield a variance and a matrix (n, n) for each random effect, whose product is its term of K.

        The random intercepts of each categorical input come first. If the kernel has switches, the change of
        the trend's slopes along them comes last.
        """
        kernel = self.kernel
        x = self.local.x
        for level, intercept in zip(self.local.levels.T, kernel.log_intercept.exp(), strict=True):
            yield intercept, (level[:, None] == level).double()
        if kernel.switch.any():
            yield kernel.log_switch_trend.exp(), kernel.switches(x) @ kernel.switches(x).T * (x @ x.T)

    @cached_property
    def precision(self) -> Tensor:
        """K⁻¹, (n, n)."""
        return torch.cholesky_inverse(self.root).T

    def proxy(self) -> Tensor:
        """Return a scalar that has the same gradient by the hyperparameters as `value`, for autograd.

        That gradient is the one of Σ W ∘ K, with W = (K⁻¹ − α αᵀ) / 2 held fixed (Rasmussen and Williams
        2006, eq. 5.9). The chain rule through the kernels' n × n matrices is written out by hand, which is
        several times quicker than leaving them to autograd. The scalar's own value means nothing.
        """
        local = self.local
        w = self.precision.addr(self.alpha, self.alpha, beta=0.5, alpha=-0.5)
        trend = self.kernel.log_trend.exp() * (local.x * (w @ local.x)).sum()
        total = self.within + w.diagonal() @ self.diagonal + trend
        for variance, term in self._random_effects():
            total = total + variance * (w * term).sum()
        for (rho, slope), z, amplitude in zip(self.shapes, local.scaled, local.amplitude, strict=True):
            with torch.no_grad():
                amplitude_gradient = 2 * (rho * w) @ amplitude
                sums = (slope * w) @ torch.cat([amplitude[:, None], amplitude[:, None] * z], dim=1)
                z_gradient = 4 * amplitude[:, None] * (sums[:, :1] * z - sums[:, 1:])
            total = total + amplitude_gradient @ amplitude + (z_gradient * z).sum()
        return total

    @torch.no_grad()
    def information(self, names: list[str]) -> Tensor:
        """Approximate the Hessian of `value` by the average information of Gilmour et al. (1995).

        The result is (p, p), for the p entries of the kernel's parameters with these `names`, in that order.
        It is Uᵀ K⁻¹ U / 2, where U has a column (∂K / ∂θ) α for each entry θ. Fisher's information would take
        a product of n × n matrices for each θ. Some minor ways in which K depends on a parameter are left
        out, which can cost the optimiser steps but does not move the optimum.
        """
        kernel = self.kernel
        local = self.local
        alpha = self.alpha
        repeats = self.points.repeats
        basis = kernel.field_basis(local.x)
        by_log_amplitude = self._derivative_by_amplitude(local.x.new_ones(len(alpha), 1))
        noise = (kernel.log_noise + basis @ kernel.noise_field.flatten() * NOISE_STD).exp()[:, None]
        # These are the derivatives of one row's noise variance by each of the noise's parameters.
        noise_slopes = {
            "log_noise": noise,
            "noise_field": noise * NOISE_STD * basis,
            "log_switch_noise": kernel.switch_noises(local.x),
        }

        # Collect the columns of U under the name of their parameter.
        columns = {name: slopes * (alpha / repeats)[:, None] for name, slopes in noise_slopes.items()}
        if "log_lengthscale" in names:
            columns["log_lengthscale"] = torch.cat(
                [self._derivative_by_scaled_inputs(i, -z[:, :, None]) for i, z in enumerate(local.scaled)], 1
            )
        columns["log_variance"] = torch.cat(by_log_amplitude, dim=1) / 2
        columns["log_trend"] = kernel.log_trend.exp() * local.x @ (local.x.T @ alpha[:, None])
        effects = [variance * term @ alpha[:, None] for variance, term in self._random_effects()]
        by_effect = torch.cat([basis[:, :0], *effects], 1)
        intercepts = len(kernel.log_intercept)
        columns["log_intercept"], columns["log_switch_trend"] = by_effect.tensor_split([intercepts], 1)
        if "switch_gain" in names:
            by_kernel = self._derivative_by_amplitude(kernel.switches(local.x))
            columns["switch_gain"] = sum(by_kernel, torch.zeros(()))
        if kernel.waves:
            by_kernel = self._derivative_by_amplitude(AMPLITUDE_STD * basis)
            columns["amplitude_field"] = sum(by_kernel, torch.zeros(()))
        if "warp" in names:
            columns["warp"] = self._derivative_by_inputs(kernel.warped(local.x, derivative=True), slice(None))
        first = len(kernel.embedding.numeric)
        for i, table in enumerate(kernel.embedding.tables):
            # Only a table's leading coordinates are in use. The others get columns of zeros.
            used = int(table.any(0).sum())
            if used:
                at_level = local.levels[:, i, None, None] == torch.arange(len(table))
                derivatives = self._derivative_by_inputs(
                    at_level / table[:, :used].std(0, correction=0)[:, None], slice(first, first + used)
                )
                by_level = derivatives.unflatten(1, (used, -1)).mT
                columns[f"embedding.tables.{i}"] = pad(by_level, (0, table.shape[1] - used)).flatten(1)
            first += table.shape[1]

        whitened = torch.linalg.solve_triangular(
            self.root, torch.cat([columns[name] for name in names], 1), upper=False
        )
        if self.points.replicates.any():
            # The scatter of replicates adds information about the noise, and about nothing else.
            weight = (self.points.replicates.sqrt() / (self.diagonal * repeats))[:, None]
            from_scatter = [
                weight * noise_slopes[name] if name in noise_slopes else 0 * columns[name] for name in names
            ]
            whitened = torch.cat([whitened, torch.cat(from_scatter, dim=1)])
        return whitened.T @ whitened / 2

    def _derivative_by_amplitude(self, moves: Tensor) -> list[Tensor]:
        """Return (∂K / ∂θ) α, (n, q), for each kernel of the sum, and q parameters θ that act on amplitudes.

        `moves` (n, q) holds the derivative of each point's log amplitude by each θ.
        """
        derivatives = []
        for (rho, _), amplitude in zip(self.shapes, self.local.amplitude[:, :, None], strict=True):
            weights = amplitude * self.alpha[:, None]
            derivatives.append(amplitude * (moves * (rho @ weights) + rho @ (weights * moves)))
        return derivatives

    def _derivative_by_inputs(self, moves: Tensor, inputs: slice) -> Tensor:
        """Return (∂K / ∂θ) α, (n, d × q), where each of the d `inputs` depends on q parameters θ of its own.

        `moves` (n, d, q) holds the derivatives of the inputs before they are divided by the length-scales.
        All kernels of the sum share those inputs, so the result is summed over the kernels.
        """
        gains = (-self.kernel.log_lengthscale[:, inputs, None]).exp()
        by_kernel = [
            self._derivative_by_scaled_inputs(i, moves * gain, inputs) for i, gain in enumerate(gains)
        ]
        return torch.stack(by_kernel).sum(0)

    def _derivative_by_scaled_inputs(self, kernel: int, moves: Tensor, inputs: slice = slice(None)) -> Tensor:
        """Return (∂K / ∂θ) α, (n, d × q), for parameters θ that move the scaled inputs z of one kernel.

        Each of the d `inputs` depends on q parameters of its own, and `moves` (n, d, q) holds the derivatives
        m = ∂z / ∂θ. The squared distance between points i and j changes by 2 (zᵢ − zⱼ) (mᵢ − mⱼ). Multiplied
        out, that needs only sums over j of 1, zⱼ, mⱼ and zⱼ mⱼ, which one matrix product gives.
        """
        _, slope = self.shapes[kernel]
        amplitude = self.local.amplitude[kernel]
        z = self.local.scaled[kernel][:, inputs, None]
        summands = (
            torch.cat([torch.ones_like(z), z, moves, z * moves], dim=2)
            * (amplitude * self.alpha)[:, None, None]
        )
        sums = (slope @ summands.flatten(1)).view_as(summands)
        of_ones, of_z, of_moves, of_both = sums.split([1, 1, *[moves.shape[2]] * 2], 2)
        return 2 * amplitude[:, None] * (moves * (z * of_ones - of_z) - z * of_moves + of_both).flatten(1)
