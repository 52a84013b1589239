"""The model of one quantity: calibrated members, averaged with weights that depend on x alone."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.gp.calibration import Calibrated, Calibration
from prospar_lightning.gp.exact import ExactGP
from prospar_lightning.gp.grounded import GroundedExperts
from prospar_lightning.gp.member import Member, Posterior, WhiteNoise
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.predictive import CURVE_KNOTS
from prospar_lightning.gp.scaling import Precise
from prospar_lightning.gp.support import Novelty, Support


class Tier(IntEnum):
    """The order in which a model may come to learn rows."""

    TRAINING = 0
    FAR = 1  # held-out groups or patches
    NEAR = 2  # held-out rows among the others


class Share(Calibration):
    """A member's calibration and its weight. A member of weight zero takes no part."""

    weight: Tensor

    def __init__(self, stepped_inputs: int) -> None:
        super().__init__(stepped_inputs)
        self.register_buffer("weight", torch.ones((), dtype=torch.float64))


class Mixing(Precise):
    sharpness: Tensor  # how much a member's weight follows its precision at the row, from 0 to 1
    width: Tensor  # a factor on the blend's variance among the data
    curve: Tensor  # see `Predictive`
    target_variance: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("sharpness", "width", "target_variance"):
            self.register_buffer(name, torch.ones((), dtype=torch.float64))
        self.register_buffer("curve", torch.tensor(CURVE_KNOTS, dtype=torch.float64))


class Members(nn.Module):
    """Gaussian processes by name, each with its `Share`, and the support of the rows they learned."""

    def __init__(self, support: Support) -> None:
        super().__init__()
        self.members: Any = nn.ModuleDict()
        self.shares: Any = nn.ModuleDict()
        self.support = support

    def add(self, name: str, member: Member, share: Share | None = None) -> None:
        self.members[name], self.shares[name] = member, share or Share(len(self.support.levels))

    def grounded(self) -> dict[str, GroundedExperts]:
        return {name: member for name, member in self.members.items() if isinstance(member, GroundedExperts)}

    def exact(self) -> dict[str, ExactGP]:
        return {name: member for name, member in self.members.items() if isinstance(member, ExactGP)}

    def weights(self) -> dict[str, float]:
        """Of the members that take part."""
        return {name: float(share.weight) for name, share in self.shares.items() if share.weight > 0}

    @property
    def partition(self) -> Partition:
        return next((member.gp.partition for member in self.grounded().values()), Partition())

    def is_finite(self) -> bool:
        return bool(
            torch.stack([tensor.double().sum() for tensor in self.state_dict().values()]).isfinite().all()
        )

    def admit(self, tier: Tier) -> None:
        """Let the exact members, which need no training to do so, learn the rows up to this tier."""
        for member in self.exact().values():
            member.admitted.fill_(tier)


class Blend(Members):
    """The members for one quantity."""

    def __init__(self, support: Support, mixing: Mixing) -> None:
        super().__init__(support)
        self.mixing = mixing

    def deployed(self) -> "Blend":
        """A frozen copy in float64, where a very close fit has smaller errors than in float32."""
        kept = [self.partition, *self.exact().values()]
        twin = copy.deepcopy(self, {id(part): part for part in kept})
        for member in twin.grounded().values():
            member.requires_grad_(False).double()
        return twin

    def posterior(self) -> "BlendPosterior":
        members = {name: self.members[name].posterior() for name in self.weights()}
        return BlendPosterior(self, members, self.support.sites[: int(self.support.learned_sites)])


class Forecast(NamedTuple):
    """What a blend says about n rows."""

    moments: Moments
    widening: Tensor
    parts: list[
        Moments
    ]  # each member's share of the variances, and its loading on their disagreement as `mean`


def mixed(members: Sequence[Calibrated], weights: Tensor, sharpness: Tensor) -> Forecast:
    """Σ w_k f_k for the mean, and the variance of a mixture, which counts the members' disagreement.

    A member's weight at a row grows with its precision there, and falls with its widening.
    """
    if len(members) == 1:
        ((moments, widening),) = members
        return Forecast(moments, widening, [moments._replace(mean=torch.zeros_like(widening))])
    each = Moments._make(map(torch.stack, zip(*(member.moments for member in members), strict=True)))
    widening = torch.stack([member.widening for member in members])
    usual = torch.maximum(each.variance - widening, 1e-12 * each.variance)
    w = (weights.log()[:, None] + (1 - sharpness) * usual.log() - each.variance.log()).softmax(0)
    mean = (w * each.mean).sum(0)
    parts = Moments(
        (w + 1e-300).sqrt() * (each.mean - mean), w * each.residual, w * each.explained, w * each.noise
    )
    explained = (parts.explained + parts.mean.square()).sum(0)
    return Forecast(
        Moments(mean, parts.residual.sum(0), explained, parts.noise.sum(0)),
        (w * widening).sum(0),
        [parts.pick(k) for k in range(len(members))],  # type: ignore[arg-type]
    )


@dataclass(frozen=True)
class BlendPosterior:
    """x is (n, d), in float64 and the user's units. Results are on the scale of the target as modelled."""

    blend: Blend
    members: dict[str, Posterior]
    sites: Tensor

    def block_rows(self, portable: bool = False) -> int:
        return min(member.block_rows(portable) for member in self.members.values())

    def novelty(self, x: Tensor) -> Novelty:
        return self.blend.support(x, self.sites)

    def block_forecast(self, x: Tensor) -> Forecast:
        mixing, shares, novelty = self.blend.mixing, self.blend.shares, self.novelty(x)
        members = [
            shares[name](member.moments(x), novelty, mixing.target_variance)
            for name, member in self.members.items()
        ]
        weights = torch.stack([shares[name].weight for name in self.members])
        moments, widening, parts = mixed(members, weights, mixing.sharpness)
        # The width was fitted among the data, so it leaves the widening alone.
        factor = mixing.width + (1 - mixing.width) * widening / moments.variance
        doubt = novelty.outside * mixing.target_variance

        def finished(part: Moments, mean: Tensor) -> Moments:
            residual = factor * part.residual + doubt * (part.residual / moments.residual)
            return Moments(mean, residual, factor * part.explained, factor * part.noise)

        parts = [finished(part, factor.sqrt() * part.mean) for part in parts]
        return Forecast(finished(moments, moments.mean), widening + doubt, parts)

    def forecast(self, x: Tensor) -> Forecast:
        blocks = [self.block_forecast(block) for block in x.split(self.block_rows())]
        if len(blocks) == 1:
            return blocks[0]
        return Forecast(
            Moments.joined(block.moments for block in blocks),
            torch.cat([block.widening for block in blocks]),
            [Moments.joined(parts) for parts in zip(*(block.parts for block in blocks), strict=True)],
        )

    def _with_parts(self, forecast: Forecast) -> Iterator[tuple[Posterior, Moments]]:
        return zip(self.members.values(), forecast.parts, strict=True)

    def covariance(self, x: Tensor, forecast: Forecast, smooth: bool) -> Tensor:
        """Of f: the members' own, weighted, plus one direction for each member's disagreement."""
        total = x.new_zeros(len(x), len(x))
        for member, part in self._with_parts(forecast):
            total.add_(member.covariance(x, part, smooth)).addr_(part.mean, part.mean)
        return total

    def draws(self, x: Tensor, forecast: Forecast, white: WhiteNoise, smooth: bool) -> Tensor:
        """Of f, (n, draws), at distinct rows."""
        total = forecast.moments.mean[:, None]
        for member, part in self._with_parts(forecast):
            total = total + member.draws(x, part, white, smooth)
            if len(self.members) > 1:
                total = total + part.mean[:, None] * white(1)
        return total

    def without_jumps(self, around: Tensor | None) -> "BlendPosterior":
        return replace(
            self, members={name: member.without_jumps(around) for name, member in self.members.items()}
        )
