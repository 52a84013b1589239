"""Finding out whether the inputs have holes, as under clouds, and choosing patches like them."""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.support import nearest

# Holes are sought at this many places, among so many rows. Fewer probes tell how far apart the rows are.
PROBES, MAX_ROWS, SPACING_PROBES = 2000, 60_000, 400
MIN_EMPTY_SHARE = 0.02
# A place is empty if the nearest row is this many times farther than rows are from each other.
EMPTY_DISTANCE = 4
PATCHED_SHARE, MIN_PATCHES = 0.12, 12
# On average, a place in a disc lies a third of its radius from the edge.
RADIUS_PER_DEPTH = 3


class Patches(NamedTuple):
    rows: list[int]  # at their centres
    radii: list[float]


def hole_depths(x: Tensor, stepped: list[int]) -> Tensor:
    """How far some places in the holes are from any row; none if x has no holes to speak of.

    x is standardised and in random order. The space between the levels of a `stepped` input is no hole.
    """
    x, probes = x[:MAX_ROWS], min(PROBES, len(x) // 2)
    if probes == 0 or len(stepped) == x.shape[1]:
        return x.new_zeros(0)
    spacing = nearest(x[: min(probes, SPACING_PROBES)], x, beyond=1e-6).quantile(0.9)
    # Midpoints of pairs of rows lie within the data's outline.
    places = (x[:probes] + x[probes : 2 * probes]) / 2
    places[:, stepped] = x[:probes, stepped]
    # Most places are soon found to have a row nearby, and need not be compared with the other rows.
    for rows in x.tensor_split([len(x) // 16, len(x) // 4])[:2]:
        places = places[nearest(places, rows) > EMPTY_DISTANCE * spacing] if len(rows) else places
    depths = nearest(places, x)
    depths = depths[depths > EMPTY_DISTANCE * spacing]
    return depths if len(depths) >= MIN_EMPTY_SHARE * probes else depths[:0]


def patches_like_holes(x: Tensor, stepped: list[int]) -> Patches:
    """Balls as deep as the holes in x, which together hold a small share of its rows.

    A model that is asked about the holes should be judged on such patches, and not only on rows
    that have close neighbours.
    """
    depths, x = hole_depths(x, stepped), x[:MAX_ROWS]
    chosen, wanted, patches = torch.zeros(len(x), dtype=torch.bool), PATCHED_SHARE * len(x), Patches([], [])
    for row, depth in enumerate(depths):
        distance = (x - x[row]).norm(dim=1)
        radius = torch.minimum(
            RADIUS_PER_DEPTH * depth, distance.kthvalue(max(2, int(wanted / MIN_PATCHES))).values
        )
        patches.rows.append(row)
        patches.radii.append(float(radius))
        chosen |= distance < radius
        if chosen.sum() >= wanted:
            break
    return patches
