"""How the inputs are laid out: what to hold out for that, and what a model must remember of it."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.data.columns import Columns, listing
from prospar_lightning.data.holdout import Holdout, lots, share_for
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.support import FADE, UNBOUNDED, Support, SupportShape, nearest
from prospar_lightning.planning.groups import MIN_GROUPS, constant_within, find_groups
from prospar_lightning.planning.holes import patches_like_holes
from prospar_lightning.planning.rows import SortedRows

# An input is stepped if it has at most this many values, and this many rows for each on average.
MAX_LEVELS, ROWS_PER_LEVEL = 256, 4
ENOUGH_GROUPS = 30
MAX_SITES = 8192
# A site is recognised to this share of the sites' spacing, which forgives rounded coordinates.
SAME_SITE = 1e-3
# Round holes, sites only summarise the rows. They count as covering this share of them.
COVERED = 0.8
_TOGETHER = " (repeated inputs stay together)"


def _distinct(x: np.ndarray) -> np.ndarray:
    _, first = np.unique(lots(x, 0), return_index=True)
    return x[np.sort(first)]


def _levels(x: np.ndarray) -> dict[int, np.ndarray]:
    most = min(MAX_LEVELS, len(x) // ROWS_PER_LEVEL)
    return {i: values for i, column in enumerate(x.T) if len(values := np.unique(column)) <= most}


def _standardizer(x: Tensor) -> Scaling:
    scaling = Scaling(x.shape[1])
    scaling.fit(x, x.new_zeros(1))
    return scaling


def with_groups(holdout: Holdout, sample: np.ndarray, columns: Columns) -> Holdout:
    """The rule, told of the groups that the user named or that the rows show."""
    named = columns.group_positions()
    return replace(holdout, group_columns=named or find_groups(_distinct(sample[:, : len(columns.inputs)])))


def with_far_rows(holdout: Holdout, sample: np.ndarray, columns: Columns) -> Holdout:
    """The rule, holding out some of its groups or, if the inputs have holes, patches like them."""
    if holdout.group_columns:
        drawn = np.unique(holdout.group_lots(sample))
        count = min(len(drawn) // MIN_GROUPS, max(ENOUGH_GROUPS, len(drawn) // 25))
        return replace(holdout, group_share=share_for(drawn, min(max(count, 1), len(drawn) - 1)))
    x = torch.tensor(_distinct(sample[:, : len(columns.inputs)]))
    scaling = _standardizer(x)
    patches = patches_like_holes(
        scaling.inputs(x), sorted({*_levels(x.numpy()), *np.flatnonzero(columns.categories).tolist()})
    )
    if not patches.rows:
        return holdout
    gain, centres = scaling.x_gain.tolist(), x[patches.rows].tolist()
    return replace(holdout, patch_gain=gain, patch_centres=centres, patch_radii=patches.radii)


def survey(
    found: SortedRows, holdout: Holdout, box: Tensor, categories: list[int], store_rows: bool
) -> Support:
    """`box` is the range of all training inputs."""
    order = found.in_far.to(torch.uint8).argsort(stable=True)
    x, held = found.rows.x[order], found.in_far[order]
    columns: list[int] = []
    if found.group is not None:
        columns = constant_within(found.group.numpy(), found.rows.x.numpy())
    elif holdout.patch_gain:
        columns = list(range(x.shape[1]))
    sites, learned = _sites(x[:, columns], held, summary=found.group is None)
    if found.group is not None and (len(sites) > MAX_SITES or not store_rows):
        sites = sites[:0]
    levels = {i: v for i, v in _levels(_distinct(x.numpy())).items() if len(v) > 1 and not categories[i]}
    levels = {i: v for i, v in levels.items() if found.group is None or i not in columns}
    shape = SupportShape(
        site_columns=columns if len(sites) else [],
        sites=len(sites),
        always_new=found.group is not None and not len(sites),
        level_columns=list(levels),
        levels=max(map(len, levels.values()), default=0),
    )
    support = Support(x.shape[1], shape)
    support.box.copy_(box)
    for row, values in zip(support.levels, levels.values(), strict=True):
        row.copy_(torch.tensor(np.pad(values, (0, shape.levels - len(values)), mode="edge")))
    if len(sites):
        _place_sites(support, sites, learned, x, held, summary=found.group is None)
    return support


def _sites(x: Tensor, held: Tensor, summary: bool) -> tuple[Tensor, int]:
    """The distinct rows, held-out ones last, and how many are not held out.

    A `summary` has a limited number, each halfway between two rows that are neighbours.
    """
    if not x.shape[1]:
        return x[:0], 0
    parts = [torch.tensor(_distinct(x[side].numpy())) for side in (~held, held)]
    if summary:
        gain, total = _standardizer(x).x_gain, sum(map(len, parts))
        parts = [_midpoints(part, gain, len(part) * min(MAX_SITES, total // 2) // total) for part in parts]
    return torch.cat(parts), len(parts[0])


def _midpoints(x: Tensor, gain: Tensor, count: int) -> Tensor:
    if count < 1:
        return x[:0]
    centred = (x - x.mean(0)) * gain
    others = centred[count : 3 * count]
    partner = torch.cat([torch.cdist(block, others).argmin(1) for block in centred[:count].split(256)])
    return (x[:count] + x[count + partner]) / 2


def _place_sites(
    support: Support, sites: Tensor, learned: int, x: Tensor, held: Tensor, summary: bool
) -> None:
    scaling = _standardizer(sites)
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
    support.site_fade.fill_(FADE * (support.sites.amax(0) - support.sites.amin(0)).norm().clamp(min=1))


def what_is_held_out(found: SortedRows, holdout: Holdout, columns: Columns, rows: int, repeats: bool) -> str:
    """One line for the user."""
    near = f"{rows:,} scattered rows" + _TOGETHER * repeats
    if found.group is not None and holdout.has_far:
        held, total = found.far_groups(holdout), len(found.group.unique())
        return (
            f"Held out: {near}, and {held:,} of {total:,} {groups_label(holdout, columns)}, to judge "
            "predictions for new ones. Those groups are trained on afterwards."
        )
    if holdout.has_far:
        return (
            f"Held out: {near}, and {len(holdout.patch_radii)} patches, to judge predictions in the holes "
            "that the inputs have. The patches are trained on afterwards."
        )
    return f"Held out: {near}, to judge the fit and set the error bars."


def how_exact_is_judged(holdout: Holdout, columns: Columns, repeats: bool) -> str:
    groups = f", and so are {groups_label(holdout, columns)}" if holdout.group_columns else ""
    return (
        f"Held out: each row in turn{_TOGETHER * repeats}{groups}, to judge the fit and set the error bars."
    )


def within(holdout: Holdout, earlier: Holdout) -> bool:
    """Whether the earlier rule held out all the scattered rows that this one does."""
    return holdout.salt == earlier.salt and 0 < holdout.near_share <= earlier.near_share


def groups_label(holdout: Holdout, columns: Columns) -> str:
    names = columns.group or [columns.inputs[i] for i in holdout.group_columns]
    return f"groups of rows that agree on {listing(names)}"
