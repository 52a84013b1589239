"""Choosing what the options leave open of the transforms, by quick exact GPs on a few rows."""

import logging
from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.auto.description import declared_transforms
from prospar_lightning.auto.members.exact.cross_validation import MergedRows, leave_one_out, merged
from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.auto.transforms.inputs import Cycle
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.batch import batch_of
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.exact import search
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import nlpd
from prospar_lightning.gp.warps import Warp
from prospar_lightning.hashing import drop_copied_rows
from prospar_lightning.io.columns import Columns, listing
from prospar_lightning.io.meanings import DAY, spans_decades
from prospar_lightning.optim.budget import Budget

log = logging.getLogger(__name__)

PILOT_ROWS, PILOT_TARGETS, TIME_SHARE = 300, 3, 0.02
# So many inputs are tried on a log scale one by one. More are tried together.
MOST_SINGLY = 6
# A row on a bound gets this much of the usual variance, times the share of such rows. Many of them would
# otherwise make a flat stretch without noise, which no kernel for the rest suits.
DOUBT = 3.0
# From weak to strong: powers for one bound, and offsets for two, as shares of the range.
POWERS, OFFSETS = (1.0, 0.75, 0.5, 0.25, 0.0), (10.0, 0.3, 0.05, 0.005)


def first_transforms(data: Dataset) -> Transforms:
    """As the options declare them, with a middling strength for each range."""
    columns, sample = data.columns, torch.tensor(data.sample)
    transforms, positions = declared_transforms(columns), {name: i for i, name in enumerate(columns.inputs)}
    cycles = []
    for name, periods in columns.periods.items():
        # A time of day has no date, and so no trend.
        dated = (
            name in columns.dates
            and not 0 <= data.minimum[positions[name]] <= data.maximum[positions[name]] < DAY
        )
        cycles += [Cycle(positions[name], period, dated) for period in (periods if dated else periods[:1])]
    inputs = replace(transforms.inputs, cycles=cycles, sphere=[positions[name] for name in columns.sphere])
    if columns.keep_missing:
        inputs = inputs.with_fills(sample[:, : len(positions)])
    if columns.ranges:
        warps = [_warps(columns, data.sample, target) for target in range(len(columns.targets))]
        transforms = replace(transforms, warps=[each[len(each) // 2] for each in warps])
    return replace(
        transforms, inputs=inputs, mean_weight=float(sample[:, -1].mean()) if columns.weight else 1.0
    )


def _warps(columns: Columns, sample: np.ndarray, target: int) -> list[Warp]:
    """From weak to strong. Many targets of one range, such as the points of a curve, get the same."""
    if (ends := columns.ranges.get(columns.targets[target])) is None:
        return [Warp()]
    (low, high), first = ends, len(columns.inputs)
    if low is not None and high is not None:
        return [Warp(low, high, share * (high - low)) for share in OFFSETS]
    alike = len(columns.targets) > MAX_SEPARATE and len(columns.ranges) == len(columns.targets)
    y = sample[:2000, first : first + len(columns.targets)] if alike else sample[:, first + target]
    distances = np.abs(y - (high if low is None else low))
    # Rows on the bound lie about as far from the nearest others as those do from each other.
    offset = float(np.quantile(distances[distances > 0], 0.02)) / 2 if (distances > 0).any() else 1.0
    return [Warp(low, high, offset, power) for power in POWERS]


def chosen_transforms(
    data: Dataset, sample: np.ndarray, first: Transforms, log_inputs: bool, budget: Budget
) -> Transforms:
    """Decide which inputs to log, and how strongly to warp each target. `sample` has no wrong rows."""
    columns = data.columns
    sample = drop_copied_rows(sample[: 100 * PILOT_ROWS], len(columns.inputs))
    targets = (
        np.linspace(0, len(columns.targets) - 1, min(len(columns.targets), PILOT_TARGETS))
        .round()
        .astype(int)
        .tolist()
    )
    transforms = _with_logs(data, sample, first, targets, budget) if log_inputs else first
    if not columns.ranges:
        return transforms
    warps = [_warps(columns, data.sample, target) for target in range(len(columns.targets))]
    together = len(warps) > MAX_SEPARATE
    for target in [targets[1]] if together else range(len(warps)):
        if len(warps[target]) > 1:
            tried = [_left_out(columns, sample, transforms, target, warp, budget) for warp in warps[target]]
            costs = np.nan_to_num([cost for cost, _ in tried], nan=np.inf)
            _, chosen = tried[int(np.argmin(costs + search.STRONG_EVIDENCE * (np.arange(len(costs)) > 0)))]
            # Targets that go together share the choice if they share the range.
            warps = [
                [chosen] if i == target or together and each == warps[target] else each
                for i, each in enumerate(warps)
            ]
    found = [each[len(each) // 2] for each in warps]
    return replace(transforms, warps=found[:1] if len(set(found)) == 1 else found)


def _with_logs(
    data: Dataset, sample: np.ndarray, first: Transforms, targets: list[int], budget: Budget
) -> Transforms:
    columns, x = data.columns, torch.tensor(data.sample[:, : len(data.columns.inputs)])
    medians = torch.tensor(sample[:, : x.shape[1]]).nanmedian(0).values.tolist()
    wide = [
        i
        for i in first.inputs.monotone
        if columns.inputs[i] not in columns.dates
        and spans_decades(data.minimum[i], medians[i], data.maximum[i])
    ]
    if not wide or len(sample) < 2:
        return first

    def tried(logged: set[int]) -> tuple[float, set[int], Transforms]:
        inputs = replace(first.inputs, logged={i: data.minimum[i] for i in sorted(logged)})
        transforms = replace(first, inputs=inputs.with_fills(x) if inputs.fills else inputs)
        cost = sum(_pilot(columns, sample, transforms, target, budget)[1].cost for target in targets)
        return cost + search.STRONG_EVIDENCE * bool(logged), logged, transforms

    best = min(tried(set()), tried(set(wide)), key=lambda trial: trial[0])
    for i in wide if 1 < len(wide) <= MOST_SINGLY else []:
        best = min(best, tried(best[1] ^ {i}), key=lambda trial: trial[0])
    if best[1]:
        log.info(
            f"On a log scale, which fits better: {listing([columns.inputs[i] for i in sorted(best[1])])}."
        )
    return best[2]


def _pilot(
    columns: Columns, sample: np.ndarray, transforms: Transforms, target: int, budget: Budget
) -> tuple[MergedRows, search.Fitted]:
    present = sample[~np.isnan(sample[:, len(columns.inputs) + target])][:PILOT_ROWS]
    rows = transforms.observed(
        *batch_of(torch.tensor(present if len(present) else np.nan_to_num(sample[:1])), columns)
    ).component(target)
    split, categories = torch.zeros(rows.rows, dtype=torch.uint8), transforms.inputs.categories
    table = merged(SplitRows(rows, split, split > 0, None), PILOT_ROWS, categories, weighed=False)
    fits = search.materns(table.points, table.points.x, categories, budget.share(TIME_SHARE))
    return table, search.best(fits)


def _left_out(
    columns: Columns, sample: np.ndarray, transforms: Transforms, target: int, warp: Warp, budget: Budget
) -> tuple[float, Warp]:
    """Minus the log density in the target's own units, and the warp with its `doubt`.

    The evidence would not do: rows on a bound would make it infinite.
    """
    table, fit = _pilot(columns, sample, replace(transforms, warps=[warp]), target, budget)
    rows, moments, _ = leave_one_out(table, fit.kernel)
    y, known = warp.inverse(rows.y), rows.known
    on_bound = warp.on_bound(y)
    if on_bound.any() and not warp.doubt:
        doubt = DOUBT * float(on_bound.double().mean() * moments.variance.median())
        return _left_out(columns, sample, transforms, target, warp._replace(doubt=doubt + 1e-300), budget)
    predicted = Predictive(
        moments.mean, (moments.variance + known - warp.doubt * on_bound.double()).sqrt(), [warp]
    )
    return float(nlpd(predicted, y).sum()), warp
