"""A linear trend along the inputs that show one, for models to follow beyond the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.scaling import Precise, Scaling

# Each input's effect is compared with a polynomial of this degree.
DEGREE = 5
# A step or a bowl also has a least-squares slope, but less of its variance lies in the line.
LINEAR_SHARE = 0.9
STANDARD_ERRORS = 4
MAX_ROWS = 10_000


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


class Plane(Precise):
    """The simplest ground: a linear trend, with the inputs themselves as features."""

    centre: Tensor
    slopes: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(inputs, dtype=torch.float64))
        self.register_buffer("slopes", torch.zeros(inputs, dtype=torch.float64))

    def fit(self, x: Tensor, y: Tensor) -> None:
        self.centre.copy_(x.mean(0))
        self.slopes.copy_(shown_slopes(x.cpu(), y.cpu()))

    def forward(self, x: Tensor) -> Ground:
        trend = (x - self.centre) @ self.slopes
        return Ground(trend, torch.ones_like(trend), x, x[:, :0])
