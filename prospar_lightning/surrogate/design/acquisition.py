"""The acquisition functions, which say what a simulator run is worth, and the greedy choice of a batch.

`search.py` builds an `Acquisition` and hands it a pool of possible runs. For the goal "accuracy", a run is
worth the variance that it removes from the whole pool. For an optimum, it is worth its expected hypervolume
improvement. Both are multiplied by the probability of meeting the *limits*, which are the constraints that
involve targets. Each run of a batch is chosen as if those before it had been made.
"""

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
from prospar_lightning.surrogate.design.improvement import (
    log_volume_improvement,
    non_dominated_boxes,
    pareto_front,
)
from prospar_lightning.surrogate.design.request import Request

# Of the principal components of many targets, only this many leading ones steer the choice.
STEERING_COMPONENTS = 6
# Where there is room, the runs of one batch are at least this share of the range apart.
APART = 0.02
# The factors on the model's standard deviation for successive runs of a batch. A larger one explores more.
BOLDNESS = (1.0, 2.0, 4.0)
# The least `safety_margin` from failed runs, for successive runs of a batch. A small margin narrows the gap
# between failures and successes. A large one gives a result even if the boundary lies elsewhere than it
# seems.
MARGINS = (0.6, 2.0, 1.2, 4.0)
# A run should meet the limits with at least this probability. Otherwise, where nothing is left to gain, a run
# that breaks a limit could score best.
LEAST_CHANCE = 0.1
# Unless a limit sets it, the reference point of the hypervolume lies beyond the front's worst value of an
# objective by this share of the front's extent.
BEYOND_NADIR = 0.1
# A limit is out of reach if every possible run misses it by over this many standard deviations.
OUT_OF_REACH = 12.0


class Acquisition:
    """The acquisition function that scores possible simulator runs for a `Request`, and chooses a batch.

    Methods take runs as x (n, d), which holds numbers as the model takes them, or as their `features`, which
    are x after the model's input transforms. `mean` and `std` are (n, t), and describe the noise-free targets
    on their warped scales. An *objective* is a target that has a goal, times the sign that makes lower
    better. A *limit* is a constraint that involves a target.

    Args:
        posterior: The trained model.
        request: What the user asks for.
        spread: Runs (n, d) that cover the whole region. They show its extent, and the targets' range in it.
    """

    def __init__(self, posterior: ModelPosterior, request: Request, spread: np.ndarray) -> None:
        self.request = request
        self.input_transform = posterior.transforms.inputs
        self.posterior = posterior.of_features()
        self.spread = spread
        self.objectives = list(request.signs)
        self.signs = torch.tensor(list(request.signs.values()), dtype=torch.float64)
        # `choose` updates the variance of the optimised and the limited targets after each run of a batch.
        optimised = [] if request.for_accuracy else self.objectives
        limited = [i for each in request.limits for i in np.flatnonzero(each.targets).tolist()]
        self.tracked_targets = list(dict.fromkeys([*optimised, *limited]))
        # The features of the training rows come from the member of the blend that stores the most, if any
        # does.
        stored = (member.training_inputs() for blend in posterior.blends for member in blend.members.values())
        self.stored = max((x for x in stored if x is not None), key=len, default=None)
        self.margin = None
        if len(request.failed):
            failed = self._features(request.failed)
            succeeded = self._presumed_successes(failed) if self.stored is None else self.stored
            self.margin = safety_margin(succeeded, failed)

    def _features(self, x: np.ndarray) -> Tensor:
        return self.input_transform(torch.from_numpy(x))

    def _presumed_successes(self, failed: Tensor) -> Tensor:
        """Return points that stand in for the successful simulator runs, if the model stores no rows.

        The classifier of failures needs examples of both outcomes. Of the points that cover the search region
        (`spread`), this takes the 70% that lie farthest from the `failed` runs. Both `failed` and the result
        are inputs after the model's transforms, (runs, d).
        """
        places = self._features(self.spread)
        width = (places.amax(0) - places.amin(0)).clamp(min=1e-300)
        distance = torch.cdist(places / width, failed / width).amin(1)
        return places[distance >= distance.quantile(0.3)]

    def _moments(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Return the predicted mean and standard deviation (n, t) of the noise-free targets.

        `features` (n, d) are inputs after the model's transforms. The results are on the scale on which the
        model fits each target, such as its logarithm.
        """
        found = self.posterior.predict(features, latent=True)
        mean = found.location.reshape(len(features), -1)
        std = found.scale.reshape(len(features), -1).clamp(min=1e-150)
        return mean, std

    @cached_property
    def _spread_moments(self) -> tuple[Tensor, Tensor]:
        """The predicted mean and standard deviation (n, t) at the points that cover the search region."""
        return self._moments(self._features(self.spread))

    def _slacks(self, x: np.ndarray, mean: Tensor, std: Tensor) -> Tensor:
        """Return by how many standard deviations each possible run meets each constraint on the targets.

        The result is (n, constraints), and a negative value predicts that the run breaks the constraint.
        `mean` and `std` (n, t) are the predictions at the runs' inputs x (n, d), on the scale on which the
        model fits each target, such as its logarithm. Constraints are in the user's units, so that transform
        is linearised at the prediction. The targets count as independent.
        """
        warps = self.posterior.transforms.warps
        median = by_target(warps, Warp.inverse, mean)
        unwarped_std = std / by_target(warps, Warp.slope, median)
        slacks = [mean[:, :0]]  # The empty first entry gives the shape (n, 0) if there are no limits.
        for each in self.request.limits:
            used = each.targets != 0
            weights = torch.from_numpy(each.targets[used])
            slack = torch.from_numpy(each.total - np.nan_to_num(x) @ each.inputs) - median[:, used] @ weights
            slacks.append((slack / (unwarped_std[:, used] * weights).norm(dim=1))[:, None])
        return torch.cat(slacks, dim=1)

    def _other_slacks(self, x: np.ndarray, mean: Tensor, std: Tensor) -> Tensor:
        """Return by how many standard deviations each run meets the target constraints that are not caps.

        A cap bounds an optimised target on its bad side, such as "mass <= 3" when mass is minimised, and sets
        the hypervolume's reference point instead. `mean` and `std` (n, t) are the predictions at the runs'
        inputs x (n, d). The result is (n, constraints), and is negative where one is broken.
        """
        slacks = self._slacks(x, mean, std)
        _, is_cap = self._objective_caps
        return slacks[:, ~is_cap]

    def _log_chance(self, x: np.ndarray, mean: Tensor, std: Tensor) -> Tensor:
        """Return the log probability (n,) that each possible run meets the constraints on the targets.

        It weights the acquisition function (Gardner et al. 2014). `mean` and `std` (n, t) are the predictions
        at the runs' inputs x (n, d). A constraint that only bounds an optimised target on its bad side is
        left out, because it sets the hypervolume's reference point instead.
        """
        return log_ndtr(self._other_slacks(x, mean, std)).sum(1)

    def _margins(self, features: Tensor) -> Tensor:
        """Return how safely each possible run lies from the region where the simulator has failed, (n,).

        This is the margin of a support vector machine at the transformed inputs `features` (n, d). It is
        negative on the side of the failures, and infinite if no run has failed.
        """
        return self.margin(features) if self.margin else torch.full_like(features[:, 0], torch.inf)

    @cached_property
    def _objective_caps(self) -> tuple[Tensor, Tensor]:
        """The worst value (m,) that the constraints allow each of the m optimised targets, and a mask.

        The mask says which of the constraints on targets are *caps*. A cap bounds one optimised target alone,
        on its bad side, such as "mass <= 3" when mass is minimised. The values are on the scale on which the
        model fits the target, with the sign that makes lower better. They are infinite for a target that has
        no cap.
        """
        warps = self.posterior.transforms.warps
        worst = torch.full_like(self.signs, torch.inf)
        is_cap = []
        for each in self.request.limits:
            target, *others = np.flatnonzero(each.targets).tolist()
            sign = self.request.signs.get(target, 0)
            warp = warps[target % len(warps)]
            value = sign * warp(self.signs.new_tensor(each.total / each.targets[target]))
            on_bad_side = sign * each.targets[target] > 0
            stands_alone = not (others or each.inputs.any())
            is_cap.append(bool(on_bad_side and stands_alone and value.isfinite()))
            if is_cap[-1]:
                position = self.objectives.index(target)
                worst[position] = torch.minimum(worst[position], value)
        return worst, torch.tensor(is_cap, dtype=torch.bool)

    def _feasible_values(self, x: np.ndarray, mean: Tensor, std: Tensor) -> Tensor:
        """Return the predicted objectives (k, m) of the runs that are predicted to meet the constraints.

        An objective is an optimised target, with the sign that makes lower better. `mean` and `std` (n, t)
        are the predictions at the runs' inputs x (n, d). Only constraints on targets are applied, and not
        those that merely bound one objective from above.
        """
        feasible = (self._other_slacks(x, mean, std) >= 0).all(1)
        return (mean[:, self.objectives] * self.signs)[feasible]

    @cached_property
    def _front(self) -> tuple[Tensor, Tensor]:
        """The results so far (k, m) on which a new run must improve, and the hypervolume's reference point.

        Both are values of the m optimised targets, with the signs that make lower better. The results are
        those predicted at the training rows that lie in the search region and meet the constraints. If the
        model stores no rows there, its predictions at points that cover the region (`spread`) stand in.
        """
        x = self.spread
        places = self._features(x)
        mean, std = self._spread_moments
        anywhere = mean[:, self.objectives] * self.signs
        feasible = self._feasible_values(x, mean, std)
        values = feasible
        if self.stored is not None:
            runs = self._runs_in_region(self.stored, places)
            if len(runs):
                inputs = self.input_transform.own_inputs(runs).numpy()
                values = self._feasible_values(inputs, *self._moments(runs))
        both = torch.cat([values, feasible])
        # The nadir holds the worst value of each objective on the Pareto front.
        nadir = (both[pareto_front(both)] if len(both) else anywhere).amax(0)
        extent = nadir - (both if len(both) else anywhere).amin(0)
        if len(self.signs) == 1 or not (extent > 0).all():
            # The front has no extent, so that of the predictions over the whole region is used.
            nadir = anywhere.amax(0)
            extent = std[:, self.objectives].amax(0) + anywhere.amax(0) - anywhere.amin(0)
        caps, _ = self._objective_caps
        return values, torch.where(caps.isfinite(), caps, nadir + BEYOND_NADIR * extent)

    @cached_property
    def _extent(self) -> Tensor:
        """Each optimised target's scale (m,) over the search region.

        It is the standard deviation of the predicted mean across the region, plus the average predicted
        standard deviation.
        """
        mean, std = self._spread_moments
        return (mean.std(0, correction=0) + std.mean(0))[self.objectives]

    def _runs_in_region(self, runs: Tensor, places: Tensor) -> Tensor:
        """Return those training rows `runs` that lie in the region which is searched for new runs.

        A row counts if it lies about within the bounding box of the points `places`, and meets the
        constraints on inputs. Both arguments are inputs after the model's transforms, (rows, d). The best run
        so far may lie outside the region. There is then still a best place within it, which that run must not
        hide.
        """
        margin = 0.05 * places.std(0, correction=0) + 1e-9 * places.abs().amax(0)
        x = self.input_transform.own_inputs(runs).numpy()
        allowed = ((runs >= places.amin(0) - margin) & (runs <= places.amax(0) + margin)).all(1).numpy()
        for each in self.request.constraints:
            if each.targets.any():
                continue
            excess = x @ each.inputs - each.total
            tolerance = 1e-3 * np.abs(each.inputs) @ x.std(axis=0)
            allowed &= (abs(excess) if each.equality else excess) <= tolerance
        return runs[allowed]

    def screening_scores(self, x: np.ndarray) -> np.ndarray:
        """Score each possible run of x (n, d) on its own, so that a large pool can be narrowed cheaply.

        Returns (n, ways), with a column for each way of judging a run. Higher is better. If the goal is
        accuracy, there is a column for each leading target's log standard deviation. For an optimum, the
        columns hold the log expected improvement: one for each factor on the standard deviation in
        `BOLDNESS`, and one that trusts the mean. If runs have failed, all columns are repeated for each of
        the `MARGINS`, with −∞ for a run that keeps less than that margin from the failures.
        """
        features = self._features(x)
        mean, std = self._moments(features)
        if self.request.for_accuracy:
            log_std = std[:, self.objectives[:STEERING_COMPONENTS]].log()
            columns = [log_std + self._log_chance(x, mean, std)[:, None]]
        else:
            values = mean[:, self.objectives] * self.signs
            boxes = non_dominated_boxes(*self._front)
            columns = []
            for bold in BOLDNESS:
                gain = log_volume_improvement(values, bold * std[:, self.objectives], boxes)
                columns.append((gain + self._log_chance(x, mean, bold * std))[:, None])
            # What is left to gain may lie in a tiny region, which only the mean leads to. So the last column
            # has the same small standard deviation everywhere.
            blur = (self._extent * APART).expand_as(values)
            likely = self._log_chance(x, mean, std) > math.log(0.5)
            columns.append(log_volume_improvement(values, blur, boxes).where(likely, -torch.inf)[:, None])
        scores = torch.cat(columns, dim=1)
        margins = self._margins(features)[:, None]
        least_margins = MARGINS if self.margin else [0]
        return torch.cat(
            [scores.where(margins > least, -torch.inf) for least in least_margins], dim=1
        ).numpy()

    def choose(self, pool: np.ndarray) -> list[int]:
        """Choose `request.count` runs from the `pool` (n, d), and return their positions, best first.

        The runs are chosen one at a time. The covariance over the pool is conditioned on the pending runs and
        on each chosen one, so the batch spreads out.
        """
        request = self.request
        pending = len(request.pending)
        x = np.vstack([request.pending, pool])
        features = self._features(x)
        mean, std = self._moments(features)
        margins = self._margins(features)
        self._require_in_reach(self._slacks(x, mean, std))
        of_targets = {
            i: _PoolCovariance.of_target(self.posterior.only(i), features) for i in self.tracked_targets
        }
        of_components = self._component_covariances(features) if request.for_accuracy else []
        chosen: list[int] = []
        # The pending runs are the first rows of x, and take the negative turns.
        for turn in range(-pending, request.count):
            for i, covariance in of_targets.items():
                std[:, i] = covariance.variance.sqrt()
            if turn < 0:
                chosen.append(len(chosen))
            else:
                if of_components:
                    scores = _log_variance_reduction(of_components) + self._log_chance(x, mean, std)
                else:
                    scores = self._log_gain(x, mean, std, chosen, turn)
                likely = self._log_chance(x, mean, std) > math.log(LEAST_CHANCE)
                preferences = [
                    margins > 0,
                    _apart(features, chosen),
                    margins > MARGINS[turn % len(MARGINS)],
                    likely,
                ]
                chosen.append(_best(scores, preferences, chosen))
            for covariance in (*of_targets.values(), *of_components):
                covariance.condition_on(chosen[-1])
        return [position - pending for position in chosen[pending:]]

    def _log_gain(self, x: np.ndarray, mean: Tensor, std: Tensor, chosen: list[int], turn: int) -> Tensor:
        """Return the score (n,) by which the next run of a batch is chosen, when the goal is an optimum.

        It is the logarithm of each run's expected improvement times its probability of meeting the
        constraints on the targets. `mean` and `std` (n, t) are the predictions at the runs' inputs x (n, d).
        The runs at the positions `chosen` are taken to have given their predicted mean, which is the kriging
        believer of Ginsbourger et al. (2010). `turn` counts the runs of this batch so far.
        """
        values, reference = self._front
        # With several objectives, the gaps in the front spread a batch out, so the boldness need not vary.
        bold = BOLDNESS[turn % len(BOLDNESS)] if len(self.signs) == 1 else BOLDNESS[0]
        believed = self._feasible_values(x[chosen], mean[chosen], std[chosen])
        boxes = non_dominated_boxes(torch.cat([values, believed]), reference)
        gain = log_volume_improvement(
            mean[:, self.objectives] * self.signs, bold * std[:, self.objectives], boxes
        )
        return gain + self._log_chance(x, mean, bold * std)

    def _component_covariances(self, features: Tensor) -> list["_PoolCovariance"]:
        """Return the posterior covariances from which to choose the runs that most reduce the model's error.

        There is one for each component that the model fits, which is a target or a principal component of
        many targets. It covers the possible runs, whose transformed inputs are `features` (n, d), and is
        weighted by the component's share in the targets that the user wants to learn.
        """
        posterior = self.posterior
        squares = posterior.for_targets(posterior.squares)[:, self.objectives]
        importance = (squares / squares.sum(0)).sum(1)
        if posterior.model.basis.compressed:
            importance = importance[:STEERING_COMPONENTS]
        return [
            _PoolCovariance.of_component(blend, features, weight)
            for blend, weight in zip(posterior.blends, importance, strict=False)
            if weight
        ]

    def _require_in_reach(self, slacks: Tensor) -> None:
        """Raise an error if the model is sure that every possible run breaks some constraint on the targets.

        `slacks` (n, constraints) says by how many standard deviations each run meets each constraint. The
        error names the constraints that are out of reach on their own or, if none is, all of them.
        """
        if slacks.shape[1] and slacks.amin(1).max() < -OUT_OF_REACH:
            alone = slacks.amax(0) < -OUT_OF_REACH
            named = (
                repr(each.text)
                for each, own in zip(self.request.limits, alone, strict=True)
                if own or not alone.any()
            )
            raise ProSparError(
                f"The model is sure that no run within the bounds meets "
                f"{' and '.join(dict.fromkeys(named))}. Loosen the constraints, or widen the bounds."
            )


class _PoolCovariance:
    """The posterior covariance (n, n) of f over a pool of runs, updated as runs are chosen from the pool.

    `noise` (n,) is the noise variance of each run.
    """

    def __init__(self, covariance: Tensor, noise: Tensor) -> None:
        self.covariance = covariance
        self.noise = noise

    @classmethod
    def of_target(cls, posterior: ModelPosterior, x: Tensor) -> "_PoolCovariance":
        """Return the posterior covariance of one noise-free target over n possible runs, with their noise.

        `posterior` predicts only that target, and x (n, d) holds the runs' inputs after the model's
        transforms.
        """
        covariance = posterior.covariance(x, True, True)[:, :, 0]
        noise = posterior.noise(posterior.forecasts(x))[:, 0]
        return cls(covariance, noise)

    @classmethod
    def of_component(cls, blend: BlendPosterior, x: Tensor, weight: Tensor) -> "_PoolCovariance":
        """Return a weighted posterior covariance over n possible runs, for choosing the most informative.

        `blend` is the model of one target, or of one principal component of many, and x (n, d) holds the
        runs' transformed inputs. The covariance is multiplied by `weight`, and divided by that target's or
        component's variance. It is also enlarged where the leave-one-out errors were large, if a GP in the
        blend knows them. A stationary kernel alone would only fill the space evenly.
        """
        ratios = (member.error_ratio(x) for member in blend.members.values())
        ratio = next((each + 0.02 for each in ratios if each is not None), torch.ones_like(x[:, 0]))
        forecast = blend.forecast(x)
        stretch = (weight / blend.blend.mixing.target_variance * ratio).sqrt()
        return cls(
            blend.covariance(x, forecast, smooth=True) * stretch[:, None] * stretch,
            forecast.moments.noise * stretch.square(),
        )

    @property
    def variance(self) -> Tensor:
        return self.covariance.diagonal().clamp(min=1e-300)

    def condition_on(self, position: int) -> None:
        """Update the covariance in place, as if the run at this `position` had been made.

        With k the run's column and v its variance, this subtracts k kᵀ / (v + min(noise, v)). The noise is
        capped so that a run at least halves its own variance, which makes the runs of a batch spread out.
        """
        column = self.covariance[:, position].clone()
        variance = self.variance[position]
        self.covariance.addr_(column, column / -(variance + torch.minimum(self.noise[position], variance)))


def _log_variance_reduction(components: list[_PoolCovariance]) -> Tensor:
    """Return the logarithm (n,) of the variance that each possible run would remove from all n of them.

    `components` holds the runs' posterior covariance K for each target, or for each principal component of
    many. For run j the reduction is Σᵢ Kᵢⱼ² / (Kⱼⱼ + noiseⱼ), summed over those (Cohn 1996).
    """
    reductions = [each.covariance.square().sum(0) / (each.variance + each.noise) for each in components]
    return torch.stack(reductions).sum(0).log()


def _apart(x: Tensor, chosen: list[int]) -> Tensor:
    """Return a mask (n,) of the possible runs x (n, d) that are not too close to one already chosen.

    `chosen` holds positions in x, and a row must lie over `APART` from all of those. Distances are in shares
    of each column's range. If no row lies that far, the mask holds the farthest.
    """
    if not chosen:
        return torch.ones_like(x[:, 0], dtype=torch.bool)
    span = (x.amax(0) - x.amin(0)).clamp(min=1e-300)
    distance = torch.cdist((x - x[0]) / span, (x[chosen] - x[0]) / span).amin(1)
    return (distance > APART) | (distance == distance.max())


def _best(scores: Tensor, preferences: list[Tensor], chosen: list[int]) -> int:
    """Return the position of the highest of the `scores` (n,), among those that are not yet `chosen`.

    Each mask (n,) in `preferences` narrows the choice in turn, unless it would leave nothing.
    """
    left = torch.ones_like(scores, dtype=torch.bool)
    left[chosen] = False
    for preferred in preferences:
        if (left & preferred).any():
            left = left & preferred
    return int(torch.where(left, scores.nan_to_num(-1e299, neginf=-1e299), -torch.inf).argmax())
