"""A mean function that bridges holes in the inputs: universal kriging of local averages of the target.

Experts for fine detail revert to their mean within a few of their own widths, and would leave a hole flat.
Without this mean, the CRPS of `rough` on the benchmark set islands is 2.3 times as high.
"""

import torch
from torch import Tensor

from prospar_lightning.auto.means.scarcity import Scarcity
from prospar_lightning.gp.func_transforms import is_transforming
from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import squared_distances

STEPS, MAX_ROWS = 60, 100_000
CACHED_ROWS = 256


class CoarseMean(Float64Module):
    """The posterior mean of a GP with an exponential kernel, through the averages of so many `cells`."""

    map: Tensor  # rotates and scales the inputs for the kernel
    cells: Tensor
    heights: Tensor
    softness: Tensor  # rounds the kernel's cusp off, at the size of a cell

    def __init__(self, inputs: int, cells: int, bins: int) -> None:
        super().__init__()
        sizes = {"map": [inputs, inputs], "cells": [cells, inputs], "heights": [cells], "softness": []}
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))
        self.scarcity = Scarcity(inputs, bins) if bins else None

    @torch.enable_grad()
    def fit(self, x: Tensor, y: Tensor, every_x: Tensor) -> Tensor:
        """By marginal likelihood, on centred rows. Returns the slopes of its linear trend."""
        x, y, count = x[:MAX_ROWS], y[:MAX_ROWS], len(self.cells)
        gain, scale = torch.where(x.std(0) > 0, 1 / x.std(0), 0), y.std().clamp(min=1e-300)
        cell, width = _cells(x * gain, count)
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
        for step in range(STEPS + 1):
            matrix = (torch.eye(len(gain)) + shear.triu(1)) * log_scales.exp()
            softness, (variance, nugget) = width * matrix.square().sum() / len(gain), logs.exp()
            covariance = variance * _rough_kernel(cells @ matrix, cells @ matrix, softness)
            root = torch.linalg.cholesky(covariance + cells @ cells.T + 1 + (nugget + noise + 1e-6).diag())
            weights = torch.cholesky_solve(means[:, None], root)[:, 0]
            if step < STEPS:
                optimizer.zero_grad()
                (weights @ means / 2 + root.diagonal().log().sum() + shear.square().sum() / 2).backward()
                optimizer.step()
        with torch.no_grad():
            self.map.copy_(gain[:, None] * matrix)
            self.cells.copy_(cells @ matrix)
            self.softness.copy_(softness)
            self.heights.copy_(scale * variance * weights)
            return scale * gain * (weights @ cells)

    def _kriged(self, mapped: Tensor) -> Tensor:
        """Every training step needs it, so without a gradient it works in place, within the cache."""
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
        kriged = self._kriged((x @ self.map).clamp(-1e6, 1e6))
        return kriged + self.scarcity(x) if self.scarcity else kriged


def _rough_kernel(a: Tensor, b: Tensor, softness: Tensor) -> Tensor:
    return (-(squared_distances(a, b).relu() + softness).sqrt()).exp()


def _cells(x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each row's cell, and the cells' mean squared radius.

    A cell starts at the row farthest from the rest (Gonzalez 1985), so islands in a hole get their own.
    """
    cell, square = torch.zeros(len(x), dtype=torch.long), torch.full_like(x[:, 0], torch.inf)
    for number in range(count):
        to_new = (x - x[square.argmax()]).square().sum(1)
        cell[to_new < square], square = number, square.minimum(to_new)
    return cell, square.mean() + 1e-12
