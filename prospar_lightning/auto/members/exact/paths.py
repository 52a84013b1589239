"""Draws from an exact GP's posterior as functions, by pathwise conditioning (Wilson et al. 2020).

A draw of the posterior's error is a draw g of the prior, less the prediction of g from its own noisy values
at the stored points X:

    g(x) − k(x, X) K⁻¹ (g(X) + noise)

The prior is a sum of random Fourier features, so this is linear in their coefficients and in the noise. This
module computes the matrix of that linear map, called the *loadings* (see `gp/loadings.py`).
`ExactPosterior.loadings` is the caller.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.exact.kernel import ExactKernel, Local, Points
from prospar_lightning.gp.fourier import FourierFeatures, resampling_factors, spectrum_of

# The prior's random Fourier features have about this many frequencies, each with a cosine and a sine.
FREQUENCIES = 1024
# The frequencies are picked from this many candidates.
CANDIDATES = 8192
# The candidates are judged at this many points between the stored ones.
PROBES = 48


class PriorFeatures:
    """Random Fourier features of an exact GP's prior, from which posterior draws are made.

    The frequencies are chosen to represent the variation that the training points leave unknown.

    Args:
        kernel: The fitted kernel.
        points: The stored points.
        root: The Cholesky factor of their covariance, (N, N).
    """

    def __init__(self, kernel: ExactKernel, points: Points, root: Tensor) -> None:
        self.kernel = kernel
        stored = kernel.local(points.x)
        self.fourier_features = self._resampled_features(points, stored, root)
        self.at_stored = self.at(stored)
        self.noise_std = kernel.diagonal(stored, points).sqrt()
        self.group = points.group

    def at(self, local: Local) -> Tensor:
        """Return the features (n, F) at n points. Their inner products are the prior covariance of f.

        `local` holds the points as the kernel sees them, the result of `ExactKernel.local`.
        """
        kernel = self.kernel
        features = [
            fourier.at(z) * amplitude[:, None]
            for fourier, z, amplitude in zip(
                self.fourier_features, local.scaled, local.amplitude, strict=True
            )
        ]
        # The constant, the trend and the intercepts have features of their own, without any approximation.
        features += [torch.ones_like(local.x[:, :1]), (kernel.log_trend / 2).exp() * local.x]
        if kernel.has_switches:
            products = kernel.switches(local.x)[:, kernel.switch > 0, None] * local.x[:, None]
            features.append((kernel.log_switch_trend / 2).exp() * products.flatten(1))
        for i, table in enumerate(kernel.embedding.tables):
            # An unseen category has the position −1, or any other that is out of range.
            categories = local.levels[:, i, None].detach()
            positions = torch.where((categories >= 0) & (categories < len(table)), categories, -1)
            is_category = positions == torch.arange(-1, len(table), device=categories.device)
            features.append((kernel.log_intercept[i] / 2).exp() * is_category)
        return torch.cat(features, dim=1)

    def errors(self, local: Local, weights: Tensor) -> Tensor:
        """Return the matrix Φ in f(x) − mean(x) = Φ ε, with ε standard normal, for draws at n points.

        `local` holds the points as the kernel sees them, and `weights` (n, N) their kriging weights,
        K⁻¹ k(X, x). Φ has n rows. Its columns are for the prior's features, the noise of the N training
        points, and any random offsets of groups of rows.
        """
        parts = [torch.addmm(self.at(local), weights, self.at_stored, alpha=-1), weights * self.noise_std]
        if self.kernel.grouped:
            by_group = weights.new_zeros(len(weights), int(self.group.max()) + 1)
            parts.append(by_group.index_add(1, self.group, weights) * self.kernel.offset_variance().sqrt())
        return torch.cat(parts, dim=1)

    def _resampled_features(self, points: Points, stored: Local, root: Tensor) -> list[FourierFeatures]:
        """Return random Fourier features for each term of the kernel, by importance resampling.

        Many candidate frequencies are drawn. A candidate's importance comes mostly from its share of the
        posterior variance halfway between pairs of training `points`. `stored` holds those points as the
        kernel sees them, and `root` is the Cholesky factor of their covariance.
        """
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
            spectrum = spectrum_of(
                term.correlation.order, int(varying.sum()), CANDIDATES // len(kernel.terms), i
            )
            frequencies = root.new_zeros(len(varying), len(spectrum.variances))
            frequencies[varying] = spectrum.frequencies.to(root)
            candidates.append(FourierFeatures(frequencies, spectrum.variances.to(root)))
            for start in range(0, len(spectrum.variances), FREQUENCIES):
                block = candidates[-1].pick(slice(start, start + FREQUENCIES))
                at_probes = block.at(probes.scaled[i]) * probes.amplitude[i, :, None]
                at_stored = block.at(stored.scaled[i]) * stored.amplitude[i, :, None]
                # The squared errors of each frequency's cosine and sine are summed.
                squared_errors.append((at_probes - weights @ at_stored).square().unflatten(1, (2, -1)).sum(1))

        by_probe = torch.cat(squared_errors, dim=1)
        in_posterior = (by_probe / by_probe.sum(1, keepdim=True).clamp(min=1e-300)).mean(0)
        term_variances = stored.amplitude.square().mean(1)
        in_prior = torch.cat(
            [variance * each.variances for variance, each in zip(term_variances, candidates, strict=True)]
        )
        factors = resampling_factors(in_posterior, in_prior, FREQUENCIES)
        by_term = factors.split([len(each.variances) for each in candidates])
        return [each.resampled(own) for each, own in zip(candidates, by_term, strict=True)]
