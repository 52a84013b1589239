"""Choosing what the options leave open of a table's transforms, by the evidence of quick exact GPs."""

from dataclasses import replace

import numpy as np
import torch

from prospar_lightning.auto.holdout.rows import count_points
from prospar_lightning.auto.members.exact.recipes import MAX_POINTS
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.selection.candidates import FEW_POINTS
from prospar_lightning.auto.transforms.cycles import declared_cycles, with_found_cycles, with_trends
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.auto.transforms.pilots import PILOT_POINTS, Pilots
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.auto.transforms.target_scales import chosen_warps, first_warps
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.exact.search import STRONG_EVIDENCE
from prospar_lightning.hashing import drop_copied_rows
from prospar_lightning.io.meanings import spans_decades
from prospar_lightning.optim.budget import Budget

# So many inputs are tried on a log scale one by one. More are tried together.
MOST_SINGLY = 6
# The pilots pick their points from this many rows, which leaves room for replicates.
SAMPLE_ROWS = 100 * PILOT_POINTS


def first_transforms(data: Dataset, likelihood: str = "gaussian") -> Transforms:
    """Return the transforms as the options declare them, with a middling strength for each range."""
    columns = data.columns
    sphere = [columns.inputs.index(name) for name in columns.sphere]
    inputs = InputTransform(columns.categories, cycles=declared_cycles(data), sphere=sphere)
    if columns.keep_missing:
        inputs = inputs.with_fills(torch.tensor(data.inputs_of(data.sample)))
    mean_weight = float(data.sample[:, -1].mean()) if columns.weight else 1.0
    if likelihood != "gaussian":
        return Transforms(inputs, mean_weight=mean_weight).with_likelihood(likelihood)
    return Transforms(inputs, mean_weight=mean_weight).with_warps(first_warps(data))


def chosen_transforms(
    data: Dataset, sample: np.ndarray, first: Transforms, options: ModelOptions, budget: Budget
) -> Transforms:
    """Choose the inputs' log scales, the targets' warps, and the cycles. `sample` has no wrong rows."""
    sample = drop_copied_rows(sample[:SAMPLE_ROWS], len(data.columns.inputs))
    pilots = Pilots(data.columns, sample, budget)
    transforms = with_trends(data, pilots, first)
    if options.log_inputs:
        transforms = _with_logs(data, pilots, transforms)
    if transforms.is_gaussian:
        transforms = transforms.with_warps(chosen_warps(data, pilots, transforms, options.transform_target))
    # An exact GP finds cycles by itself, so a table that it can hold whole needs no features for them.
    has_exact = "exact" in options.recipes if options.recipes else options.may_store_rows
    if options.cycle_inputs and count_points(data) > (MAX_POINTS if has_exact else FEW_POINTS):
        transforms = with_found_cycles(data, pilots, transforms)
    return transforms


def _with_logs(data: Dataset, pilots: Pilots, first: Transforms) -> Transforms:
    """Put those of the inputs that span decades on a log scale for which the evidence is higher there."""
    columns = data.columns
    medians = torch.tensor(data.inputs_of(pilots.sample)).nanmedian(0).values.tolist()
    wide = [
        i
        for i in first.inputs.monotone
        if columns.inputs[i] not in columns.dates
        and i not in first.inputs.dated
        and spans_decades(data.minimum[i], medians[i], data.maximum[i])
    ]
    if not wide or len(pilots.sample) < 2:
        return first

    def tried(logged: set[int]) -> tuple[float, set[int], Transforms]:
        inputs = replace(first.inputs, logged={i: data.minimum[i] for i in sorted(logged)})
        if inputs.fills:
            inputs = inputs.with_fills(torch.tensor(data.inputs_of(data.sample)))
        transforms = replace(first, inputs=inputs)
        return pilots.cost(transforms) + STRONG_EVIDENCE * bool(logged), logged, transforms

    chosen = min(tried(set()), tried(set(wide)), key=lambda trial: trial[0])
    for i in wide if 1 < len(wide) <= MOST_SINGLY else []:
        chosen = min(chosen, tried(chosen[1] ^ {i}), key=lambda trial: trial[0])
    return chosen[2]
