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
    """Stores the fitted parameters that belong to a blend (a weighted average of models) as a whole.

    They say how the weights follow the models' precisions, scale the blend's variance, and describe the
    distribution of its errors. Each model's own weight and calibration are in its `Share`.
    """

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
    """A collection of named Gaussian processes (members), each with its weight and variance calibration.

    `members` holds the models by name, and `shares` their weights and calibrations. They have in common the
    `support`, which records where the training inputs lie.
    """

    def __init__(self, support: Support) -> None:
        super().__init__()
        self.members: Any = nn.ModuleDict()
        self.shares: Any = nn.ModuleDict()
        self.support = support

    def add(self, name: str, member: Member, share: Share | None = None) -> None:
        """Add the model `member` under `name`, with the weight and variance calibration in `share`.

        Without a `share`, the model starts uncalibrated and with the weight 1.
        """
        self.members[name] = member
        self.shares[name] = share or Share(self.support.num_gap_columns)

    def weights(self) -> dict[str, float]:
        """Return the weight in the blend of each model, by name, leaving out those whose weight is zero."""
        return {name: float(share.weight) for name, share in self.shares.items() if share.weight > 0}

    def likelihood(self) -> Likelihood | None:
        """Return the likelihood of the blend's model with the most weight, or None for Gaussian noise."""
        if next(iter(self.members.values())).likelihood is None:
            return None
        weights = self.weights()
        return with_fixed_parameters(self.members[max(weights, key=weights.__getitem__)].likelihood)

    def is_finite(self) -> bool:
        """Return whether all parameters and buffers are free of NaN and infinity."""
        sums = [tensor.double().sum() for tensor in (*self.parameters(), *self.buffers())]
        return bool(torch.stack(sums).isfinite().all())

    def admit(self, split: Split) -> None:
        """Let every model that predicts from stored rows also condition on rows that were held out.

        `split` is the last set of rows to include, in the order: training rows, held-out groups, scattered
        held-out rows.
        """
        for member in self.members.values():
            member.admit(split)


class Blend(Members):
    """A weighted average of Gaussian processes (its members) that models one target or principal component.

    `support` records where the training inputs lie, and `mixing` holds the parameters that combine the
    members.
    """

    def __init__(self, support: Support, mixing: Mixing) -> None:
        super().__init__(support)
        self.mixing = mixing

    def posterior(self, members: Mapping[str, Posterior] | None = None) -> "BlendPosterior":
        """Return an object that predicts with this blend, from those of its models that have any weight.

        `members` may give those models' posteriors by name. Otherwise they are computed.
        """
        chosen = {
            name: members[name] if members else self.members[name].posterior() for name in self.weights()
        }
        return BlendPosterior(self, chosen, self.support.sites[: int(self.support.learned_sites)])


@dataclass(frozen=True)
class BlendPosterior:
    """A blend (a weighted average of Gaussian processes) that is ready to predict, with each GP's posterior.

    In the methods, x holds the transformed inputs (n, d), in float64. Results are on the scale on which the
    blend's target or principal component is modelled, and not in the user's units.
    """

    blend: Blend
    members: dict[str, Posterior]
    sites: Tensor  # those of the sites of `Support` that the members have learned

    def block_rows(self, portable: bool = False) -> int:
        """Return how many query points to predict at once, so that the memory used stays small.

        The number holds for the compiled Numba code or, if `portable`, for plain torch.
        """
        return min(member.block_rows(portable) for member in self.members.values())

    def novelty(self, x: Tensor) -> Novelty:
        """Measure how unlike the training rows each of the points x (n, d) is, to widen its error bar."""
        return self.blend.support(x, self.sites)

    def mixture(self, convert: Callable[[Tensor], Any] = lambda value: value) -> Mixture:
        """Collect the fitted parameters that calibrate the blend's models and combine their predictions.

        `convert` is applied to each tensor, for example to make it a float or a NumPy array.
        """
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
        """Return whether each of the points x (n, d) is far from the training data, as a mask (n,).

        A point is far only if all the blend's models that store training rows say so. If there are none, the
        other models decide, with their inducing points standing in for the rows.
        """
        storing = [name for name in self.members if self.blend.members[name].stores(Split.TRAINING)]
        return np.logical_and.reduce([self.members[name].is_far(x) for name in storing or self.members])

    def predict_block(self, x: Tensor) -> BlendPrediction:
        """Return the blend's calibrated prediction at the points x (n, d), all computed at once.

        To keep the memory small, pass at most `block_rows` points.
        """
        return self.mixture().forecast(
            [member.moments(x) for member in self.members.values()], self.novelty(x)
        )

    def forecast(self, x: Tensor) -> BlendPrediction:
        """Return the blend's calibrated prediction at any number of points x (n, d), computed in blocks."""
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
        """Pair the posterior of each model in the blend with its part of the prediction `forecast`."""
        return zip(self.members.values(), forecast.parts, strict=True)

    @cached_property
    def _detail(self) -> Detail | None:
        """The Fourier features that give draws their short-range variation, or None if none was measured."""
        with torch.inference_mode(False):
            return self.blend.mixing.detail.detail(self.blend.support.box.shape[1])

    def _own_loadings(self, x: Tensor, forecast: BlendPrediction, smooth: bool) -> list[Loadings]:
        """Return factors Φ of the covariance Φ Φᵀ that the blend has beyond that of its separate models.

        The first factor is for the disagreement between the models' means at x (n, d), which the prediction
        `forecast` holds. Variation that is too fine for them to resolve, if any was measured, is a second
        factor if `smooth`, and otherwise a variance that is independent from point to point.
        """
        own = [Loadings.dense(torch.stack([part.mean for part in forecast.parts], dim=1))]
        if self._detail is not None and self.blend.mixing.detail.fine_share > 0:
            fine = torch.as_tensor(forecast.fine)
            if smooth:
                own.append(Loadings.dense(self._detail.unresolved.at(x) * (fine + TINY).sqrt()[:, None]))
            else:
                own[0] = own[0]._replace(independent=fine)
        return own

    def loadings(self, x: Tensor, forecast: BlendPrediction, smooth: bool) -> list[Loadings]:
        """Return loadings: matrices Φ such that the noise-free f(x) is its mean plus Σ Φ ε, with ε ~ N(0, I).

        Draws and covariances are computed from them. There is one for each model in the blend, one for the
        models' disagreement, and perhaps one for variation that is too fine for them to resolve. `forecast`
        is the blend's prediction at the points x (n, d). If `smooth`, no variance is independent from point
        to point.
        """
        of_members = [
            member.loadings(x, part, smooth, self._detail) for member, part in self._with_parts(forecast)
        ]
        return of_members + self._own_loadings(x, forecast, smooth)

    def covariance(self, x: Tensor, forecast: BlendPrediction, smooth: bool) -> Tensor:
        """Return the posterior covariance (n, n) of the noise-free function between the points x (n, d).

        It sums the covariances of the blend's models, of their disagreement, and of any variation that is too
        fine for them to resolve. `forecast` is the blend's prediction at x. If `smooth`, no variance is
        independent from point to point.
        """
        total = x.new_zeros(len(x), len(x))
        for member, part in self._with_parts(forecast):
            total += member.covariance(x, part, smooth, self._detail)
        for loadings in self._own_loadings(x, forecast, smooth):
            total += covariance_of([loadings], x)
        return total

    def without_jumps(self, around: Tensor | None) -> "BlendPosterior":
        """Return a version of this posterior whose predictions are continuous in the inputs.

        A product of experts uses only a few of its local GPs at each point, and jumps where that choice
        changes. In the returned posterior, every point uses those that the points `around` (m, d) use, so it
        is accurate near them. If `around` is None, all are used.
        """
        return replace(
            self, members={name: member.without_jumps(around) for name, member in self.members.items()}
        )
