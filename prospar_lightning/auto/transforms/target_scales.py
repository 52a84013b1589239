"""Chooses each target's warp: the increasing transform, such as a logarithm, under which it is modelled.

`choosing.py` calls this. A warp is called stronger the further it is from a straight line.
"""

import math
from dataclasses import replace

import numpy as np

from prospar_lightning.auto.members.exact.cross_validation import leave_one_out
from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.auto.transforms.pilots import Pilot, Pilots
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import MAX_ROWS
from prospar_lightning.gp.exact import moves
from prospar_lightning.gp.exact.search import STRONG_EVIDENCE, greedy_search
from prospar_lightning.gp.predictive import Predictive, normal_crps
from prospar_lightning.gp.scores import crps, nlpd
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM, Warp

# A row on a bound gets known noise: this multiple of the median predictive variance, times the share of such
# rows. Many of them would otherwise make a flat stretch without noise, which no kernel for the rest suits.
NOISE_ON_BOUND = 1.0
# The powers that are tried for a target with one bound, from weak to strong. Zero stands for the logarithm.
POWERS = (1.0, 0.75, 0.5, 0.25, 0.0)
# The offsets that are tried for a target with two bounds, from weak to strong, as shares of its range.
OFFSETS = (10.0, 0.3, 0.05, 0.005)
# A target that is never negative gets a bound at zero if at least this share of its rows are zero.
ZERO_SHARE = 0.05
# That bound also takes at least this many rows that are zero.
FEWEST_ZEROS = 5
# The logarithm is tried if a target's greatest value is over this many times its least. Over a narrower
# range, the logarithm is nearly straight.
LEAST_RATIO = 3.0
# The logarithm must gain this much log marginal likelihood for each row, beyond `STRONG_EVIDENCE`.
LOG_GAIN_PER_ROW = 0.1
# Where a few values lie very near zero, the logarithm is likely, but its mean and standard deviation are far
# too large. It is not used if they are this many times worse than those without it.
WORSE_MOMENTS = 1.25


def first_warps(data: Dataset) -> list[Warp]:
    """Return each target's initial warp (a transform such as the logarithm), as the options declare it.

    A target with declared bounds has several candidate warps, and gets the one of middle strength.
    """
    each_target = (_declared_warps(data, target) for target in range(len(data.columns.targets)))
    return [warps[len(warps) // 2] for warps in each_target]


def _declared_warps(data: Dataset, target: int) -> list[Warp]:
    """Return the warps (transforms such as the logarithm) that the user's options allow one target.

    Only a target with declared bounds has more than one. They are ordered from the most nearly linear to the
    most curved.
    """
    columns = data.columns
    name = columns.targets[target]
    if name in columns.periods:
        (period,) = columns.periods[name]
        is_signed = data.minimum[len(columns.inputs) + target] < 0
        return [Warp(period=period, start=-period / 2 if is_signed else 0.0)]
    if name in columns.ranges:
        return _warps_for_range(data, target, *columns.ranges[name])
    return [LOGARITHM if columns.log_target else IDENTITY]


def _warps_for_range(data: Dataset, target: int, low: float | None, high: float | None) -> list[Warp]:
    """Return the candidate warps (transforms) for a target that lies between `low` and `high`.

    They are logits if there are two bounds, and Box-Cox transforms if one bound is None. They are ordered
    from the most nearly linear to the most curved. Many targets that all have bounds, such as a curve's
    points, get the same warps.
    """
    if low is not None and high is not None:
        return [Warp(low, high, share * (high - low)) for share in OFFSETS]
    columns = data.columns
    y = data.sample[:, len(columns.inputs) :][:, : len(columns.targets)]
    alike = len(columns.targets) > MAX_SEPARATE and len(columns.ranges) == len(columns.targets)
    distances = np.abs((y[:2000] if alike else y[:, target]) - (high if low is None else low))
    # Rows on the bound lie about as far from the nearest others as those do from each other.
    offset = float(np.quantile(distances[distances > 0], 0.02)) / 2 if (distances > 0).any() else 1.0
    return [Warp(low, high, offset, power) for power in POWERS]


def chosen_warps(data: Dataset, pilots: Pilots, transforms: Transforms, may_choose: bool) -> list[Warp]:
    """Choose each target's warp (a transform such as the logarithm), by the small GPs that `pilots` fits.

    A target with declared bounds gets the best of several warps that respect them. With `may_choose`, a
    target of which the options say nothing may get the logarithm, or a bound at zero. That is not done to
    very many targets, such as a curve's points, or to targets with missing values, because such targets are
    predicted from each other linearly.
    """
    columns = data.columns
    count = len(columns.targets)
    allowed = [_declared_warps(data, target) for target in range(count)]
    if count > MAX_SEPARATE:
        # One target chooses for all that have the same range.
        target = pilots.targets[1]
        warp = _best_warp(pilots, transforms, target, allowed[target])
        return [warp if warps == allowed[target] else warps[len(warps) // 2] for warps in allowed]

    y = pilots.sample[:, len(columns.inputs) :][:, :count]
    chosen = []
    for target, warps in enumerate(allowed):
        if may_choose and warps == [IDENTITY] and not np.isnan(y).any():
            least, greatest = _range_of(data, len(columns.inputs) + target)
            zeros = np.count_nonzero(y[:, target] == 0)
            if least == 0 < greatest and zeros >= max(FEWEST_ZEROS, ZERO_SHARE * len(y)):
                warps = _warps_for_range(data, target, 0.0, None)
            elif 0 < LEAST_RATIO * least < greatest and _logarithm_is_likelier(pilots, transforms, target):
                warps = [LOGARITHM]
        chosen.append(_best_warp(pilots, transforms, target, warps))
    return chosen


def _range_of(data: Dataset, column: int) -> tuple[float, float]:
    """Return a column's least and greatest value. The user's own validation rows count for the least."""
    least = data.minimum[column]
    if data.val:
        least = np.nanmin(data.val.read(0, min(len(data.val), MAX_ROWS))[:, column], initial=least)
    return least, data.maximum[column]


def _with_warp(transforms: Transforms, target: int, warp: Warp) -> Transforms:
    """Return the `transforms` with `warp` as the transform of one target, or of all if they share one."""
    if len(transforms.warps) == 1:
        return replace(transforms, warps=[warp])
    return replace(transforms, warps=[warp if i == target else own for i, own in enumerate(transforms.warps)])


def _logarithm_is_likelier(pilots: Pilots, transforms: Transforms, target: int) -> bool:
    """Return whether a GP of the target's logarithm explains the rows clearly better than a GP of the target.

    A Matérn kernel does no justice to a very smooth target, so before the logarithm wins, both scales get to
    choose their smoothness.
    """
    plain = pilots.fit(_with_warp(transforms, target, IDENTITY), target)
    logged = pilots.fit(_with_warp(transforms, target, LOGARITHM), target)
    # Each marginal likelihood is a density of standardised values. The Jacobians convert both to densities of
    # the target itself, so that they can be compared.
    rows = plain.table.found.rows.rows
    jacobians = rows * math.log(logged.table.scaling.y_scale / plain.table.scaling.y_scale)
    jacobians += float(logged.table.found.rows.y.sum())
    margin = jacobians + STRONG_EVIDENCE + LOG_GAIN_PER_ROW * rows

    def cost_at_best_smoothness(pilot: Pilot) -> float:
        """Return a small GP's negative log marginal likelihood, with its kernel's best smoothness."""
        points = pilot.table.points
        path = greedy_search(pilot.fit, [points], points.x, [moves.with_other_smoothness], pilots.time())
        return path[-1].cost

    if not logged.fit.cost + margin < plain.fit.cost:
        return False
    if _error_of_moments(logged, LOGARITHM) > WORSE_MOMENTS * _error_of_moments(plain, IDENTITY):
        return False
    return cost_at_best_smoothness(logged) + margin < cost_at_best_smoothness(plain)


def _error_of_moments(pilot: Pilot, warp: Warp) -> float:
    """Return the leave-one-out error of `pilot`, a small exact GP of a target transformed by `warp`.

    The predicted means and standard deviations are converted to the target's own units. The error is the mean
    CRPS of normal distributions with those moments, so lower is better.
    """
    rows, moments, _ = leave_one_out(pilot.table, pilot.fit.kernel)
    predicted = Predictive(moments.mean, (moments.variance + rows.known).sqrt(), [warp])
    return float(normal_crps(warp.inverse(rows.y) - predicted.mean, predicted.std).mean())


def _best_warp(pilots: Pilots, transforms: Transforms, target: int, warps: list[Warp]) -> Warp:
    """Return the one of the `warps` (transforms of the target) under which a small exact GP predicts best.

    The warps are ordered from the most nearly linear to the most curved, and a later one wins only if its
    leave-one-out cost is clearly lower. The result may also give extra noise to rows that lie on a bound.
    """
    if len(warps) == 1:
        return warps[0]
    tried = [_leave_one_out_cost(pilots, transforms, target, warp) for warp in warps]
    costs = np.nan_to_num([cost for cost, _ in tried], nan=np.inf)
    costs += STRONG_EVIDENCE * np.arange(len(costs))
    _, warp = tried[int(costs.argmin())]
    return warp


def _leave_one_out_cost(
    pilots: Pilots, transforms: Transforms, target: int, warp: Warp
) -> tuple[float, Warp]:
    """Return the leave-one-out cost of a small exact GP of the target transformed by `warp`, and a warp.

    The returned warp is the given one, with extra noise for rows on the target's bound if that lowers the
    cost.

    The cost is the sum over the rows of the negative log density in the target's units, plus the number of
    rows times the log of the mean CRPS. Where most rows lie on the bound, the first term alone chooses too
    weak a warp, and the second too strong a one. The marginal likelihood cannot be used, because rows on a
    bound would make it infinite.
    """
    table, fit = pilots.fit(_with_warp(transforms, target, warp), target)
    rows, moments, _ = leave_one_out(table, fit.kernel)
    y = warp.inverse(rows.y)
    on_bound = warp.on_bound(y).double()
    variance = moments.variance + (rows.known - warp.doubt * on_bound).relu()
    predicted = Predictive(moments.mean, variance.sqrt(), [warp])
    cost = float(nlpd(predicted, y).sum() + len(y) * crps(predicted, y).mean().log())
    if warp.doubt or not on_bound.any():
        return cost, warp
    noise = NOISE_ON_BOUND * float(on_bound.mean() * moments.variance.median())
    # The tiny addition keeps the noise from being zero, which ends the recursion.
    noisy_cost, noisy_warp = _leave_one_out_cost(
        pilots, transforms, target, warp._replace(doubt=noise + 1e-300)
    )
    return (noisy_cost, noisy_warp) if noisy_cost < cost else (cost, warp)
