"""An exact GP's marginal likelihood, with its gradient and its curvature in the hyperparameters.

`fit_hyperparameters` needs all three for each step of Levenberg and Marquardt's method. Throughout, K
(n, n) is the covariance of the points' targets y, noise included, and α = K⁻¹ y.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from prospar_lightning.gp.exact.kernel import AMPLITUDE_STD, NOISE_STD, ExactKernel, Points
from prospar_lightning.gp.tensors import squared_distances


class Likelihood:
    """The marginal likelihood of some points, at the hyperparameters that a kernel has when this is created.

    The n × n matrices are on the points' `device`, where nearly all the work is done. The kernel and all
    smaller tensors stay on the host.

    Attributes:
        value: The negative log marginal likelihood, up to a constant. It is infinite if K does not factorise.
        root: The lower Cholesky factor of K, (n, n).
        alpha: K⁻¹ y, (n,).
        diagonal: What noise and jitter add to the diagonal of K, (n,).
        within: The part of `value` that comes from the scatter of replicates about their point's mean.
        correlations: For each term of the kernel, its correlations (n, n) and their derivatives by the
            squared distance (n, n).
    """

    def __init__(self, kernel: ExactKernel, points: Points) -> None:
        local = kernel.local(points.x)
        self.kernel = kernel
        self.points = points
        self.local = local
        self.diagonal = kernel.diagonal(local, points)
        self.within = self.diagonal.new_zeros(())
        if points.replicates.any():
            row_noise = self.diagonal * points.repeats
            self.within = (points.replicates * row_noise.log() + points.scatter / row_noise).sum() / 2
        # K is built in place and without autograd, since `proxy` supplies the gradient.
        with torch.no_grad():
            send = self.to_device
            self.correlations = [
                term.correlation.with_slope(squared_distances(z, z).fill_diagonal_(0))
                for term, z in zip(kernel.terms, map(send, local.scaled), strict=True)
            ]
            x = send(local.x)
            covariates = send(points.covariates)
            covariance = torch.addmm(x.new_ones(()), x * kernel.log_trend.exp(), x.T)
            covariance.addmm_(covariates, covariates.T).diagonal().add_(send(self.diagonal))
            for (rho, _), amplitude in zip(self.correlations, send(local.amplitude), strict=True):
                covariance.addcmul_(rho, amplitude[:, None] * amplitude)
            for _, variance, matrix in self._random_effects():
                covariance.add_(matrix, alpha=float(variance))
            self.root, failed = torch.linalg.cholesky_ex(covariance)
            self.alpha = torch.cholesky_solve(send(points.y)[:, None], self.root)[:, 0].cpu()
            value = self.alpha @ points.y / 2 + self.root.diagonal().log().sum().cpu() + self.within
        self.value = float(value) if not failed and value.isfinite() else torch.inf

    def to_device(self, values: Tensor) -> Tensor:
        """Move a tensor from the CPU to the device that holds the n × n covariance matrices."""
        return values.to(self.points.device)

    def product(self, matrix: Tensor, values: Tensor) -> Tensor:
        """Multiply a matrix (n, n) on the device by values (n, ...). They and the result are on the host."""
        return (matrix @ self.to_device(values)).cpu()

    def whitened(self, values: Tensor) -> Tensor:
        """Return L⁻¹ times the `values` (n, p), where L is the Cholesky factor of the targets' covariance.

        The values and the result are on the CPU, wherever L is.
        """
        return torch.linalg.solve_triangular(self.root, self.to_device(values), upper=False).cpu()

    def _random_effects(self) -> Iterator[tuple[str, Tensor, Tensor]]:
        """Yield each random effect in the covariance, as its parameter's name, its variance and a matrix.

        The effect adds the variance times that matrix (n, n) to the covariance. The effects are the
        intercepts of each categorical input, the change of the trend's slopes along two-valued and
        categorical inputs, and the offsets of groups of rows.
        """
        kernel = self.kernel
        for i in range(len(kernel.log_intercept)):
            category = self.to_device(self.local.levels[:, i])
            yield "log_intercept", kernel.log_intercept[i].exp(), (category[:, None] == category).double()
        if kernel.has_switches:
            x = self.to_device(self.local.x)
            switches = self.to_device(kernel.switches(self.local.x))
            yield "log_switch_trend", kernel.log_switch_trend.exp(), switches @ switches.T * (x @ x.T)
        if kernel.grouped:
            group = self.to_device(self.points.group)
            yield "log_offset", kernel.offset_variance(), (group[:, None] == group).double()

    @cached_property
    def precision(self) -> Tensor:
        """The inverse K⁻¹ (n, n) of the targets' covariance, noise included."""
        return torch.cholesky_inverse(self.root).T

    def proxy(self) -> Tensor:
        """Return a scalar from which autograd gets the gradient of the negative log marginal likelihood.

        With K the targets' covariance and α = K⁻¹ y, that gradient is the one of Σ W ∘ K, with
        W = (K⁻¹ − α αᵀ) / 2 held fixed (Rasmussen and Williams 2006, eq. 5.9). The chain rule through the
        kernel's n × n matrices is written out by hand, which is several times quicker than leaving them to
        autograd. The scalar's own value means nothing.
        """
        local = self.local
        alpha = self.to_device(self.alpha)
        w = self.precision.addr(alpha, alpha, beta=0.5, alpha=-0.5)
        trend = self.kernel.log_trend.exp() * (local.x * self.product(w, local.x)).sum()
        total = self.within + w.diagonal().cpu() @ self.diagonal + trend
        for _, variance, matrix in self._random_effects():
            total = total + variance * (w * matrix).sum().cpu()
        for (rho, slope), z, amplitude in zip(self.correlations, local.scaled, local.amplitude, strict=True):
            with torch.no_grad():
                amplitude_gradient = 2 * self.product(rho * w, amplitude)
                sums = self.product(slope * w, torch.cat([amplitude[:, None], amplitude[:, None] * z], dim=1))
                z_gradient = 4 * amplitude[:, None] * (sums[:, :1] * z - sums[:, 1:])
            total = total + amplitude_gradient @ amplitude + (z_gradient * z).sum()
        return total

    def information(self, names: list[str]) -> Tensor:
        """Approximate the Hessian of the negative log marginal likelihood in the hyperparameters.

        This is the average information of Gilmour et al. (1995). Below, K is the targets' covariance and
        α = K⁻¹ y. The result is (p, p), for the p entries of the kernel's parameters with these `names`, in
        that order. It is Uᵀ K⁻¹ U / 2, where U has a column (∂K / ∂θ) α for each entry θ. Fisher's
        information would take a product of n × n matrices for each θ. Some minor ways in which K depends on a
        parameter are left out, which can cost the optimiser steps but does not move the optimum.
        """
        whitened = self.whitened_derivatives(names)
        return whitened.T @ whitened / 2

    @torch.no_grad()
    def whitened_derivatives(self, names: list[str]) -> Tensor:
        """Return a matrix A for which Aᵀ A / 2 approximates the negative log marginal likelihood's Hessian.

        A has a column L⁻¹ (∂K / ∂θ) α for each of the p entries θ of the hyperparameters with these `names`.
        Here K = L Lᵀ is the targets' covariance, and α = K⁻¹ y. A is (n, p). If some rows have equal inputs,
        n further rows follow, for what the scatter of their targets says about the noise.
        """
        kernel = self.kernel
        local = self.local
        points = self.points
        basis = kernel.field_basis(local.x) if kernel.cosines else local.x[:, :0]

        # These are the derivatives of one row's noise variance by each of the noise's parameters.
        noise = (kernel.log_noise + basis @ kernel.noise_field.flatten() * NOISE_STD).exp()[:, None]
        noise_slopes = {"log_noise": noise}
        if kernel.cosines:
            noise_slopes["noise_field"] = noise * NOISE_STD * basis
        if kernel.has_switches:
            noise_slopes["log_switch_noise"] = kernel.switch_noises(local.x)

        # Collect the columns of U under the name of their parameter.
        noise_weight = (self.alpha * points.noisy / points.repeats)[:, None]
        columns = {name: slopes * noise_weight for name, slopes in noise_slopes.items()}
        columns["log_trend"] = kernel.log_trend.exp() * local.x @ (local.x.T @ self.alpha[:, None])
        for name, variance, matrix in self._random_effects():
            earlier = columns.get(name, basis[:, :0])
            columns[name] = torch.cat([earlier, variance * self.product(matrix, self.alpha[:, None])], dim=1)
        for i in range(len(kernel.terms)):
            columns |= self._derivatives_of_term(i, names)
        if kernel.has_switches:
            columns["switch_gain"] = self._derivative_by_amplitude(kernel.switches(local.x))
        if kernel.cosines:
            columns["amplitude_field"] = self._derivative_by_amplitude(AMPLITUDE_STD * basis)
        if "warp" in names:
            columns["warp"] = self._derivative_by_inputs(kernel.warped(local.x, derivative=True), slice(None))
        columns |= self._derivatives_by_categories()

        whitened = self.whitened(torch.cat([columns[name] for name in names], 1))
        if not points.replicates.any():
            return whitened
        # The scatter of replicates adds information about the noise, and about nothing else.
        weight = (points.noisy * points.replicates.sqrt() / (self.diagonal * points.repeats))[:, None]
        from_scatter = [
            weight * noise_slopes[name] if name in noise_slopes else 0 * columns[name] for name in names
        ]
        return torch.cat([whitened, torch.cat(from_scatter, dim=1)])

    def _derivatives_of_term(self, index: int, names: list[str]) -> dict[str, Tensor]:
        """Return (∂K / ∂θ) α for the hyperparameters θ of term `index` of the kernel's sum, by name.

        K is the targets' covariance, and α = K⁻¹ y. Each result has n rows and a column for each θ, and goes
        into the approximate Hessian. The length-scales are included only if they are among the `names`.
        """
        local = self.local
        term = self.kernel.terms[index]
        z = local.scaled[index]
        rho, _ = self.correlations[index]
        amplitude = local.amplitude[index, :, None]
        differentiate = partial(self._derivative_by_coordinates_of_term, index)
        columns = term.further_derivatives(local.x, local.warped, z, differentiate)
        columns["log_variance"] = amplitude * self.product(rho, amplitude * self.alpha[:, None])
        if f"terms.{index}.log_lengthscale" in names:
            # A longer length-scale has the effect of shrinking its input.
            by_input = differentiate(term.pulled_back(z), -local.warped[:, :, None])
            columns["log_lengthscale"] = by_input[:, :, 0]
        return {f"terms.{index}.{name}": column for name, column in columns.items()}

    def _derivatives_by_categories(self) -> dict[str, Tensor]:
        """Return (∂K / ∂θ) α for the embedding coordinates θ of each categorical input, by parameter name.

        K is the targets' covariance, and α = K⁻¹ y. Each result has n rows and a column for each θ, and goes
        into the approximate Hessian.
        """
        columns = {}
        embedding = self.kernel.embedding
        first = len(embedding.numeric)
        for i, table in enumerate(embedding.tables):
            # Only a table's leading coordinates are in use. The others get columns of zeros.
            used = int(table.any(0).sum())
            if used:
                in_category = self.local.levels[:, i, None, None] == torch.arange(len(table))
                derivatives = self._derivative_by_inputs(
                    in_category / table[:, :used].std(0, correction=0)[:, None], slice(first, first + used)
                )
                by_category = derivatives.unflatten(1, (used, -1)).mT
                columns[f"embedding.tables.{i}"] = pad(by_category, (0, table.shape[1] - used)).flatten(1)
            first += table.shape[1]
        return columns

    def _derivative_by_amplitude(self, moves: Tensor) -> Tensor:
        """Return (∂K / ∂θ) α, (n, p), for p parameters θ that make the kernel's amplitude vary with x.

        K is the targets' covariance, and α = K⁻¹ y. The result goes into the approximate Hessian. `moves`
        (n, p) holds the derivative of each point's log amplitude by each θ.
        """
        total = torch.zeros_like(moves)
        for (rho, _), amplitude in zip(self.correlations, self.local.amplitude[:, :, None], strict=True):
            weights = amplitude * self.alpha[:, None]
            total += amplitude * (moves * self.product(rho, weights) + self.product(rho, weights * moves))
        return total

    def _derivative_by_inputs(self, moves: Tensor, inputs: slice) -> Tensor:
        """Return (∂K / ∂θ) α, (n, d × p), for parameters θ that move the inputs, such as those of a warp.

        K is the targets' covariance, and α = K⁻¹ y. The result goes into the approximate Hessian. Each of the
        d `inputs` depends on p parameters of its own, and `moves` (n, d, p) holds its derivatives by them.
        All terms of the kernel's sum see the same moved inputs.
        """
        by_term = [
            self._derivative_by_coordinates_of_term(i, term.pulled_back(z)[:, inputs], moves)
            for i, (term, z) in enumerate(zip(self.kernel.terms, self.local.scaled, strict=True))
        ]
        return torch.stack(by_term).sum(0).flatten(1)

    def _derivative_by_coordinates_of_term(self, index: int, z: Tensor, moves: Tensor) -> Tensor:
        """Return (∂K / ∂θ) α for p parameters θ that move the scaled inputs z (n, c) of one kernel term.

        K is the targets' covariance, α = K⁻¹ y, and `index` is the term's place in the kernel's sum. The
        result (n, c, p) keeps apart what each column of z contributes, and goes into the approximate Hessian.

        `moves` (n, c, p) holds the derivatives m = ∂z / ∂θ. The squared distance between points i and j
        changes by 2 (zᵢ − zⱼ) (mᵢ − mⱼ). Multiplied out, that needs only sums over j of 1, zⱼ, mⱼ and zⱼ mⱼ,
        which one matrix product gives.
        """
        _, slope = self.correlations[index]
        amplitude = self.local.amplitude[index, :, None, None]
        z = z[:, :, None]
        weights = amplitude * self.alpha[:, None, None]
        summands = torch.cat([torch.ones_like(z), z, moves, z * moves], dim=2) * weights
        sums = self.product(slope, summands.flatten(1)).view_as(summands)
        of_ones, of_z, of_moves, of_both = sums.split([1, 1, *[moves.shape[2]] * 2], 2)
        return 2 * amplitude * (moves * (z * of_ones - of_z) - z * of_moves + of_both)
