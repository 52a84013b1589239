"""A mean function that bridges holes in the inputs: universal kriging of local averages of the target.

A hole is a large region without rows. Local GPs (experts) with short length-scales revert to their mean
function within a few length-scales, and would leave a hole flat. Without this mean, the CRPS of the recipe
`rough` on the benchmark set islands is 2.3 times as high. `LinearMean` adds it to its plane when the model's
settings ask for it and the inputs have holes.
"""

import torch
from torch import Tensor

from prospar_lightning.auto.means.scarcity import Scarcity
from prospar_lightning.gp.func_transforms import is_transforming
from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import squared_distances

# The kernel's hyperparameters are fitted in this many steps of Adam.
STEPS = 60
# The cells' averages are taken over at most this many rows.
MAX_ROWS = 100_000
# Predictions are made for this many rows at a time, so that their kernel matrix stays in the CPU's cache.
CACHED_ROWS = 256


class CoarseMean(Float64Module):
    """A mean function that follows the target's large-scale shape across regions without rows.

    It is the posterior mean of a GP with an exponential kernel, fitted to the target's averages over clusters
    of rows.

    Args:
        inputs: The number of inputs, d, after any categorical ones have been turned into coordinates.
        cells: The number of clusters.
        bins: The number of bins per input in a map of where rows are scarce, which is added as a covariate
            (see `Scarcity`), or 0 for none.
    """

    map: Tensor  # (d, d), shears and scales the inputs for the kernel
    cells: Tensor  # (cells, d), the cells' centres after that map
    heights: Tensor  # (cells,), the coefficient of the kernel at each centre
    softness: Tensor  # rounds the kernel's cusp off, at the size of a cell

    def __init__(self, inputs: int, cells: int, bins: int) -> None:
        super().__init__()
        sizes = {"map": [inputs, inputs], "cells": [cells, inputs], "heights": [cells], "softness": []}
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))
        self.scarcity = Scarcity(inputs, bins) if bins else None

    @torch.enable_grad()
    def fit(self, x: Tensor, y: Tensor, every_x: Tensor) -> Tensor:
        """Fit the GP by maximum marginal likelihood, and return the slopes (d,) of its linear trend.

        The inputs x (n, d) and the targets y (n,) must be centred. `every_x` holds the inputs of the training
        rows and the held-out rows together, from which `Scarcity` maps where rows are lacking. `forward`
        leaves the linear trend out, so the caller adds it.
        """
        x = x[:MAX_ROWS]
        y = y[:MAX_ROWS]
        count = len(self.cells)
        gain = torch.where(x.std(0) > 0, 1 / x.std(0), 0)
        scale = y.std().clamp(min=1e-300)
        cell, squared_radius = _cells(x * gain, count)
        if self.scarcity:
            self.scarcity.fit(every_x, x, y, cell)
            y = y - self.scarcity(x)
        size = cell.bincount(minlength=count).double().clamp(min=1e-9)
        cells = x.new_zeros(count, len(gain)).index_add(0, cell, x * gain) / size[:, None]
        means = cell.bincount(y / scale, count) / size
        noise = (y / scale - means[cell]).var() / size
        logs = torch.tensor([-1.0, -4.0], dtype=torch.float64, requires_grad=True)  # variance, nugget
        shear = x.new_zeros(len(gain), len(gain), requires_grad=True)
        log_scales = torch.zeros_like(gain, requires_grad=True)
        optimizer = torch.optim.Adam([logs, shear, log_scales], lr=0.1, betas=(0.8, 0.9))
        # The last pass takes no step, and only computes the weights for the final hyperparameters.
        for step in range(STEPS + 1):
            matrix = (torch.eye(len(gain)) + shear.triu(1)) * log_scales.exp()
            softness = squared_radius * matrix.square().sum() / len(gain)
            variance, nugget = logs.exp()
            covariance = variance * _rough_kernel(cells @ matrix, cells @ matrix, softness)
            # A linear trend, a constant and the averages' noise are added to the kernel.
            root = torch.linalg.cholesky(covariance + cells @ cells.T + 1 + (nugget + noise + 1e-6).diag())
            weights = torch.cholesky_solve(means[:, None], root)[:, 0]
            if step < STEPS:
                optimizer.zero_grad()
                # The loss is the negative log marginal likelihood, with a standard normal prior on the shear.
                loss = weights @ means / 2 + root.diagonal().log().sum() + shear.square().sum() / 2
                loss.backward()
                optimizer.step()
        with torch.no_grad():
            self.map.copy_(gain[:, None] * matrix)
            self.cells.copy_(cells @ matrix)
            self.softness.copy_(softness)
            self.heights.copy_(scale * variance * weights)
            return scale * gain * (weights @ cells)

    def _kriged(self, mapped: Tensor) -> Tensor:
        """Return the kernel's part (n,) of the posterior mean, k(x, centres) times the fitted coefficients.

        `mapped` (n, d) holds the inputs after the kernel's linear map. Every training step needs the result.
        So on the CPU and without a gradient it is computed in place, in blocks that fit in the cache.
        """
        if (
            torch.compiler.is_compiling()
            or is_transforming()
            or mapped.requires_grad
            or mapped.device.type != "cpu"
        ):
            return _rough_kernel(mapped, self.cells, self.softness) @ self.heights
        squares = (squared_distances(block, self.cells) for block in mapped.split(CACHED_ROWS))
        return torch.cat(
            [part.relu_().add_(self.softness).sqrt_().neg_().exp_() @ self.heights for part in squares]
        )

    def forward(self, x: Tensor) -> Tensor:
        """Return the mean (n,), without its linear trend, at the centred inputs x (n, d)."""
        kriged = self._kriged((x @ self.map).clamp(-1e6, 1e6))
        return kriged + self.scarcity(x) if self.scarcity else kriged


def _rough_kernel(a: Tensor, b: Tensor, softness: Tensor) -> Tensor:
    """Return exp(−√(‖a − b‖² + softness)), (n, m), between the points a (n, d) and b (m, d)."""
    return (-(squared_distances(a, b).relu() + softness).sqrt()).exp()


def _cells(x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Cluster the rows x (n, d) into `count` cells. Return each row's cell (n,), and the mean squared radius.

    Each new cell is centred on the row that is farthest from the centres so far (Gonzalez 1985), so islands
    of rows in a hole get cells of their own.
    """
    cell = torch.zeros(len(x), dtype=torch.long)
    to_nearest = torch.full_like(x[:, 0], torch.inf)  # each row's squared distance to its nearest centre
    for number in range(count):
        to_new = (x - x[to_nearest.argmax()]).square().sum(1)
        cell[to_new < to_nearest] = number
        to_nearest = to_nearest.minimum(to_new)
    return cell, to_nearest.mean() + 1e-12
