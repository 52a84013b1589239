"""The prediction at a single row, for optimisers and samplers that ask millions of times.

An operation on a tensor costs as much as a hundred on plain numbers. So this restates `Support.forward`,
`calibrated`, `mixed` and `block_forecast` in those, and the tests hold it to them.
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import torch

from prospar_lightning.gp.blend import BlendPosterior
from prospar_lightning.gp.calibration import MOST_ADDED, NEAR_SITE, Far, Near
from prospar_lightning.gp.grounded import ExpertsPosterior
from prospar_lightning.gp.member import Posterior
from prospar_lightning.gp.outputs import ModelPosterior
from prospar_lightning.gp.scaling import FARTHEST
from prospar_lightning.gp.support import Support
from prospar_lightning.gp.trend import Terrain


def _copied(tensor: torch.Tensor) -> np.ndarray:
    """Sending a tensor to another process moves its memory from under any view."""
    return tensor.numpy().copy()


class _Said(NamedTuple):
    mean: float
    latent: float  # variance
    noise: float
    widening: float


class _Novelty(NamedTuple):
    site: float
    levels: list[float]
    outside: float


class _Support:
    def __init__(self, support: Support, sites: torch.Tensor) -> None:
        self.shape, self.sites = support.shape, _copied(sites)
        self.ranges = list(zip(*support.box.tolist(), support.reach().tolist(), strict=True))
        self.levels = list(zip(support.shape.level_columns, support.levels.tolist(), strict=True))
        self.shift, self.gain = _copied(support.site_shift), _copied(support.site_gain)
        self.radius, self.reach, self.fade = map(
            float, (support.site_radius, support.site_reach, support.site_fade)
        )

    def __call__(self, x: np.ndarray) -> _Novelty:
        values, site, beyond, between = x.tolist(), float(self.shape.always_new), 0.0, []
        for value, (low, high, reach) in zip(values, self.ranges, strict=True):
            if not low <= value <= high:
                beyond += min(max(low - value, value - high) / reach, 1e3) ** 2
        if len(self.sites):
            gaps = self.sites - ((x[self.shape.site_columns] - self.shift) * self.gain).clip(-1e9, 1e9)
            site = max(0.0, math.sqrt(np.einsum("ij,ij->i", gaps, gaps).min()) - self.radius)
            beyond += (max(0.0, site - self.reach) / self.fade) ** 2
        for column, levels in self.levels:
            above = min(max(1, bisect_left(levels, values[column])), len(levels) - 1)
            low, high = levels[above - 1], levels[above]
            share = min(max(0.0, (values[column] - low) / (high - low)), 1.0) if high > low else 0.0
            between.append(math.sin(math.pi * share) ** 2)
        return _Novelty(site, between, math.expm1(-beyond) ** 2)


class _Experts:
    """Only a ground that is more than a plane goes through torch."""

    def __init__(self, posterior: ExpertsPosterior) -> None:
        from prospar_lightning.gp.fused import backend

        self.member, gp, scaling = posterior.member, posterior.member.gp, posterior.member.gp.scaling
        self.sums = backend.sums_on_arrays(posterior.factors, gp.rule, posterior.among)
        self.x_shift, self.x_gain = _copied(scaling.x_shift), _copied(scaling.x_gain)
        self.y_shift, self.y_scale = float(scaling.y_shift), float(scaling.y_scale)
        self.plane = None
        if isinstance(ground := self.member.ground, Terrain) and ground.is_plane:
            self.plane = _copied(ground.centre), _copied(ground.slopes)

    def _ground(self, x: np.ndarray) -> tuple[float, float, np.ndarray, float]:
        """The trend, the amplitude, the features, and the trend's variance."""
        if self.plane:
            centre, slopes = self.plane
            return float(slopes.dot(x[0] - centre)), 1.0, x, 0.0
        trend, amplitude, features, spread = self.member.ground_at(torch.from_numpy(x))
        return trend.item(), amplitude.item(), features.numpy(), sum(each**2 for each in spread.tolist()[0])

    def __call__(self, x: np.ndarray) -> list[float]:
        trend, size, features, doubt = self._ground(x)
        scaled = np.minimum(np.maximum((features - self.x_shift) * self.x_gain, -FARTHEST), FARTHEST)
        ((precision, residual, mean, explained, noise),) = self.sums(scaled).tolist()
        unit = (size * self.y_scale) ** 2 / precision
        mean = trend + size * (self.y_shift + self.y_scale * mean / precision)
        return [mean, unit * residual, unit * explained / precision + doubt, unit * noise]


class _Member:
    def __init__(self, posterior: Posterior, blend: BlendPosterior, name: str) -> None:
        share, self.posterior = blend.blend.shares[name], posterior
        self.experts = (
            _Experts(posterior)
            if isinstance(posterior, ExpertsPosterior) and posterior.member.gp.fused
            else None
        )
        self.near, self.far, self.log_weight = share.stored(Near), share.stored(Far), math.log(share.weight)
        self.level_variance = share.level_variance.tolist()
        self.limit = MOST_ADDED * float(blend.blend.mixing.target_variance)

    def __call__(self, x: np.ndarray, novelty: _Novelty) -> _Said:
        mean, residual, explained, noise = (
            self.experts(x) if self.experts else map(float, self.posterior.moments(torch.from_numpy(x)))
        )
        near, far, site, raw = self.near, self.far, novelty.site, residual + explained
        latent = near.on_residual * residual + near.on_excess * max(0.0, residual - near.threshold)
        latent, noise = latent + near.on_explained * explained, near.on_noise * noise + near.floor
        restored = min(1.0, site + sum(novelty.levels)) * max(0.0, raw - latent)
        growth = max(0.0, (site + NEAR_SITE) ** far.site_power - NEAR_SITE**far.site_power)
        added = growth * (far.site_variance + far.site_factor * raw)
        added += sum(
            share * variance for share, variance in zip(novelty.levels, self.level_variance, strict=True)
        )
        kept = max(math.exp(-far.site_handover * site), 1e-12)
        added = kept * restored + self.limit * math.tanh(added / self.limit)
        return _Said(
            mean,
            kept * latent + added,
            kept * noise,
            added + max(0.0, kept * (latent + noise) - near.ceiling),
        )


class _Blend:
    def __init__(self, blend: BlendPosterior) -> None:
        mixing, self.members = (
            blend.blend.mixing,
            [_Member(each, blend, name) for name, each in blend.members.items()],
        )
        self.sharpness, self.width, self.variance = map(
            float, (mixing.sharpness, mixing.width, mixing.target_variance)
        )

    def _mixed(self, each: list[_Said]) -> _Said:
        logs = []
        for member, said in zip(self.members, each, strict=True):
            variance = said.latent + said.noise
            usual = max(variance - said.widening, 1e-12 * variance)
            logs.append(member.log_weight + (1 - self.sharpness) * math.log(usual) - math.log(variance))
        weights = np.exp(np.subtract(logs, max(logs)))
        weights /= weights.sum()
        mixed = _Said._make((weights @ each).tolist())
        return mixed._replace(
            latent=mixed.latent + float(weights @ [(said.mean - mixed.mean) ** 2 for said in each])
        )

    def __call__(self, x: np.ndarray, novelty: _Novelty) -> _Said:
        each = [member(x, novelty) for member in self.members]
        mean, latent, noise, widening = each[0] if len(each) == 1 else self._mixed(each)
        factor, doubt = (
            self.width + (1 - self.width) * widening / (latent + noise),
            novelty.outside * self.variance,
        )
        return _Said(mean, factor * latent + doubt, factor * noise, widening + doubt)


class OneRow:
    def __init__(self, posterior: ModelPosterior) -> None:
        self.blends = [_Blend(blend) for blend in posterior.blends]
        self.support = _Support(posterior.model.support, posterior.blends[0].sites)
        self.shift, self.loadings, self.cut = (
            _copied(t) for t in (posterior.shift, posterior.loadings, posterior.cut)
        )
        self.squares = self.loadings**2

    def __call__(self, x: np.ndarray, logarithmic: bool, latent: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each target, at x (1, d) in float64."""
        novelty = self.support(x[0])
        each = [blend(x, novelty) for blend in self.blends]
        mean = self.shift + np.dot([said.mean for said in each], self.loadings)
        variance = self.cut + np.dot([said.latent + said.noise * (not latent) for said in each], self.squares)
        if not logarithmic:
            return mean, np.sqrt(variance)
        with np.errstate(over="ignore", invalid="ignore"):
            usual = np.maximum(0, variance - np.dot([said.widening for said in each], self.squares))
            mean = np.exp(mean + usual / 2)
            return mean, mean * np.sqrt(np.expm1(variance))
