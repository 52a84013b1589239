"""Finding the `Support` of a table: its range, its stepped inputs and its sites."""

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

MAX_SITES = 8192
# A site is recognised to this share of the sites' spacing, which forgives rounded coordinates.
SAME_SITE = 1e-3
# Round holes, sites only summarise the rows. They count as covering this share of them.
COVERED = 0.8
# How far ahead the last held-out date lies, in units of the sites' spacing.
HORIZON = 10.0
# An angle's rows lie on an arc across its seam if they leave this share of the circle empty elsewhere.
ARC_GAP = 0.1


def fitted_support(
    found: SplitRows, holdout: Holdout, box: Tensor, inputs: InputTransform, store_rows: bool
) -> Support:
    """`box` is the range of all training features."""
    order = found.in_held_group.to(torch.uint8).argsort(stable=True)
    x, held = found.rows.x[order], found.in_held_group[order]
    forecasts = isinstance(holdout.groups, LatestDates)
    columns: list[int] = []
    if found.group is not None:
        columns = constant_within(found.group.numpy(), found.rows.x.numpy())
    elif holdout.holes:
        columns = list(range(x.shape[1]))
    sites, learned = _sites(x[:, columns], held, summary=found.group is None)
    if isinstance(holdout.groups, LatestDates):
        columns, sites = [holdout.groups.position], x.new_zeros(2, 1)
    if found.group is not None and (len(sites) > MAX_SITES or not store_rows):
        sites = sites[:0]
    levels = {
        i: v
        for i, v in stepped_inputs(distinct_rows(x.numpy())).items()
        if len(v) > 1 and i in inputs.monotone
    }
    levels = {i: v for i, v in levels.items() if found.group is None or i not in columns}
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
    """The least and the greatest values. An angle's are those of the shortest arc that holds the rows."""
    low, high = (
        np.nan_to_num(ends[: len(inputs.levels)], posinf=0, neginf=0).tolist()
        for ends in (data.minimum, data.maximum)
    )
    for i, period in inputs.angles.items():
        turned = np.unique(np.nan_to_num(data.sample[:, i] - low[i]) % period)
        gaps = np.diff(turned, append=period)
        if gaps.max() > max(2 * gaps[-1], ARC_GAP * period):
            widest = int(gaps.argmax())
            low[i], high[i] = float(low[i] + turned[widest + 1]), float(low[i] + turned[widest] + period)
        high[i] = min(high[i], low[i] + period)
    return low, high


def feature_box(inputs: InputTransform, features: Tensor, low: list[float], high: list[float]) -> Tensor:
    """The range (2, features), from some rows' features and the range of all inputs."""
    ends = inputs(torch.tensor([low, high], dtype=torch.float64))
    own = [*inputs.monotone, *np.flatnonzero(inputs.levels).tolist()]
    box = torch.stack(features.aminmax(dim=0))
    box[:, own] = ends[:, own]
    for column in np.flatnonzero(inputs.levels):
        box[1, column] = inputs.categories[column] - 1
    return box


def _place_dates(support: Support, held_share: float) -> None:
    """Two wide sites: one covers the dates before the held-out ones, and the other reaches to the last."""
    (column,), horizons = support.shape.site_columns, 1 / held_share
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
    """The distinct rows, held-out ones last, and how many are not held out.

    A `summary` has a limited number, each halfway between two rows that are neighbours.
    """
    if not x.shape[1]:
        return x[:0], 0
    parts = [torch.tensor(distinct_rows(x[side].numpy())) for side in (~held, held)]
    if summary:
        gain, total = Scaling.of_inputs(x).x_gain, sum(map(len, parts))
        parts = [_midpoints(part, gain, len(part) * min(MAX_SITES, total // 2) // total) for part in parts]
    return torch.cat(parts), len(parts[0])


def _midpoints(x: Tensor, gain: Tensor, count: int) -> Tensor:
    if count < 1:
        return x[:0]
    centred = (x - x.mean(0)) * gain
    _, partner = KDTree(centred[count : 3 * count].numpy()).query(centred[:count].numpy())
    return (x[:count] + x[count + partner]) / 2


def _place_sites(
    support: Support, sites: Tensor, learned: int, x: Tensor, held: Tensor, summary: bool
) -> None:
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
