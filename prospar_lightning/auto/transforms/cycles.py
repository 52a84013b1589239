"""Chooses the cycles (periods along an input) whose sines and cosines the models get as features.

A cycle is either declared by the user or found in the data. `choosing.py` calls these functions.
"""

from dataclasses import replace

import torch

from prospar_lightning.auto.transforms.inputs import Cycle
from prospar_lightning.auto.transforms.pilots import Pilots
from prospar_lightning.auto.transforms.table import Transforms
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.exact import moves
from prospar_lightning.gp.exact.hyperparameters import Fitted, best, fit_hyperparameters
from prospar_lightning.gp.exact.materns import PILOT_TOLERANCE, materns
from prospar_lightning.gp.exact.residuals import FEWEST_CYCLES, Residuals
from prospar_lightning.gp.exact.search import STRONG_EVIDENCE, greedy_search
from prospar_lightning.gp.exact.terms import PeriodicTerm
from prospar_lightning.io.meanings import DAY

# Cycles are sought in this many distinct rows from all over the table.
SEARCHED_POINTS = 800
# The shortest period that is tried follows from the spacing of this many rows.
SPACING_ROWS = 200_000
# A number that is declared periodic may also have a trend if its values span more than this many periods.
TURNS_FOR_TREND = 1.5


def declared_cycles(data: Dataset) -> list[Cycle]:
    """Return a `Cycle` (an input and its period) for the periods that `--data.periodic` gives to inputs.

    A cycle with a trend keeps the input itself as a feature, beside its sine and cosine. Only the cycles of
    dates get a trend here. `with_trends` decides that for the other inputs.
    """
    columns = data.columns
    cycles = []
    for name, periods in columns.periods.items():
        if name in columns.inputs:
            column = columns.inputs.index(name)
            # A time of day has no date, and so no trend.
            is_time_of_day = 0 <= data.minimum[column] <= data.maximum[column] < DAY
            dated = name in columns.dates and not is_time_of_day
            cycles += [Cycle(column, period, dated) for period in (periods if dated else periods[:1])]
    return cycles


def with_trends(data: Dataset, pilots: Pilots, transforms: Transforms) -> Transforms:
    """Decide which periodic inputs also have a trend, and return the `transforms` with those trends added.

    An input with a trend, like a time in hours, stays a feature itself, beside its sine and cosine. It gets
    one if that clearly raises the marginal likelihood of the small exact GPs that `pilots` fits.
    """
    for i, cycle in enumerate(transforms.inputs.cycles):
        extent = data.maximum[cycle.column] - data.minimum[cycle.column]
        if not cycle.trend and extent > TURNS_FOR_TREND * cycle.period:
            cycles = list(transforms.inputs.cycles)
            cycles[i] = cycle._replace(trend=True)
            with_trend = _with_cycles(data, transforms, cycles)
            if pilots.cost(with_trend) + STRONG_EVIDENCE < pilots.cost(transforms):
                transforms = with_trend
    return transforms


def with_found_cycles(data: Dataset, pilots: Pilots, transforms: Transforms) -> Transforms:
    """Search the table for periods along its inputs, and return the `transforms` with those added.

    Each period that is found gives the models a sine and a cosine as features. The search fits small exact
    GPs to the sample of rows in `pilots`, for a few of the targets in turn.
    """
    for target in pilots.targets:
        found = _found_cycles(data, pilots, transforms, target)
        if found:
            transforms = _with_cycles(data, transforms, [*transforms.inputs.cycles, *found])
    return transforms


def _found_cycles(data: Dataset, pilots: Pilots, transforms: Transforms, target: int) -> list[Cycle]:
    """Return the periods with which one target repeats along an input, other than those in `transforms`.

    A periodogram proposes periods, and an exact GP on the sample of rows in `pilots` tests them as periodic
    terms of its kernel. A period is kept only if non-periodic terms cannot explain the pattern as well, and
    if the pattern keeps its shape for several repetitions.
    """
    inputs = transforms.inputs
    table = pilots.rows(transforms, target, SEARCHED_POINTS)
    blocks = [table.points]
    every_x = table.scaling.inputs(inputs(torch.tensor(data.inputs_of(data.sample[:SPACING_ROWS]))))
    # Only an input that is its own feature can get a cycle. The others are made to look constant.
    allowed = [i for i in inputs.monotone if i not in inputs.logged]
    every_x[:, [i for i in range(every_x.shape[1]) if i not in allowed]] = 0

    # Most tables have no cycle, so the periodogram is first taken with a kernel that is fitted to fewer rows.
    few = table.points.pick(slice(SEARCHED_POINTS // 4))
    kernel = best(materns(few, table.points.x, inputs.categories, pilots.time(), PILOT_TOLERANCE)).kernel
    peaks = Residuals(kernel, blocks, every_x).peaks()
    if not peaks or peaks[0].surprise < STRONG_EVIDENCE:
        return []
    first = fit_hyperparameters(kernel, blocks, pilots.time(), PILOT_TOLERANCE)
    path = greedy_search(first, blocks, every_x, [moves.with_cycle, moves.with_shorter_period], pilots.time())
    cycles: list[Cycle] = []
    for term in path[-1].kernel.terms:
        if isinstance(term, PeriodicTerm) and term.lasting_periods >= FEWEST_CYCLES:
            column = kernel.embedding.numeric[term.column]
            period = term.period / float(table.scaling.x_gain[column])
            repeats = data.maximum[column] - data.minimum[column] >= FEWEST_CYCLES * period
            known = [*inputs.cycles, *cycles]
            if repeats and not any(cycle.matches(column, period) for cycle in known):
                cycles.append(Cycle(column, period, trend=True))
    if not cycles:
        return []

    # A fast cycle can also imitate detail that one Matérn term misses, such as offsets between boreholes. So
    # the kernels with and without the cycles may both add non-periodic terms, and are then compared.
    def cost_with_plain_terms(start: Fitted) -> float:
        return greedy_search(start, blocks, every_x, [moves.with_plain_term], pilots.time())[-1].cost

    to_beat = cost_with_plain_terms(first) - STRONG_EVIDENCE
    # Further terms can only lower the cost, so they need not be tried if it is already low enough.
    is_better = path[-1].cost <= to_beat or cost_with_plain_terms(path[-1]) <= to_beat
    return cycles if is_better else []


def _with_cycles(data: Dataset, transforms: Transforms, cycles: list[Cycle]) -> Transforms:
    """Return the `transforms` with their periodic inputs and periods replaced by `cycles`.

    The features change with the cycles, so the values that fill empty cells are computed anew from `data`.
    """
    inputs = replace(transforms.inputs, cycles=cycles)
    if inputs.fills:
        inputs = inputs.with_fills(torch.tensor(data.inputs_of(data.sample)))
    return replace(transforms, inputs=inputs)
