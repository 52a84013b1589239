"""What experts fall back on away from the data: a linear trend, and across holes a broad surface."""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.emptiness import Emptiness
from prospar_lightning.gp.kernels import squared_distances
from prospar_lightning.gp.scaling import Precise, Scaling

# Each input's effect is compared with a polynomial of this degree.
DEGREE = 5
# A step or a bowl also has a least-squares slope, but less of its variance lies in the line.
LINEAR_SHARE = 0.9
STANDARD_ERRORS = 4
MAX_ROWS = 10_000
RELIEF_STEPS = 60
RELIEF_ROWS = 100_000
CACHED_ROWS = 256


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
    Experts for fine detail forget within a few of their own widths, and would leave a hole flat. With `bins`,
    it has an `Emptiness` too.
    """

    centre: Tensor
    slopes: Tensor
    map: Tensor  # turns and scales the inputs for the relief's kernel
    cells: Tensor
    heights: Tensor
    softness: Tensor  # rounds the kernel's cusp off, at the size of a cell

    def __init__(self, categories: list[int], cells: int = 0, bins: int = 0) -> None:
        super().__init__()
        self.embedding = Embedding(categories)
        self.num_features = inputs = self.embedding.width
        sizes = {"centre": [inputs], "slopes": [inputs]}
        if cells:
            sizes |= {"map": [inputs, inputs], "cells": [cells, inputs], "heights": [cells], "softness": []}
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))
        self.num_cells, self.emptiness = cells, Emptiness(inputs, bins) if bins else None

    def fit(self, x: Tensor, y: Tensor, trend: bool, every_x: Tensor) -> None:
        """`every_x` has the inputs of held-out rows too."""
        self.embedding.fit(x, y)
        if not trend:
            return
        x = self.embedding(x)
        self.centre.copy_(x.mean(0))
        if self.num_cells:
            self._fit_relief(
                x[:RELIEF_ROWS] - self.centre,
                y[:RELIEF_ROWS] - y.mean(),
                self.embedding(every_x) - self.centre,
            )
        else:
            self.slopes.copy_(shown_slopes(x, y))

    @torch.enable_grad()
    def _fit_relief(self, x: Tensor, y: Tensor, every_x: Tensor) -> None:
        """Universal kriging of the cells' means. Marginal likelihood sets the kernel's axes and lengths."""
        gain, scale = torch.where(x.std(0) > 0, 1 / x.std(0), 0), y.std().clamp(min=1e-300)
        cell, width = _cells(x * gain, self.num_cells)
        if self.emptiness:
            self.emptiness.fit(every_x, x, y, cell)
            y = y - self.emptiness(x)
        size = cell.bincount(minlength=self.num_cells).double().clamp(min=1e-9)
        cells = x.new_zeros(self.num_cells, len(gain)).index_add(0, cell, x * gain) / size[:, None]
        means = cell.bincount(y / scale, self.num_cells) / size
        doubt = (y / scale - means[cell]).var() / size
        logs = torch.tensor([-1.0, -4.0], dtype=torch.float64, requires_grad=True)  # variance, nugget
        turn, stretch = (
            x.new_zeros(len(gain), len(gain), requires_grad=True),
            torch.zeros_like(gain, requires_grad=True),
        )
        optimizer = torch.optim.Adam([logs, turn, stretch], lr=0.1, betas=(0.8, 0.9))
        for step in range(RELIEF_STEPS + 1):
            matrix = (torch.eye(len(gain)) + turn.triu(1)) * stretch.exp()
            softness, (variance, nugget) = width * matrix.square().sum() / len(gain), logs.exp()
            covariance = variance * _rough_kernel(cells @ matrix, cells @ matrix, softness)
            root = torch.linalg.cholesky(covariance + cells @ cells.T + 1 + (nugget + doubt + 1e-6).diag())
            weights = torch.cholesky_solve(means[:, None], root)[:, 0]
            if step < RELIEF_STEPS:
                optimizer.zero_grad()
                (weights @ means / 2 + root.diagonal().log().sum() + turn.square().sum() / 2).backward()
                optimizer.step()
        with torch.no_grad():
            self.map.copy_(gain[:, None] * matrix)
            self.cells.copy_(cells @ matrix)
            self.softness.copy_(softness)
            self.heights.copy_(scale * variance * weights)
            self.slopes.copy_(scale * gain * (weights @ cells))

    def _relief(self, mapped: Tensor) -> Tensor:
        """Every training step needs it, so without a gradient it works in place, within the cache."""
        if torch.compiler.is_compiling() or mapped.requires_grad or mapped.device.type != "cpu":
            return _rough_kernel(mapped, self.cells, self.softness) @ self.heights
        squares = (squared_distances(block, self.cells) for block in mapped.split(CACHED_ROWS))
        return torch.cat(
            [part.relu_().add_(self.softness).sqrt_().neg_().exp_() @ self.heights for part in squares]
        )

    @property
    def is_plane(self) -> bool:
        return not (self.num_cells or self.emptiness or self.embedding.categorical)

    def forward(self, x: Tensor, output: int = 0) -> Ground:
        x = self.embedding(x)
        trend = (x - self.centre) @ self.slopes
        if self.num_cells:
            mapped = ((x - self.centre) @ self.map).clamp(-1e6, 1e6)
            trend = trend + self._relief(mapped)
        if self.emptiness:
            trend = trend + self.emptiness(x - self.centre)
        return Ground(trend, torch.ones_like(trend), x, x[:, :0])


def _rough_kernel(a: Tensor, b: Tensor, softness: Tensor) -> Tensor:
    return (-(squared_distances(a, b).relu() + softness).sqrt()).exp()


def _cells(x: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each row's cell, and the cells' mean squared radius.

    A cell starts at the row farthest from the others, so that islands in a hole get their own.
    """
    cell, square = torch.zeros(len(x), dtype=torch.long), torch.full_like(x[:, 0], torch.inf)
    for number in range(count):
        to_new = (x - x[square.argmax()]).square().sum(1)
        cell[to_new < square], square = number, square.minimum(to_new)
    return cell, square.mean() + 1e-12
