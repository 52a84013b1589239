"""What experts fall back on away from the data: a linear trend, and across holes a broad surface."""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.kernels import squared_distances
from prospar_lightning.gp.scaling import Precise, Scaling

# Each input's effect is compared with a polynomial of this degree.
DEGREE = 5
# A step or a bowl also has a least-squares slope, but less of its variance lies in the line.
LINEAR_SHARE = 0.9
STANDARD_ERRORS = 4
MAX_ROWS = 10_000
# The relief's length-scale, in standard deviations of the inputs, and the noise in a cell of many rows.
RELIEF_LENGTH, RELIEF_NUGGET = 4.0, 0.01
RELIEF_ROWS = 100_000


class Ground(NamedTuple):
    """What experts stand on: y = trend + amplitude × g(features) + spread · ε, with g their process."""

    trend: Tensor  # (n,)
    amplitude: Tensor  # (n,)
    features: Tensor  # (n, f)
    spread: Tensor  # (n, r), loadings on white noise that all rows share


def shown_slopes(x: Tensor, y: Tensor) -> Tensor:
    """Least-squares slopes (d,), set to zero where an effect is doubtful or clearly not a line."""
    x, y, scaling = x[:MAX_ROWS].double(), y[:MAX_ROWS].double(), Scaling(x.shape[1])
    scaling.fit(x, y)
    x, y = scaling.inputs(x), scaling.targets(y)
    inverse = torch.linalg.pinv(x.T @ x, rtol=1e-6, hermitian=True)
    slopes = inverse @ (x.T @ y)
    rest = y - x @ slopes
    noise = rest.square().sum() / max(1, len(y) - x.shape[1] - 1)
    powers = (x / x.abs().amax(0).clamp(min=1)).T[:, :, None] ** torch.arange(DEGREE + 1)
    pull = rest @ powers
    bent = (
        pull[:, None] @ torch.linalg.pinv(powers.mT @ powers, hermitian=True) @ pull[:, :, None]
    ).flatten()
    straight = len(y) * slopes.square()
    shown = (straight > LINEAR_SHARE * (straight + bent - (DEGREE - 1) * noise)) & (
        slopes.square() > STANDARD_ERRORS**2 * noise * inverse.diagonal()
    )
    return slopes * shown * scaling.x_gain * scaling.y_scale


class Terrain(Precise):
    """The ground without a network: a linear trend, with the inputs themselves as features.

    With `cells`, it also has a relief: the mean of a rough GP through that many local averages of the target.
    Experts for fine detail forget within a few of their own widths, and would leave a hole flat.
    """

    centre: Tensor
    slopes: Tensor
    gain: Tensor
    cells: Tensor
    heights: Tensor
    softness: Tensor  # rounds the kernel's cusp off, at the size of a cell

    def __init__(self, inputs: int, cells: int = 0) -> None:
        super().__init__()
        sizes = {"centre": [inputs], "slopes": [inputs]}
        if cells:
            sizes |= {"gain": [inputs], "cells": [cells, inputs], "heights": [cells], "softness": []}
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))
        self.num_cells = cells

    def fit(self, x: Tensor, y: Tensor) -> None:
        self.centre.copy_(x.mean(0))
        self.slopes.copy_(shown_slopes(x, y))
        if self.num_cells:
            self._fit_relief(x[:RELIEF_ROWS], (y - (x - self.centre) @ self.slopes)[:RELIEF_ROWS])

    def _fit_relief(self, x: Tensor, y: Tensor) -> None:
        self.gain.copy_(torch.where(x.std(0) > 0, 1 / (RELIEF_LENGTH * x.std(0)), 0))
        x = (x - self.centre) * self.gain
        # Each cell starts at the row farthest from the others, so that islands in a hole get their own.
        cell, square = torch.zeros(len(x), dtype=torch.long), torch.full_like(y, torch.inf)
        for number in range(self.num_cells):
            to_new = (x - x[square.argmax()]).square().sum(1)
            cell[to_new < square], square = number, square.minimum(to_new)
        size = cell.bincount(minlength=self.num_cells).double().clamp(min=1e-9)
        self.cells.copy_(torch.zeros_like(self.cells).index_add(0, cell, x) / size[:, None])
        self.softness.copy_(square.mean() + 1e-12)
        means = cell.bincount(y, minlength=self.num_cells) / size
        noise = RELIEF_NUGGET + (y - means[cell]).var() / y.var().clamp(min=1e-300) / size
        self.heights.copy_(
            torch.linalg.solve(self._relief_kernel(self.cells) + noise.diag(), means - y.mean())
        )

    def _relief_kernel(self, scaled: Tensor) -> Tensor:
        return (-(squared_distances(scaled, self.cells).relu() + self.softness).sqrt()).exp()

    def forward(self, x: Tensor) -> Ground:
        trend = (x - self.centre) @ self.slopes
        if self.num_cells:
            trend = (
                trend + self._relief_kernel(((x - self.centre) * self.gain).clamp(-1e6, 1e6)) @ self.heights
            )
        return Ground(trend, torch.ones_like(trend), x, x[:, :0])
