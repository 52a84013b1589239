"""The joint uncertainty of an exact GP as loadings, by pathwise conditioning (Wilson et al. 2020).

A draw of the posterior's error is a draw g of the prior, less the prediction of g from its own noisy values
at the stored points X:

    g(x) − k(x, X) K⁻¹ (g(X) + noise)

The prior is a sum of Fourier features, so this is linear in their coefficients and in the noise.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.exact.kernel import ExactKernel, Local, Points
from prospar_lightning.gp.fourier import Waves, resampling_factors, spectrum_of

# The prior has this many waves, which are picked from this many candidates.
WAVES = 1024
CANDIDATES = 8192
# The candidates are judged at this many points between the stored ones.
PROBES = 48


class PriorFeatures:
    """Features of an exact GP's prior, chosen to represent what its stored points leave unknown.

    Args:
        kernel: The fitted kernel.
        points: The stored points.
        root: The Cholesky factor of their covariance, (N, N).
    """

    def __init__(self, kernel: ExactKernel, points: Points, root: Tensor) -> None:
        self.kernel = kernel
        stored = kernel.local(points.x)
        self.waves = self._chosen_waves(points, stored, root)
        self.at_stored = self.at(stored)
        self.noise_std = kernel.diagonal(stored, points).sqrt()
        self.group = points.group

    def at(self, local: Local) -> Tensor:
        """Return the features (n, F) at some points. Their products are the prior covariance of f."""
        kernel = self.kernel
        features = [
            waves.at(z) * amplitude[:, None]
            for waves, z, amplitude in zip(self.waves, local.scaled, local.amplitude, strict=True)
        ]
        # The constant, the trend and the intercepts have features of their own, without any approximation.
        features += [torch.ones_like(local.x[:, :1]), (kernel.log_trend / 2).exp() * local.x]
        if kernel.has_switches:
            products = kernel.switches(local.x)[:, kernel.switch > 0, None] * local.x[:, None]
            features.append((kernel.log_switch_trend / 2).exp() * products.flatten(1))
        for i, table in enumerate(kernel.embedding.tables):
            # An unseen level has the position −1, or any other that is out of range.
            levels = local.levels[:, i, None].detach()
            positions = torch.where((levels >= 0) & (levels < len(table)), levels, -1)
            is_level = positions == torch.arange(-1, len(table), device=levels.device)
            features.append((kernel.log_intercept[i] / 2).exp() * is_level)
        return torch.cat(features, dim=1)

    def errors(self, local: Local, weights: Tensor) -> Tensor:
        """Return the loadings of the error at n points, given their kriging weights K⁻¹ k(X, x), (n, N)."""
        parts = [torch.addmm(self.at(local), weights, self.at_stored, alpha=-1), weights * self.noise_std]
        if self.kernel.grouped:
            by_group = weights.new_zeros(len(weights), int(self.group.max()) + 1)
            parts.append(by_group.index_add(1, self.group, weights) * self.kernel.offset_variance().sqrt())
        return torch.cat(parts, dim=1)

    def _chosen_waves(self, points: Points, stored: Local, root: Tensor) -> list[Waves]:
        """Return each term's waves, by importance resampling of many candidates."""
        kernel = self.kernel
        first = torch.arange(PROBES) * len(points.x) // PROBES
        between = (points.x[first] + points.x[(first + 1) % len(points.x)]) / 2
        between[:, kernel.embedding.categorical] = points.x[first][:, kernel.embedding.categorical]
        probes = kernel.local(between)
        weights = torch.cholesky_solve(kernel.between(stored, probes), root).T

        candidates = []
        squared_errors = []
        for i, term in enumerate(kernel.terms):
            # The coordinates that are zero everywhere would only dilute the frequencies.
            varying = stored.scaled[i].any(0) | ~stored.scaled[i].any()
            waves = spectrum_of(
                term.correlation.order, int(varying.sum()), CANDIDATES // len(kernel.terms), i
            )
            frequencies = root.new_zeros(len(varying), len(waves.variances))
            frequencies[varying] = waves.frequencies.to(root)
            candidates.append(Waves(frequencies, waves.variances.to(root)))
            for start in range(0, len(waves.variances), WAVES):
                some = candidates[-1].pick(slice(start, start + WAVES))
                at_probes, at_stored = (
                    some.at(at.scaled[i]) * at.amplitude[i, :, None] for at in (probes, stored)
                )
                squared_errors.append((at_probes - weights @ at_stored).square().unflatten(1, (2, -1)).sum(1))

        by_probe = torch.cat(squared_errors, dim=1)
        in_posterior = (by_probe / by_probe.sum(1, keepdim=True).clamp(min=1e-300)).mean(0)
        sizes = stored.amplitude.square().mean(1)
        in_prior = torch.cat([size * waves.variances for size, waves in zip(sizes, candidates, strict=True)])
        factors = resampling_factors(in_posterior, in_prior, WAVES)
        by_term = factors.split([len(waves.variances) for waves in candidates])
        return [waves.resampled(own) for waves, own in zip(candidates, by_term, strict=True)]
