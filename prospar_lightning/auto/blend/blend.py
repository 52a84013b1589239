"""The blend: the model of one target, or of one principal component of many targets.

A blend averages several calibrated Gaussian processes, its members, with weights that depend on x alone.
`outputs.py` has a blend for each component, and `Calibrator` fits each blend's parameters.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from prospar_lightning.auto.blend.mixture import BlendPrediction, Mixture
from prospar_lightning.auto.calibration.fine_detail import Detail, FineDetail
from prospar_lightning.auto.calibration.support import Novelty, Support
from prospar_lightning.auto.calibration.variances import Share
from prospar_lightning.auto.members.member import Member
from prospar_lightning.auto.members.posterior import Posterior
from prospar_lightning.gp.likelihoods import Likelihood
from prospar_lightning.gp.loadings import TINY, Loadings, covariance_of
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Split
from prospar_lightning.gp.outcomes import with_fixed_parameters
from prospar_lightning.gp.predictive import CURVE_KNOTS
from prospar_lightning.gp.scaling import Float64Module


class Mixing(Float64Module):
    """The stored parameters of a blend as a whole. Those of each member are in its `Share`."""

    sharpness: Tensor  # how much a member's weight follows its precision at the row, from 0 to 1
    width: Tensor  # a factor on the blend's variance among the data
    curve: Tensor  # the measured shape of the errors, as in `Predictive`
    target_variance: Tensor  # the variance of the modelled quantity over the training rows

    def __init__(self) -> None:
        super().__init__()
        for name in ("sharpness", "width", "target_variance"):
            self.register_buffer(name, torch.ones((), dtype=torch.float64))
        self.register_buffer("curve", torch.tensor(CURVE_KNOTS, dtype=torch.float64))
        self.detail = FineDetail()


class Members(nn.Module):
    """A collection of named Gaussian processes, each with a `Share` that holds its calibration and weight.

    They have in common the `support`, which records where the training inputs lie.
    """

    def __init__(self, support: Support) -> None:
        super().__init__()
        self.members: Any = nn.ModuleDict()
        self.shares: Any = nn.ModuleDict()
        self.support = support

    def add(self, name: str, member: Member, share: Share | None = None) -> None:
        """Add a member under `name`. Without a `share`, it starts uncalibrated and with the weight 1."""
        self.members[name] = member
        self.shares[name] = share or Share(self.support.num_gap_columns)

    def weights(self) -> dict[str, float]:
        """Return the members' weights by name, leaving out the members whose weight is zero."""
        return {name: float(share.weight) for name, share in self.shares.items() if share.weight > 0}

    def likelihood(self) -> Likelihood | None:
        """Return the likelihood of the member with the most weight, or None if the noise is Gaussian."""
        if next(iter(self.members.values())).likelihood is None:
            return None
        weights = self.weights()
        return with_fixed_parameters(self.members[max(weights, key=weights.__getitem__)].likelihood)

    def is_finite(self) -> bool:
        """Return whether all parameters and buffers are free of NaN and infinity."""
        sums = [tensor.double().sum() for tensor in (*self.parameters(), *self.buffers())]
        return bool(torch.stack(sums).isfinite().all())

    def admit(self, split: Split) -> None:
        """Let every member that stores rows condition on the rows up to and including this `split`."""
        for member in self.members.values():
            member.admit(split)


class Blend(Members):
    """The members that model one target or component, and the parameters with which they are mixed."""

    def __init__(self, support: Support, mixing: Mixing) -> None:
        super().__init__(support)
        self.mixing = mixing

    def posterior(self, members: Mapping[str, Posterior] | None = None) -> "BlendPosterior":
        """Return the posterior of the blend, made of the members that have a positive weight.

        `members` may give those members' posteriors by name. Otherwise they are computed.
        """
        chosen = {
            name: members[name] if members else self.members[name].posterior() for name in self.weights()
        }
        return BlendPosterior(self, chosen, self.support.sites[: int(self.support.learned_sites)])


@dataclass(frozen=True)
class BlendPosterior:
    """A blend that is ready to predict, with the posterior of each of its members.

    In the methods, x holds the features (n, d) that `InputTransform` returns, in float64. Results are on the
    scale on which the blend's target or component is modelled.
    """

    blend: Blend
    members: dict[str, Posterior]
    sites: Tensor  # those of the sites of `Support` that the members have learned

    def block_rows(self, portable: bool = False) -> int:
        """Return how many rows to predict at once, with compiled kernels or, if `portable`, without."""
        return min(member.block_rows(portable) for member in self.members.values())

    def novelty(self, x: Tensor) -> Novelty:
        return self.blend.support(x, self.sites)

    def mixture(self, convert: Callable[[Tensor], Any] = lambda value: value) -> Mixture:
        """Collect the blend's fitted parameters, with `convert` applied to each tensor."""
        shares = [self.blend.shares[name] for name in self.members]
        mixing = self.blend.mixing
        fitted_means = [member.fitted_mean() for member in self.members.values()]
        return Mixture(
            [share.calibration(convert) for share in shares],
            [mean and mean._replace(target_mean=convert(mean.target_mean)) for mean in fitted_means],
            [convert(share.weight) for share in shares],
            convert(mixing.sharpness),
            convert(mixing.width),
            convert(mixing.target_variance),
            mixing.detail.split(convert),
        )

    def is_far(self, x: Tensor) -> np.ndarray:
        """Return whether each point is far from the data, (n,).

        The members that store rows decide, and must all agree. If there are none, the other members decide,
        with their inducing points standing in for the rows.
        """
        storing = [name for name in self.members if self.blend.members[name].stores(Split.TRAINING)]
        return np.logical_and.reduce([self.members[name].is_far(x) for name in storing or self.members])

    def predict_block(self, x: Tensor) -> BlendPrediction:
        """Return the blend's prediction at no more than `block_rows` points."""
        return self.mixture().forecast(
            [member.moments(x) for member in self.members.values()], self.novelty(x)
        )

    def forecast(self, x: Tensor) -> BlendPrediction:
        """Return the blend's prediction at any number of points, computed block by block."""
        blocks = [self.predict_block(block) for block in x.split(self.block_rows())]
        if len(blocks) == 1:
            return blocks[0]
        return BlendPrediction(
            Moments.joined(block.moments for block in blocks),
            torch.cat([block.widening for block in blocks]),
            [Moments.joined(parts) for parts in zip(*(block.parts for block in blocks), strict=True)],
            [torch.cat(weights) for weights in zip(*(block.weights for block in blocks), strict=True)],
            torch.cat([torch.as_tensor(block.fine) for block in blocks]),
        )

    def _with_parts(self, forecast: BlendPrediction) -> Iterator[tuple[Posterior, Moments]]:
        """Pair each member's posterior with its part of the `forecast`."""
        return zip(self.members.values(), forecast.parts, strict=True)

    @cached_property
    def _detail(self) -> Detail | None:
        """The model of the target at short distances, or None if none was measured."""
        with torch.inference_mode(False):
            return self.blend.mixing.detail.detail(self.blend.support.box.shape[1])

    def _own_loadings(self, x: Tensor, forecast: BlendPrediction, smooth: bool) -> list[Loadings]:
        """Return the loadings of what belongs to no member: their disagreement, and any fine detail."""
        own = [Loadings.dense(torch.stack([part.mean for part in forecast.parts], dim=1))]
        if self._detail is not None and self.blend.mixing.detail.fine_share > 0:
            fine = torch.as_tensor(forecast.fine)
            if smooth:
                own.append(Loadings.dense(self._detail.unresolved.at(x) * (fine + TINY).sqrt()[:, None]))
            else:
                own[0] = own[0]._replace(independent=fine)
        return own

    def loadings(self, x: Tensor, forecast: BlendPrediction, smooth: bool) -> list[Loadings]:
        """Return the loadings of the error of f at a block of points, as a list of independent parts.

        There is a part for each member, one for their disagreement, and perhaps one for the fine detail.
        `forecast` is the blend's prediction at x. If `smooth`, no variance is independent from point to
        point.
        """
        of_members = [
            member.loadings(x, part, smooth, self._detail) for member, part in self._with_parts(forecast)
        ]
        return of_members + self._own_loadings(x, forecast, smooth)

    def covariance(self, x: Tensor, forecast: BlendPrediction, smooth: bool) -> Tensor:
        """Return the covariance (n, n) of f, which is the sum over the parts that `loadings` describes."""
        total = x.new_zeros(len(x), len(x))
        for member, part in self._with_parts(forecast):
            total += member.covariance(x, part, smooth, self._detail)
        for loadings in self._own_loadings(x, forecast, smooth):
            total += covariance_of([loadings], x)
        return total

    def without_jumps(self, around: Tensor | None) -> "BlendPosterior":
        """Return a posterior that is continuous everywhere, and accurate near the points `around` (m, d)."""
        return replace(
            self, members={name: member.without_jumps(around) for name, member in self.members.items()}
        )
