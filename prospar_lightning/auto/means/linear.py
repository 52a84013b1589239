"""The linear mean function, to which experts revert away from the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.means.coarse import CoarseMean
from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.scaling import Float64Module, Scaling

# Each input's effect is compared with a polynomial of this degree.
DEGREE = 5
# A step or a bowl also has a least-squares slope, but less of its variance lies in the line.
LINEAR_SHARE = 0.9
STANDARD_ERRORS = 4
MAX_ROWS = 10_000


class MeanOutput(NamedTuple):
    """A mean function at n rows: y = trend + amplitude × g(features) + spread · ε, with g the experts' GP."""

    trend: Tensor  # (n,)
    amplitude: Tensor  # (n,)
    features: Tensor  # (n, f)
    spread: Tensor  # (n, r), loadings on white noise that all rows share


def significant_slopes(x: Tensor, y: Tensor) -> Tensor:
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


class LinearMean(Float64Module):
    """A linear trend, with the inputs themselves as features. With `cells`, a `CoarseMean` is added."""

    centre: Tensor
    slopes: Tensor

    def __init__(self, categories: list[int], cells: int = 0, bins: int = 0) -> None:
        super().__init__()
        self.embedding = Embedding(categories)
        self.num_features = inputs = self.embedding.width
        for name in ("centre", "slopes"):
            self.register_buffer(name, torch.zeros(inputs, dtype=torch.float64))
        self.coarse = CoarseMean(inputs, cells, bins) if cells else None

    def fit(self, x: Tensor, y: Tensor, trend: bool, every_x: Tensor) -> None:
        """`every_x` has the inputs of held-out rows too."""
        self.embedding.fit(x, y)
        if not trend:
            return
        x = self.embedding(x)
        self.centre.copy_(x.mean(0))
        if self.coarse:
            self.slopes.copy_(
                self.coarse.fit(x - self.centre, y - y.mean(), self.embedding(every_x) - self.centre)
            )
        else:
            self.slopes.copy_(significant_slopes(x, y))

    @property
    def is_plane(self) -> bool:
        return not (self.coarse or self.embedding.categorical)

    def forward(self, x: Tensor, output: int = 0) -> MeanOutput:
        x = self.embedding(x)
        trend = (x - self.centre) @ self.slopes
        if self.coarse:
            trend = trend + self.coarse(x - self.centre)
        return MeanOutput(trend, torch.ones_like(trend), x, x[:, :0])
