"""Turning a member's own variances into error bars that hold. planning/widths.py fits the numbers."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.scaling import Precise
from prospar_lightning.gp.support import UNBOUNDED, Novelty

# Keeps a power of the distance from a site differentiable at the site.
NEAR_SITE = 0.01
# Distance adds at most this many times the target's variance: that between two unrelated rows.
MOST_ADDED = 2.0


class Calibrated(NamedTuple):
    moments: Moments
    widening: Tensor  # the part of the variance that is there because the row is far from the data


class Near(NamedTuple):
    """For rows among the data: factors on λ, v and γ², and a constant to add."""

    on_residual: float = 1.0
    on_explained: float = 1.0
    on_noise: float = 1.0
    floor: float = 0.0
    threshold: float = 0.0  # the largest λ that these factors were fitted on
    on_excess: float = 0.0  # a further factor on λ's excess over it
    ceiling: float = UNBOUNDED  # the largest variance that they gave


class Far(NamedTuple):
    """At a distance t from the nearest site, add t^power × (variance + factor × (λ + v)).

    The member's own variance fades as exp(−handover × t).
    """

    site_variance: float = 0.0
    site_factor: float = 0.0
    site_power: float = 1.0
    site_handover: float = 0.0


Values = TypeVar("Values", Near, Far)


class Calibration(Precise):
    """Holds a `Near`, a `Far`, and the variance to add halfway between each stepped input's levels."""

    level_variance: Tensor

    def __init__(self, stepped_inputs: int) -> None:
        super().__init__()
        for name, value in (Near()._asdict() | Far()._asdict()).items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))
        self.register_buffer("level_variance", torch.zeros(stepped_inputs, dtype=torch.float64))

    def store(self, values: Near | Far) -> None:
        for name, value in values._asdict().items():
            getattr(self, name).fill_(value)

    def stored(self, kind: type[Values]) -> Values:
        return kind(*(float(getattr(self, name)) for name in kind._fields))

    def forward(self, raw: Moments, novelty: Novelty, target_variance: Tensor) -> Calibrated:
        near = Near._make(getattr(self, name) for name in Near._fields)
        far = Far._make(getattr(self, name) for name in Far._fields)
        return calibrated(raw, novelty, near, far, self.level_variance, target_variance)


def site_growth(distance: Tensor, power: float) -> Tensor:
    return ((distance + NEAR_SITE) ** power - NEAR_SITE**power).relu()


def calibrated(
    raw: Moments, novelty: Novelty, near: Near, far: Far, level_variance: Tensor, target_variance: Tensor
) -> Calibrated:
    usual = Moments(
        raw.mean,
        near.on_residual * raw.residual + near.on_excess * (raw.residual - near.threshold).relu(),
        near.on_explained * raw.explained,
        near.on_noise * raw.noise + near.floor,
    )
    # Rows among the data are no reason to narrow the error bars anywhere else.
    strange = (novelty.site + novelty.levels.sum(1)).clamp(max=1)
    restored = strange * (raw.latent_variance - usual.latent_variance).relu()
    added = site_growth(novelty.site, far.site_power) * (
        far.site_variance + far.site_factor * raw.latent_variance
    )
    limit = MOST_ADDED * target_variance
    kept = (-far.site_handover * novelty.site).exp().clamp(min=1e-12)
    usual = usual._replace(
        residual=kept * usual.residual, explained=kept * usual.explained, noise=kept * usual.noise
    )
    added = kept * restored + limit * ((added + novelty.levels @ level_variance) / limit).tanh()
    return Calibrated(
        usual._replace(residual=usual.residual + added), added + (usual.variance - near.ceiling).relu()
    )
