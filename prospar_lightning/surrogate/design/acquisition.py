"""What a run is worth, and choosing a batch. Each run is chosen as if those before it had been made."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr

from prospar_lightning.auto.blend.blend import BlendPosterior
from prospar_lightning.auto.blend.outputs import ModelPosterior
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.warps import Warp, by_target
from prospar_lightning.surrogate.design.failures import safety_margin
from prospar_lightning.surrogate.design.improvement import log_volume_improvement, open_boxes, pareto_front
from prospar_lightning.surrogate.design.request import Request

# Only the leading components of a curve steer the choice.
STEERING_COMPONENTS = 6
# Where there is room, runs of one batch are at least this share of the range apart.
APART = 0.02
# How many times its error bar the surface may lie from the mean, for the runs of a batch in turn.
BOLDNESS = (1.0, 2.0, 4.0)
# How far to the safe side of failures the runs of a batch keep in turn. Bold ones narrow the gap between
# failures and successes, and cautious ones give a result even if it lies elsewhere than it seems.
MARGINS = (0.6, 2.0, 1.2, 4.0)
# Where nothing is left to gain, a run that breaks a limit may seem the least hopeless. It needs this chance.
LEAST_CHANCE = 0.1
# Without a limit, an objective counts up to this share of the front's extent beyond its worst value there.
BEYOND_NADIR = 0.1
# A limit that lies so many standard deviations from every place is out of reach.
OUT_OF_REACH = 12.0


class Acquisition:
    """x is numbers, as the model takes them. `spread` are such rows, all over the region."""

    def __init__(self, posterior: ModelPosterior, request: Request, spread: np.ndarray) -> None:
        self.request, self.features, self.posterior = (
            request,
            posterior.transforms.inputs,
            posterior.of_features(),
        )
        self.spread, self.objectives = spread, list(request.signs)
        self.signs = torch.tensor(list(request.signs.values()), dtype=torch.float64)
        limited = [i for each in request.limits for i in np.flatnonzero(each.targets).tolist()]
        self.used = list(dict.fromkeys([*([] if request.for_accuracy else self.objectives), *limited]))
        stored = (member.training_inputs() for blend in posterior.blends for member in blend.members.values())
        self.stored = max((x for x in stored if x is not None), key=len, default=None)
        self.margin = None
        if len(request.failed):
            failed = self._features(request.failed)
            self.margin = safety_margin(
                self._presumed_successes(failed) if self.stored is None else self.stored, failed
            )

    def _features(self, x: np.ndarray) -> Tensor:
        return self.features(torch.from_numpy(x))

    def _presumed_successes(self, failed: Tensor) -> Tensor:
        """A model that holds no rows has learned from the places that are not next to a failure."""
        places = self._features(self.spread)
        width = (places.amax(0) - places.amin(0)).clamp(min=1e-300)
        distance = torch.cdist(places / width, failed / width).amin(1)
        return places[distance >= distance.quantile(0.3)]

    def _moments(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Of f on the warped scale, (n, targets)."""
        found = self.posterior.predict(features, latent=True)
        return found.location.reshape(len(features), -1), found.scale.reshape(len(features), -1).clamp(
            min=1e-150
        )

    @cached_property
    def _spread_moments(self) -> tuple[Tensor, Tensor]:
        return self._moments(self._features(self.spread))

    def _slacks(self, x: np.ndarray, mean: Tensor, std: Tensor) -> Tensor:
        """By how many standard deviations each limit is met, (n, limits). Warps are taken as straight."""
        warps, found = self.posterior.transforms.warps, [mean[:, :0]]
        median = by_target(warps, Warp.inverse, mean)
        spread = std / by_target(warps, Warp.slope, median)
        for each in self.request.limits:
            used, weights = each.targets != 0, torch.from_numpy(each.targets[each.targets != 0])
            slack = torch.from_numpy(each.total - np.nan_to_num(x) @ each.inputs) - median[:, used] @ weights
            found.append((slack / (spread[:, used] * weights).norm(dim=1))[:, None])
        return torch.cat(found, dim=1)

    def _log_chance(self, x: np.ndarray, mean: Tensor, std: Tensor) -> Tensor:
        """That a run meets the limits (Gardner et al. 2014). Those that bound the front count there."""
        return log_ndtr(self._slacks(x, mean, std)[:, ~self._bounds[1]]).sum(1)

    def _margins(self, features: Tensor) -> Tensor:
        return self.margin(features) if self.margin else torch.full_like(features[:, 0], torch.inf)

    @cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        """The worst value of each signed objective that a limit allows; and which limits those are."""
        worst, taken = torch.full_like(self.signs, torch.inf), []
        for each in self.request.limits:
            (target, *others), warps = np.flatnonzero(each.targets).tolist(), self.posterior.transforms.warps
            sign = self.request.signs.get(target, 0)
            value = sign * warps[target % len(warps)](
                self.signs.new_tensor(each.total / each.targets[target])
            )
            taken.append(
                bool(
                    sign * each.targets[target] > 0 and not (others or each.inputs.any()) and value.isfinite()
                )
            )
            if taken[-1]:
                place = self.objectives.index(target)
                worst[place] = torch.minimum(worst[place], value)
        return worst, torch.tensor(taken, dtype=torch.bool)

    def _feasible_values(self, x: np.ndarray, mean: Tensor, std: Tensor) -> Tensor:
        return (mean[:, self.objectives] * self.signs)[
            (self._slacks(x, mean, std)[:, ~self._bounds[1]] >= 0).all(1)
        ]

    @cached_property
    def _front(self) -> tuple[Tensor, Tensor]:
        """The objectives at the runs so far that meet the limits, and the worst values that still count.

        A model that holds no rows gives its predictions anywhere in the region.
        """
        x, places = self.spread, self._features(self.spread)
        mean, std = self._spread_moments
        anywhere, values = mean[:, self.objectives] * self.signs, self._feasible_values(x, mean, std)
        if self.stored is not None and len(runs := self._allowed_runs(self.stored, places)):
            values = self._feasible_values(self.features.own_inputs(runs).numpy(), *self._moments(runs))
        both = torch.cat([values, self._feasible_values(x, mean, std)])
        nadir = (both[pareto_front(both)] if len(both) else anywhere).amax(0)
        extent = nadir - (both if len(both) else anywhere).amin(0)
        if len(self.signs) == 1 or not (extent > 0).all():
            nadir, extent = (
                anywhere.amax(0),
                std[:, self.objectives].amax(0) + anywhere.amax(0) - anywhere.amin(0),
            )
        return values, torch.where(self._bounds[0].isfinite(), self._bounds[0], nadir + BEYOND_NADIR * extent)

    @cached_property
    def _extent(self) -> Tensor:
        mean, std = self._spread_moments
        return (mean.std(0, correction=0) + std.mean(0))[self.objectives]

    def _allowed_runs(self, runs: Tensor, places: Tensor) -> Tensor:
        """The best run may lie outside the region. Then there is still a best place within it."""
        margin, x = (
            0.05 * places.std(0, correction=0) + 1e-9 * places.abs().amax(0),
            self.features.own_inputs(runs).numpy(),
        )
        allowed = ((runs >= places.amin(0) - margin) & (runs <= places.amax(0) + margin)).all(1).numpy()
        for each in (each for each in self.request.constraints if not each.targets.any()):
            excess = x @ each.inputs - each.total
            allowed &= (abs(excess) if each.equality else excess) <= 1e-3 * np.abs(each.inputs) @ x.std(
                axis=0
            )
        return runs[allowed]

    def appeal(self, x: np.ndarray) -> np.ndarray:
        """Scores rows one by one, in a column for each way of judging them."""
        features = self._features(x)
        mean, std = self._moments(features)
        if self.request.for_accuracy:
            each = [
                std[:, self.objectives[:STEERING_COMPONENTS]].log() + self._log_chance(x, mean, std)[:, None]
            ]
        else:
            values, boxes = mean[:, self.objectives] * self.signs, open_boxes(*self._front)
            each = [
                (
                    log_volume_improvement(values, bold * std[:, self.objectives], boxes)
                    + self._log_chance(x, mean, bold * std)
                )[:, None]
                for bold in BOLDNESS
            ]
            # What is left to gain may lie in a tiny region, which only the mean leads to.
            blur = (self._extent * APART).expand_as(values)
            likely = self._log_chance(x, mean, std) > math.log(0.5)
            each.append(log_volume_improvement(values, blur, boxes).where(likely, -torch.inf)[:, None])
        scores, safe = torch.cat(each, dim=1), self._margins(features)[:, None]
        return torch.cat(
            [scores.where(safe > least, -torch.inf) for least in (MARGINS if self.margin else [0])], dim=1
        ).numpy()

    def choose(self, pool: np.ndarray) -> list[int]:
        """The positions of the chosen rows of the pool, best first."""
        request, pending = self.request, len(self.request.pending)
        x = np.vstack([request.pending, pool])
        features = self._features(x)
        (mean, std), margins = self._moments(features), self._margins(features)
        self._require_in_reach(self._slacks(x, mean, std))
        beliefs = {i: _Belief.of_target(self.posterior.only(i), features) for i in self.used}
        parts = self._parts(features) if request.for_accuracy else []
        chosen: list[int] = []
        for turn in range(-pending, request.count):
            for i, belief in beliefs.items():
                std[:, i] = belief.variance.sqrt()
            if turn < 0:
                chosen.append(len(chosen))
            else:
                scores = (
                    _log_variance_taken(parts) + self._log_chance(x, mean, std)
                    if parts
                    else self._log_gain(x, mean, std, chosen, turn)
                )
                likely = self._log_chance(x, mean, std) > math.log(LEAST_CHANCE)
                wishes = [
                    margins > 0,
                    _apart(features, chosen),
                    margins > MARGINS[turn % len(MARGINS)],
                    likely,
                ]
                chosen.append(_best(scores, wishes, chosen))
            for belief in (*beliefs.values(), *parts):
                belief.learn(chosen[-1])
        return [position - pending for position in chosen[pending:]]

    def _log_gain(self, x: np.ndarray, mean: Tensor, std: Tensor, chosen: list[int], turn: int) -> Tensor:
        """Chosen runs are believed to give their mean (Ginsbourger et al. 2010)."""
        # The gaps in a front spread a batch out by themselves.
        (values, reference), bold = self._front, BOLDNESS[turn % len(BOLDNESS) if len(self.signs) == 1 else 0]
        boxes = open_boxes(
            torch.cat([values, self._feasible_values(x[chosen], mean[chosen], std[chosen])]), reference
        )
        gain = log_volume_improvement(
            mean[:, self.objectives] * self.signs, bold * std[:, self.objectives], boxes
        )
        return gain + self._log_chance(x, mean, bold * std)

    def _parts(self, features: Tensor) -> list["_Belief"]:
        """For the components of the targets to learn, each counted by its spread."""
        posterior = self.posterior
        squares = posterior.for_targets(posterior.squares)[:, self.objectives]
        importance = (squares / squares.sum(0)).sum(1)[
            : STEERING_COMPONENTS if posterior.model.basis.compressed else None
        ]
        return [
            _Belief.of_component(blend, features, weight)
            for blend, weight in zip(posterior.blends, importance, strict=False)
            if weight
        ]

    def _require_in_reach(self, slacks: Tensor) -> None:
        if slacks.shape[1] and slacks.amin(1).max() < -OUT_OF_REACH:
            alone = slacks.amax(0) < -OUT_OF_REACH
            named = (
                repr(each.text)
                for each, own in zip(self.request.limits, alone, strict=True)
                if own or not alone.any()
            )
            raise ProSparError(
                f"The model is sure that no run within the bounds meets "
                f"{' and '.join(dict.fromkeys(named))}. Loosen that, or widen the bounds."
            )


class _Belief:
    """The covariance of f over a pool, as runs are made there."""

    def __init__(self, covariance: Tensor, noise: Tensor) -> None:
        self.covariance, self.noise = covariance, noise

    @classmethod
    def of_target(cls, posterior: ModelPosterior, x: Tensor) -> "_Belief":
        return cls(
            posterior.covariance(x, True, True)[:, :, 0], posterior.noise(posterior.forecasts(x))[:, 0]
        )

    @classmethod
    def of_component(cls, blend: BlendPosterior, x: Tensor, weight: Tensor) -> "_Belief":
        """Enlarged where left-out errors were large. A stationary kernel would only fill the space."""
        ratios = (member.error_ratio(x) for member in blend.members.values())
        ratio, forecast = (
            next((each + 0.02 for each in ratios if each is not None), torch.ones_like(x[:, 0])),
            blend.forecast(x),
        )
        stretch = (weight / blend.blend.mixing.target_variance * ratio).sqrt()
        return cls(
            blend.covariance(x, forecast, smooth=True) * stretch[:, None] * stretch,
            forecast.moments.noise * stretch.square(),
        )

    @property
    def variance(self) -> Tensor:
        return self.covariance.diagonal().clamp(min=1e-300)

    def learn(self, place: int) -> None:
        """Noise counts at most as f's variance does, so runs spread out."""
        column, own = self.covariance[:, place].clone(), self.variance[place]
        self.covariance.addr_(column, column / -(own + torch.minimum(self.noise[place], own)))


def _log_variance_taken(parts: list[_Belief]) -> Tensor:
    """Out of the whole pool, by a run at each place (Cohn 1996)."""
    return (
        torch.stack([part.covariance.square().sum(0) / (part.variance + part.noise) for part in parts])
        .sum(0)
        .log()
    )


def _apart(x: Tensor, chosen: list[int]) -> Tensor:
    """Which places are not next to a chosen one or, if there are none, the farthest from them."""
    if not chosen:
        return torch.ones_like(x[:, 0], dtype=torch.bool)
    span = (x.amax(0) - x.amin(0)).clamp(min=1e-300)
    distance = torch.cdist((x - x[0]) / span, (x[chosen] - x[0]) / span).amin(1)
    return (distance > APART) | (distance == distance.max())


def _best(scores: Tensor, wishes: list[Tensor], chosen: list[int]) -> int:
    """The best further place. Each wish in turn narrows them down, unless it would leave none."""
    left = torch.ones_like(scores, dtype=torch.bool)
    left[chosen] = False
    for wish in wishes:
        left = left & wish if (left & wish).any() else left
    return int(torch.where(left, scores.nan_to_num(-1e299, neginf=-1e299), -torch.inf).argmax())
