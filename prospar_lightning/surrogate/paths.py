"""Functions drawn from a trained model's posterior, which can be evaluated at any points.

`Surrogate.sample_paths` returns them as `Paths`. Joint draws, the propagation of uncertain inputs and the
intervals of Sobol indices are built on them. The last two functions here serve `Surrogate.average`.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.blend.outputs import Components, ModelPosterior
from prospar_lightning.auto.blend.paths import Draws, variance_of_sum
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.outcomes import Outcome
from prospar_lightning.gp.warps import Warp, by_target
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.columns import Columns
from prospar_lightning.surrogate.arrays import as_rows
from prospar_lightning.surrogate.labelled_arrays import is_field, on_grid

# The standard deviation of an average of a warped target is taken over this many draws, to within 2%.
AVERAGED_DRAWS = 1000


class Paths:
    """Functions drawn from the posterior of the noise-free target. `Surrogate.sample_paths` makes them.

    Each is fixed once it is drawn, so it can be evaluated anywhere, in any order and in any number of calls.

    Examples:
        >>> paths = load("model.ckpt").sample_paths(100, seed=0)
        >>> len(paths)
        100
    """

    def __init__(
        self, posterior: ModelPosterior, columns: Columns, count: int, seed: int | None, smooth: bool = True
    ) -> None:
        if not isinstance(count, int | np.integer):
            raise ProSparError(f"The number of draws is {count!r}; give a whole number, such as 100.")
        require_at_least("draws", count, 1)
        self._columns = columns
        self._rng = np.random.default_rng(seed)
        self._draws = Draws(posterior, int(count), int(self._rng.integers(2**63)), smooth)
        self.block_rows = self._draws.block_rows

    def __len__(self) -> int:
        return self._draws.count

    def __call__(self, X: Any) -> Any:
        """Evaluate every function that was drawn from the posterior at the points X.

        Args:
            X: The inputs, (n, d). For a torch tensor, the result is a tensor that can be differentiated with
                respect to X, and X holds categories and dates as `Surrogate.as_module` takes them. For an
                xarray object, the result lies on its grid, with a first dimension "draw".

        Returns:
            The values, (functions, n).

        Examples:
            >>> paths([[5200.0, 0.1], [5400.0, 0.2]]).shape
            (100, 2)
        """
        if not isinstance(X, Tensor):
            return self.sample(X, latent=True)
        if X.ndim != 2 or X.shape[1] != len(self._columns.inputs):
            raise ProSparError(f"X has shape {tuple(X.shape)}; it must be (n, {len(self._columns.inputs)}).")
        return torch.cat([self._block(x, latent=True) for x in X.double().split(self.block_rows)], 1)

    def gradient(self, X: Any) -> np.ndarray:
        """Return the gradient of every drawn function with respect to the inputs, at the points X.

        The gradients are in the user's units. They are zero along a categorical input, and per second along a
        date.

        Args:
            X: The inputs, (n, d).

        Returns:
            The gradients, (functions, n, d).

        Examples:
            >>> paths.gradient([[5200.0, 0.1]]).shape
            (100, 1, 2)
        """
        blocks = []
        rows = torch.from_numpy(as_rows(X, self._columns).astype(np.float64))
        with torch.inference_mode(False), torch.enable_grad():
            for block in rows.split(self.block_rows):
                x = block.clone().requires_grad_()
                totals = self._block(x, latent=True).sum(1)
                slopes = [torch.autograd.grad(total, x, retain_graph=True)[0] for total in totals.flatten()]
                by_target_last = torch.stack(slopes).unflatten(0, (len(self), -1)).permute(0, 2, 3, 1)
                blocks.append(by_target_last.squeeze(3))
        return torch.cat(blocks, dim=1).numpy()

    # The methods below serve the rest of the package, and are not part of the public interface.

    def sample(self, X: Any, latent: bool) -> Any:
        """Evaluate the functions that were drawn from the posterior at the user's query points X.

        The result is (functions, n), or (functions, n, t) for t targets. If X is an xarray object on a grid,
        the result lies on that grid. Unless `latent`, each value gets the noise of an observation.
        """
        values = self.values(as_rows(X, self._columns), latent)
        if is_field(X, self._columns.inputs):
            return on_grid(values, X, self._columns.inputs, self._columns.targets, draws=len(self))
        return values

    @torch.no_grad()
    def values(self, x: np.ndarray, latent: bool = True, noise_std: np.ndarray | None = None) -> np.ndarray:
        """Evaluate the functions that were drawn from the posterior at the points x (n, d).

        x holds numbers, with categories as their positions and dates as seconds. The result is
        (functions, n), or (functions, n, t) for t targets. Unless `latent`, each value gets fresh observation
        noise, which includes any known noise with the standard deviation `noise_std`.
        """
        targets = len(self._columns.targets)
        target_axis = (targets,) if targets > 1 else ()
        result = np.empty((len(self), len(x), *target_axis))
        for start in range(0, len(x), self._draws.block_rows):
            rows = slice(start, start + self._draws.block_rows)
            block = torch.from_numpy(x[rows].astype(np.float64))
            known = None if noise_std is None else torch.tensor(noise_std[rows])
            result[:, rows] = self._block(block, latent, known)
        return result

    def _block(self, x: Tensor, latent: bool, noise_std: Tensor | None = None) -> Tensor:
        """Evaluate the drawn functions at a block of points x (n, d), as a differentiable tensor.

        The result is (functions, n), or (functions, n, t) for t targets, in the user's units. Unless
        `latent`, each value gets fresh observation noise, which includes any known noise `noise_std`.
        """
        posterior = self._draws.posterior
        values, forecasts = self._draws.at(x)
        values = values.transpose(0, 1).squeeze(2)
        if latent:
            return by_target(posterior.transforms.warps, Warp.inverse, values)
        parts = Components.of(forecasts)
        observed = posterior.predictive(parts, latent=False, noise_std=noise_std).for_scores()
        if isinstance(observed, Outcome):
            return observed.draw(values, self._rng)
        noise_variance = (observed.scale.square() - posterior.predictive(parts, True).scale.square()).relu()
        if posterior.model.basis.compressed:
            # The noise of a curve's components is shared by its points.
            noise_variance = (noise_variance - posterior.noise(forecasts)).relu()
            stds = parts.noise.sqrt().repeat_interleave(torch.tensor(posterior.components_of_blends), dim=1)
            values = values + (stds * self._noise((len(self), *stds.shape))) @ posterior.loadings
        values = values + noise_variance.sqrt() * self._noise(values.shape)
        # This is a Gaussian copula. The draws depend on each other as normal variables do, and the value at
        # each point has the measured shape of the errors.
        return observed.quantile((values - observed.location) / observed.scale)

    def _noise(self, shape: tuple[int, ...]) -> Tensor:
        return torch.from_numpy(self._rng.standard_normal(shape))


def checked_weights(weights: Any, rows: int) -> np.ndarray:
    """Check the user's weights for an average over `rows` points, and return them as an array (rows,).

    The default is equal weights. If none is negative, they are scaled to sum to 1.
    """
    if not rows:
        raise ProSparError("X has no rows, so it has no average. Give at least one point.")
    try:
        values = np.ones(rows) if weights is None else np.array(weights, np.float64).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if len(values) != rows or not np.isfinite(values).all() or not values.any():
        raise ProSparError(
            f"weights must hold a finite number for each of the {rows:,} points, and not all zero."
        )
    return values / values.sum() if values.min() >= 0 else values


@torch.no_grad()
def std_of_sum(posterior: ModelPosterior, columns: Columns, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the posterior standard deviation of Σ weightsᵢ f(xᵢ), in the user's units, as () or (t,).

    x is (n, d) and `weights` is (n,).
    """
    if not any(warp.bounded for warp in posterior.transforms.warps):
        _, first, point = np.unique(row_hashes(x, 0), return_index=True, return_inverse=True)
        order = first.argsort()  # Neighbouring points are quicker to predict together.
        distinct = torch.tensor(x[first[order]], dtype=torch.float64)
        variance = variance_of_sum(posterior, distinct, torch.from_numpy(np.bincount(point, weights)[order]))
        return variance.sqrt().squeeze(0).numpy()
    # The sum of a warped target is not a linear function of normal variables, so it is estimated from draws.
    paths = Paths(posterior, columns, AVERAGED_DRAWS, seed=0)
    size = paths.block_rows
    blocks = (slice(start, start + size) for start in range(0, len(x), size))
    return np.std(sum(np.tensordot(weights[rows], paths.values(x[rows]), (0, 1)) for rows in blocks), axis=0)
