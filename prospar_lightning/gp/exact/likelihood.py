"""An exact GP's marginal likelihood, with its gradient and its curvature."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from prospar_lightning.gp.exact.kernel import AMPLITUDE_STD, NOISE_STD, ExactKernel, Points
from prospar_lightning.gp.tensors import squared_distances


class Likelihood:
    """Of a kernel as it is now. `value` is minus the log marginal likelihood, up to a constant.

    It is infinite if the covariance K does not factorise.
    """

    def __init__(self, kernel: ExactKernel, points: Points) -> None:
        self.kernel, self.points, self.local = kernel, points, (local := kernel.local(points.x))
        self.diagonal = kernel.diagonal(local, points)
        each = self.diagonal * points.repeats
        self.within = (points.replicates * each.log() + points.scatter / each).sum() / 2
        with torch.no_grad():
            self.shapes = [
                correlation.with_slope(squared_distances(z, z).fill_diagonal_(0))
                for correlation, z in zip(kernel.correlations, local.scaled, strict=True)
            ]
            covariance = torch.addmm(local.x.new_ones(()), local.x * kernel.log_trend.exp(), local.x.T)
            covariance.addmm_(points.covariates, points.covariates.T).diagonal().add_(self.diagonal)
            for (rho, _), amplitude in zip(self.shapes, local.amplitude, strict=True):
                covariance.addcmul_(rho, amplitude[:, None] * amplitude)
            for variance, term in self._level_terms():
                covariance.add_(term, alpha=float(variance))
            self.root, failed = torch.linalg.cholesky_ex(covariance)
            self.alpha = torch.cholesky_solve(points.y[:, None], self.root)[:, 0]
            value = self.alpha @ points.y / 2 + self.root.diagonal().log().sum() + self.within
        self.value = float(value) if not failed and value.isfinite() else torch.inf

    def _level_terms(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The random intercepts, and then any slopes along switches: each one's variance, and its matrix."""
        kernel, x = self.kernel, self.local.x
        for level, intercept in zip(self.local.levels.T, kernel.log_intercept.exp(), strict=True):
            yield intercept, (level[:, None] == level).double()
        if kernel.switch.any():
            yield kernel.log_switch_trend.exp(), kernel.switches(x) @ kernel.switches(x).T * (x @ x.T)

    @cached_property
    def precision(self) -> Tensor:
        return torch.cholesky_inverse(self.root).T

    def proxy(self) -> Tensor:
        """A scalar with the gradient of `value`.

        That is Σ W ∘ K, with W = (K⁻¹ − α αᵀ) / 2 held fixed (Rasmussen and Williams 2006, eq. 5.9). Written
        out as below, autograd never sees an n × n matrix, which is several times quicker.
        """
        local, w = self.local, self.precision.addr(self.alpha, self.alpha, beta=0.5, alpha=-0.5)
        trend = self.kernel.log_trend.exp() * (local.x * (w @ local.x)).sum()
        total = self.within + w.diagonal() @ self.diagonal + trend
        for variance, term in self._level_terms():
            total = total + variance * (w * term).sum()
        for (rho, slope), z, amplitude in zip(self.shapes, local.scaled, local.amplitude, strict=True):
            with torch.no_grad():
                on_amplitude = 2 * (rho * w) @ amplitude
                pulls = (slope * w) @ torch.cat([amplitude[:, None], amplitude[:, None] * z], dim=1)
                on_z = 4 * amplitude[:, None] * (pulls[:, :1] * z - pulls[:, 1:])
            total = total + on_amplitude @ amplitude + (on_z * z).sum()
        return total

    @torch.no_grad()
    def information(self, names: list[str]) -> Tensor:
        """The curvature of `value` in these parameters: the average information of Gilmour et al. (1995).

        It is Uᵀ K⁻¹ U / 2, where U has a column (∂K / ∂θ) α for each θ. Fisher's would take an n × n product
        for each. Minor paths from a parameter to K are left out, which costs steps but moves no optimum.
        """
        kernel, local, alpha, repeats = self.kernel, self.local, self.alpha, self.points.repeats
        basis, fitted = kernel.field_basis(local.x), self._by_amplitude(local.x.new_ones(len(alpha), 1))
        on_noise = (kernel.log_noise + basis @ kernel.noise_field.flatten() * NOISE_STD).exp()[:, None]
        noises = {
            "log_noise": on_noise,
            "noise_field": on_noise * NOISE_STD * basis,
            "log_switch_noise": kernel.switch_noises(local.x),
        }
        columns = {name: slopes * (alpha / repeats)[:, None] for name, slopes in noises.items()} | {
            "log_lengthscale": torch.cat(
                [self._by_position(i, -z[:, :, None]) for i, z in enumerate(local.scaled)], 1
            ),
            "log_variance": torch.cat(fitted, dim=1) / 2,
            "log_trend": kernel.log_trend.exp() * local.x @ (local.x.T @ alpha[:, None]),
        }
        terms = torch.cat([basis[:, :0], *(v * term @ alpha[:, None] for v, term in self._level_terms())], 1)
        columns["log_intercept"], columns["log_switch_trend"] = terms.tensor_split(
            [len(kernel.log_intercept)], 1
        )
        if "switch_gain" in names:
            columns["switch_gain"] = sum(self._by_amplitude(kernel.switches(local.x)), torch.zeros(()))
        if kernel.waves:
            columns["amplitude_field"] = sum(self._by_amplitude(AMPLITUDE_STD * basis), torch.zeros(()))
            columns["warp"] = self._by_inputs(kernel.warped(local.x, derivative=True), slice(None))
        first = len(kernel.embedding.numeric)
        for i, table in enumerate(kernel.embedding.tables):
            if used := int(table.any(0).sum()):
                own = local.levels[:, i, None, None] == torch.arange(len(table))
                moves = self._by_inputs(
                    own / table[:, :used].std(0, correction=0)[:, None], slice(first, first + used)
                )
                columns[f"embedding.tables.{i}"] = pad(
                    moves.unflatten(1, (used, -1)).mT, (0, table.shape[1] - used)
                ).flatten(1)
            first += table.shape[1]
        white = torch.linalg.solve_triangular(
            self.root, torch.cat([columns[name] for name in names], 1), upper=False
        )
        if self.points.replicates.any():
            # The scatter of replicates tells of the noise alone.
            share = (self.points.replicates.sqrt() / (self.diagonal * repeats))[:, None]
            more = [share * noises[name] if name in noises else 0 * columns[name] for name in names]
            white = torch.cat([white, torch.cat(more, dim=1)])
        return white.T @ white / 2

    def _by_amplitude(self, moves: Tensor) -> list[Tensor]:
        """For each kernel, the change in K α as the log amplitudes move along each column."""
        changes = []
        for (rho, _), amplitude in zip(self.shapes, self.local.amplitude[:, :, None], strict=True):
            weights = amplitude * self.alpha[:, None]
            changes.append(amplitude * (moves * (rho @ weights) + rho @ (weights * moves)))
        return changes

    def _by_inputs(self, moves: Tensor, inputs: slice) -> Tensor:
        gains = (-self.kernel.log_lengthscale[:, inputs, None]).exp()
        return torch.stack([self._by_position(i, moves * gain, inputs) for i, gain in enumerate(gains)]).sum(
            0
        )

    def _by_position(self, kernel: int, moves: Tensor, inputs: slice = slice(None)) -> Tensor:
        """The change in K α, (n, d × q), as each of d scaled inputs makes each of q `moves`, (n, d, q)."""
        (_, slope), amplitude = self.shapes[kernel], self.local.amplitude[kernel]
        z = self.local.scaled[kernel][:, inputs, None]
        parts = (
            torch.cat([torch.ones_like(z), z, moves, z * moves], dim=2)
            * (amplitude * self.alpha)[:, None, None]
        )
        one, of_z, of_moves, of_both = (
            (slope @ parts.flatten(1)).view_as(parts).split([1, 1, *[moves.shape[2]] * 2], 2)
        )
        return 2 * amplitude[:, None] * (moves * (z * one - of_z) - z * of_moves + of_both).flatten(1)
