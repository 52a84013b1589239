"""Builds a table's `Support`: the record of where its inputs lie, away from which error bars are widened.

The record holds the inputs' range, the values of each input that takes only a few, and the sites (the places
at which there are training rows). `auto/plan.py` calls this module before training.
"""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from prospar_lightning.auto.calibration.support import (
    FADE,
    UNBOUNDED,
    Support,
    SupportShape,
    fading_length,
    nearest,
)
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.data.holdout import FORECAST_SHARE, Holdout, LatestDates
from prospar_lightning.gp.observations import SplitRows
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.stepped_inputs import constant_within, stepped_inputs
from prospar_lightning.hashing import distinct_rows

# The largest number of sites that a model stores.
MAX_SITES = 8192
# A point is at a site if it lies within this share of the sites' spacing, which forgives rounded coordinates.
SAME_SITE = 1e-3
# If the inputs have holes, the sites only summarise the rows. Their radius then covers this share of the
# rows.
COVERED = 0.8
# The distance from the last learned date to the last held-out date, in the coordinates of the sites.
HORIZON = 10.0
# An angle's range is taken to cross the point where its values wrap round, if the rows leave more than this
# share of the circle empty elsewhere.
ARC_GAP = 0.1


def fitted_support(
    found: SplitRows, holdout: Holdout, box: Tensor, inputs: InputTransform, store_rows: bool
) -> Support:
    """Build the record of where a table's training inputs lie, away from which error bars are widened.

    Args:
        found: A sample of the rows, with each row's group and whether it is held out.
        holdout: The rule by which rows are held out. It says whether the table has groups of rows, holes in
            its inputs, or dates to forecast.
        box: The range of the features over all training rows, (2, d).
        inputs: The transform from the table's inputs to those features.
        store_rows: Whether the model may store training rows. If not, the groups' locations are not stored
            either.
    """
    order = found.in_held_group.to(torch.uint8).argsort(stable=True)
    x = found.rows.x[order]
    held = found.in_held_group[order]
    forecasts = isinstance(holdout.groups, LatestDates)
    columns: list[int] = []
    if found.group is not None:
        columns = constant_within(found.group.numpy(), found.rows.x.numpy())
    elif holdout.holes:
        columns = list(range(x.shape[1]))
    sites, learned = _sites(x[:, columns], held, summary=found.group is None)
    if isinstance(holdout.groups, LatestDates):
        columns = [holdout.groups.position]
        sites = x.new_zeros(2, 1)  # `_place_dates` sets their values.
    if found.group is not None and (len(sites) > MAX_SITES or not store_rows):
        sites = sites[:0]
    levels = {
        i: values
        for i, values in stepped_inputs(distinct_rows(x.numpy())).items()
        if len(values) > 1 and i in inputs.monotone
    }
    # An input that locates a group is covered by the distance to the sites, so its levels are not needed.
    levels = {i: values for i, values in levels.items() if found.group is None or i not in columns}
    shape = SupportShape(
        site_columns=columns if len(sites) else [],
        sites=len(sites),
        always_new=found.group is not None and not len(sites),
        level_columns=list(levels),
        levels=max(map(len, levels.values()), default=0),
        blanks=inputs.blanks(),
        forecasts=forecasts,
    )
    support = Support(x.shape[1], shape)
    support.box.copy_(box)
    for row, values in zip(support.levels, levels.values(), strict=True):
        row.copy_(torch.tensor(np.pad(values, (0, shape.levels - len(values)), mode="edge")))
    if forecasts:
        _place_dates(support, FORECAST_SHARE)
    elif len(sites):
        _place_sites(support, sites, learned, x, held, summary=found.group is None)
    return support


def input_ranges(data: Dataset, inputs: InputTransform) -> tuple[list[float], list[float]]:
    """Return the least and the greatest value of each input.

    For an angle they are the ends of the shortest arc that holds the rows, so they may exceed its period.
    """
    low, high = (
        np.nan_to_num(ends[: len(inputs.levels)], posinf=0, neginf=0).tolist()
        for ends in (data.minimum, data.maximum)
    )
    for i, period in inputs.angles.items():
        offsets = np.unique(np.nan_to_num(data.sample[:, i] - low[i]) % period)
        gaps = np.diff(offsets, append=period)
        if gaps.max() > max(2 * gaps[-1], ARC_GAP * period):
            widest = int(gaps.argmax())
            origin = low[i]
            low[i] = float(origin + offsets[widest + 1])
            high[i] = float(origin + offsets[widest] + period)
        high[i] = min(high[i], low[i] + period)
    return low, high


def feature_box(inputs: InputTransform, features: Tensor, low: list[float], high: list[float]) -> Tensor:
    """Return the least and the greatest value of each feature (transformed input), as (2, features).

    `low` and `high` are the ranges of the original inputs over the whole table, and `inputs` is their
    transform. They give the range of each feature that rises with its input, or is a category. The other
    ranges are taken from the sample `features` (n, features).
    """
    ends = inputs(torch.tensor([low, high], dtype=torch.float64))
    own = [*inputs.monotone, *np.flatnonzero(inputs.levels).tolist()]
    box = torch.stack(features.aminmax(dim=0))
    box[:, own] = ends[:, own]
    for column in np.flatnonzero(inputs.levels):
        box[1, column] = inputs.categories[column] - 1
    return box


def _place_dates(support: Support, held_share: float) -> None:
    """Set up `support`, in place, so that error bars widen with how far ahead a forecast lies.

    A `Support` measures the distance to the nearest site, which here is an interval of dates. The first site
    covers the dates before the held-out ones, which are the last `held_share` of the range. The second
    reaches to the last date, and counts once the held-out dates have been learned. The date's range is also
    extended at each end by the span that was held out.
    """
    (column,) = support.shape.site_columns
    horizons = 1 / held_share  # the range of the dates, in held-out spans
    low, high = support.box[:, column].tolist()
    support.site_shift.fill_(low)
    support.site_gain.fill_(HORIZON * horizons / (high - low))
    support.site_radius.fill_(HORIZON * (horizons - 1) / 2)
    support.sites.copy_(support.site_radius + torch.tensor([[0], [HORIZON]]))
    support.learned_sites.fill_(1)
    support.site_reach.fill_(HORIZON)
    support.site_fade.fill_(FADE * HORIZON * horizons)
    support.box[:, column] += (high - low) * held_share * torch.tensor([-1, 1])


def _sites(x: Tensor, held: Tensor, summary: bool) -> tuple[Tensor, int]:
    """Return the sites (places that stand for the rows), and the number of them that are not held out.

    Error bars widen with the distance from the nearest site. x (n, c) holds the features that locate the
    rows, and the mask `held` (n,) marks the held-out rows, whose sites come last. The sites are the distinct
    rows of x. If `summary` is true, they are instead at most `MAX_SITES` points, each halfway between two
    neighbouring rows.
    """
    if not x.shape[1]:
        return x[:0], 0
    parts = [torch.tensor(distinct_rows(x[side].numpy())) for side in (~held, held)]
    if summary:
        gain = Scaling.of_inputs(x).x_gain
        total = sum(map(len, parts))
        parts = [_midpoints(part, gain, len(part) * min(MAX_SITES, total // 2) // total) for part in parts]
    return torch.cat(parts), len(parts[0])


def _midpoints(x: Tensor, gain: Tensor, count: int) -> Tensor:
    """Return `count` points that summarise where the rows x (n, d) lie, as midpoints of pairs of rows.

    Each of the first `count` rows is paired with the nearest of the next 2 × `count` rows. Distances are
    measured with the columns multiplied by `gain` (d,).
    """
    if count < 1:
        return x[:0]
    centred = (x - x.mean(0)) * gain
    _, partner = KDTree(centred[count : 3 * count].numpy()).query(centred[:count].numpy())
    return (x[:count] + x[count + partner]) / 2


def _place_sites(
    support: Support, sites: Tensor, learned: int, x: Tensor, held: Tensor, summary: bool
) -> None:
    """Store the sites (places with rows) in `support`, and set the distances at which error bars widen.

    The sites are scaled to lie about 1 apart.

    Args:
        support: The support, which is changed in place.
        sites: The sites, (sites, site columns), in the units of the features.
        learned: How many of the sites, counted from the first, are not held out.
        x: The rows' features, (n, d).
        held: A mask (n,) of the rows that are in held-out groups or patches.
        summary: Whether the sites only summarise the rows, rather than being those of groups.
    """
    scaling = Scaling.of_inputs(sites)
    scaled = scaling.inputs(sites)
    spacing = nearest(scaled[:2000], scaled, beyond=1e-6).median().nan_to_num(posinf=1.0)
    support.site_shift.copy_(scaling.x_shift)
    support.site_gain.copy_(scaling.x_gain / spacing)
    support.sites.copy_(scaled / spacing)
    support.learned_sites.fill_(learned)

    def distances(rows: Tensor) -> Tensor:
        return nearest(support.in_site_space(rows[-4000:]), support.sites[:learned])

    support.site_radius.fill_(distances(x[~held]).quantile(COVERED) if summary else SAME_SITE)
    support.site_reach.fill_(distances(x[held]).max() if held.any() else UNBOUNDED)
    support.site_fade.fill_(fading_length(support.sites))
