"""Chooses those transforms of a table that the user's options leave open.

`auto/table.py` calls `first_transforms` for the declared ones, and then `chosen_transforms`. Choices are made
by the marginal likelihood of small exact GPs, which `pilots.py` fits.
"""

from dataclasses import replace
from typing import NamedTuple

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

# Up to this many inputs are tried on a log scale one by one. If there are more, all or none get it.
MOST_SINGLY = 6
# The pilots pick their points from this many rows, which leaves room for replicates.
SAMPLE_ROWS = 100 * PILOT_POINTS


class _LogChoice(NamedTuple):
    """One candidate set of inputs to put on a log scale, and how well the table is modelled with it."""

    cost: float  # the negative log marginal likelihood, plus a penalty if any input is logged
    logged: set[int]
    transforms: Transforms


def first_transforms(data: Dataset, likelihood: str = "gaussian") -> Transforms:
    """Return the transforms of a table that the user's options declare, before any are chosen from the data.

    A target with declared bounds has several candidate transforms, and gets the one of middle strength.
    """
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
    """Choose the transforms of a table's inputs and targets, by comparing small exact GPs within `budget`.

    The choices are which periodic inputs also have a trend, which inputs get a log scale, how each target is
    transformed, and whether any input has a period that was not declared. `first` holds the transforms that
    the user's options declare. `sample` holds rows of the table, without those that were set aside as wrong.
    """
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
    """Return the transforms `first`, with a log scale for each input that is modelled better on one.

    Only positive inputs that span orders of magnitude are tried. The log scales must together raise the log
    marginal likelihood of the small exact GPs that `pilots` fits by `STRONG_EVIDENCE`.
    """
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

    def tried(logged: set[int]) -> _LogChoice:
        """Fit small exact GPs with only the inputs in `logged` on a log scale, and return the result."""
        inputs = replace(first.inputs, logged={i: data.minimum[i] for i in sorted(logged)})
        if inputs.fills:
            inputs = inputs.with_fills(torch.tensor(data.inputs_of(data.sample)))
        transforms = replace(first, inputs=inputs)
        penalty = STRONG_EVIDENCE if logged else 0.0
        return _LogChoice(pilots.cost(transforms) + penalty, logged, transforms)

    chosen = min(tried(set()), tried(set(wide)), key=lambda choice: choice.cost)
    if 1 < len(wide) <= MOST_SINGLY:
        for i in wide:
            toggled = tried(chosen.logged ^ {i})
            chosen = min(chosen, toggled, key=lambda choice: choice.cost)
    return chosen.transforms
