"""Posterior draws of a model's noise-free targets f, and the variance of a weighted sum of f over points.

Both use the loadings Φ in f(x) − μ(x) = Φ(x) ε, where ε is standard normal and the same for all x.
`surrogate/paths.py` calls them.
"""

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.blend.mixture import BlendPrediction
from prospar_lightning.auto.blend.outputs import Components, ModelPosterior
from prospar_lightning.gp.loadings import TINY
from prospar_lightning.hashing import row_hashes

# A block has at most this many points, since each point has a few thousand loadings.
BLOCK_ROWS = 512
# A block also has at most about this many values of the draws, counting all its points and targets.
BLOCK_CELLS = 2**22


class Draws:
    """A fixed set of posterior draws of the noise-free targets f, on the scale on which they are modelled.

    That scale is the target after any transform, such as the logarithm. Each draw is a function, so it gives
    the same value at the same point in every call.

    Args:
        posterior: The model.
        count: The number of draws.
        seed: The entropy from which all their random numbers follow.
        smooth: If true, no part of a draw is independent from point to point. See `Surrogate.sample`.
    """

    def __init__(self, posterior: ModelPosterior, count: int, seed: int, smooth: bool) -> None:
        self.posterior = posterior
        self.count = count
        self.seed = seed
        self.smooth = smooth
        self.block_rows = max(
            1, min(BLOCK_ROWS, posterior.block_rows(), BLOCK_CELLS // count // len(posterior.shift))
        )
        self._coefficients: dict[tuple[int, int], Tensor] = {}

    def at(self, x: Tensor) -> tuple[Tensor, list[BlendPrediction]]:
        """Evaluate the posterior draws of the t targets at the points x (n, d).

        Returns their values (n, count, t), and the prediction at x of each blend (the GPs for one target or
        principal component). To keep the memory small, pass at most `block_rows` points at a time.
        """
        posterior = self.posterior
        forecasts = posterior.forecasts(x)
        features = posterior.transforms.inputs(x)
        errors = []
        for index, (blend, forecast) in enumerate(zip(posterior.blends, forecasts, strict=True)):
            # The last blend may serve several components, each of which gets draws of its own.
            width = self.count * posterior.components_of_blends[index]
            parts = blend.loadings(features, forecast, self.smooth)
            error = x.new_zeros(len(x), width)
            independent = x.new_full((len(x),), TINY)
            for i, part in enumerate(parts):
                error = error + part.times(self._normal(index, i, part.width, width).to(x))
                independent = independent + part.independent
            if not self.smooth:
                error = error + independent.sqrt()[:, None] * self._at_each_point(features, index, width)
            errors.append(error.view(len(x), self.count, width // self.count))
        of_columns = torch.cat(errors, dim=2) @ posterior.loadings
        if posterior.model.basis.compressed:
            cut_off = self._at_each_point(features, len(errors), self.count * len(posterior.cut))
            of_columns = of_columns + cut_off.view_as(of_columns) * posterior.cut.sqrt()
        if posterior.transforms.sines:
            mean, gains = posterior.to_directions(forecasts, latent=True)
            return mean[:, None] + of_columns @ gains, forecasts
        mean = posterior.shift + Components.of(forecasts).mean @ posterior.loadings
        return mean[:, None] + of_columns, forecasts

    def _normal(self, blend: int, part: int, rows: int, columns: int) -> Tensor:
        """Return the fixed standard normal coefficients ε (rows, columns) of one term Φ(x) ε of the draws.

        `blend` is the index of a target or principal component, and `part` that of one independent term of
        its error. The coefficients are drawn on first use and kept, so that a draw is the same function in
        every call.
        """
        if (blend, part) not in self._coefficients:
            rng = np.random.default_rng([self.seed, blend, part])
            self._coefficients[blend, part] = torch.from_numpy(rng.standard_normal((rows, columns)))
        return self._coefficients[blend, part]

    def _at_each_point(self, features: Tensor, stream: int, count: int) -> Tensor:
        """Return standard normal numbers (n, count) for the part of a draw that is like white noise.

        Each row depends only on the seed, on the number `stream`, and on its own row of `features`
        (n, features). So a point gets the same numbers in every call, and another `stream` gives independent
        ones.
        """
        hashes = row_hashes(features.detach().cpu().numpy(), stream)
        values = np.empty((len(hashes), count))
        for row, key in zip(values, (hashes * 2**53).astype(np.int64).tolist(), strict=True):
            np.random.default_rng([self.seed, key]).standard_normal(out=row)
        return torch.from_numpy(values).to(features)


def variance_of_sum(posterior: ModelPosterior, x: Tensor, weights: Tensor) -> Tensor:
    """Return each target's posterior variance (t,) of Σ weight × f(x), over the distinct points x (n, d).

    f is the noise-free target on the scale on which it is modelled, such as its logarithm, and `weights` is
    (n,). A factor Φ of the covariance Φ Φᵀ is summed block by block, so neither draws nor an n × n matrix are
    needed.
    """
    sums: dict[tuple[int, int], Tensor] = {}
    size = min(BLOCK_ROWS, posterior.block_rows())
    for block, own_weights in zip(x.split(size), weights.split(size), strict=True):
        features = posterior.transforms.inputs(block)
        for index, blend in enumerate(posterior.blends):
            for i, part in enumerate(blend.loadings(features, blend.forecast(features), smooth=True)):
                sums[index, i] = part.weighted_sum(own_weights) + sums.get((index, i), 0)
    by_blend = x.new_zeros(len(posterior.blends))
    for (index, _), total in sums.items():
        by_blend[index] += total.square().sum()
    return by_blend @ posterior.squares + weights.square().sum() * posterior.cut
