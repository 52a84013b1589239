"""Turning a member's own variances into error bars that hold. `fitting` finds the numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.support import UNBOUNDED, Novelty
from prospar_lightning.gp.elementwise import exp, maximum, relu, tanh
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.scaling import Float64Module

# Keeps a power of the distance from a site differentiable at the site.
NEAR_SITE = 0.01
# Distance adds at most this many times the target's variance: that between two unrelated rows.
MOST_ADDED = 2.0


class Calibrated(NamedTuple):
    moments: Moments
    widening: Tensor  # the part of the variance that is there because the row is far from the data


class RowCalibration(NamedTuple):
    """For rows among the data: factors on λ, v and γ², and a constant to add."""

    on_residual: float = 1.0
    on_variational: float = 1.0
    on_noise: float = 1.0
    floor: float = 0.0
    threshold: float = 0.0  # the largest λ that these factors were fitted on
    on_excess: float = 0.0  # a further factor on λ's excess over it
    ceiling: float = UNBOUNDED  # the largest variance that they gave


class GroupCalibration(NamedTuple):
    """At a distance t from the nearest site, add t^power × (variance + factor × (λ + v)).

    The member's own variance fades as exp(−handover × t). Only earlier releases fitted a handover.
    """

    site_variance: float = 0.0
    site_factor: float = 0.0
    site_power: float = 1.0
    site_handover: float = 0.0


class Calibration(NamedTuple):
    """In tensors, or in plain numbers for a single row."""

    rows: RowCalibration
    groups: GroupCalibration
    level_variance: Tensor  # to add for each column of `Novelty.levels`

    def apply(self, raw: Moments, novelty: Novelty, target_variance: Tensor) -> Calibrated:
        rows, groups, latent = self.rows, self.groups, raw.latent_variance
        residual = rows.on_residual * raw.residual + rows.on_excess * relu(raw.residual - rows.threshold)
        variational, noise = rows.on_variational * raw.variational, rows.on_noise * raw.noise + rows.floor
        # Rows among the data are no reason to narrow the error bars anywhere else.
        strange = 1 - relu(1 - novelty.site - novelty.levels.sum(-1))
        restored = strange * relu(latent - (residual + variational))
        added = site_growth(novelty.site, groups.site_power) * (
            groups.site_variance + groups.site_factor * latent
        )
        limit, kept = MOST_ADDED * target_variance, maximum(exp(-groups.site_handover * novelty.site), 1e-12)
        added = kept * restored + limit * tanh((added + novelty.levels @ self.level_variance) / limit)
        usual = Moments(raw.mean, kept * residual, kept * variational, kept * noise)
        return Calibrated(
            Moments(raw.mean, usual.residual + added, usual.variational, usual.noise),
            added + relu(usual.variance - rows.ceiling),
        )


def site_growth(distance: Tensor, power: float) -> Tensor:
    return relu((distance + NEAR_SITE) ** power - NEAR_SITE**power)


class Share(Float64Module):
    """A member's stored calibration, and its weight in the blend. At weight zero it takes no part."""

    level_variance: Tensor
    weight: Tensor

    def __init__(self, kinds_of_gap: int) -> None:
        super().__init__()
        for name, value in (RowCalibration()._asdict() | GroupCalibration()._asdict()).items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))
        self.register_buffer("level_variance", torch.zeros(kinds_of_gap, dtype=torch.float64))
        self.register_buffer("weight", torch.ones((), dtype=torch.float64))

    @property
    def is_calibrated(self) -> bool:
        """Whether its factors were ever fitted to held-out rows."""
        return tuple(map(float, self.calibration().rows)) != RowCalibration()

    def store(self, values: RowCalibration | GroupCalibration) -> None:
        for name, value in values._asdict().items():
            getattr(self, name).fill_(value)

    def calibration(self, convert: Callable[[Tensor], Any] = lambda value: value) -> Calibration:
        return Calibration(
            RowCalibration._make(convert(getattr(self, name)) for name in RowCalibration._fields),
            GroupCalibration._make(convert(getattr(self, name)) for name in GroupCalibration._fields),
            convert(self.level_variance),
        )
