"""Finding holes (large regions without rows) among the inputs, and choosing patches that imitate them.

A cloud leaves such a hole in a satellite image. A patch is a ball of neighbouring rows, which is held out to
measure the errors inside a hole. `choosing.patches_for` calls this module.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.support import nearest

# Holes are sought at this many probe points.
PROBES = 2000
# The probes are compared with at most this many rows.
MAX_ROWS = 60_000
# The usual distance from a row to its nearest neighbour is measured at this many rows.
SPACING_PROBES = 400
# The inputs have holes if at least this share of the probes lie in empty places.
MIN_EMPTY_SHARE = 0.02
# A place is empty if the nearest row is this many times farther than rows are from each other.
EMPTY_DISTANCE = 4
# Patches are added until together they hold this share of the rows.
PATCHED_SHARE = 0.12
# Each patch is kept so small that it takes at least about this many to hold that share.
MIN_PATCHES = 12
# A patch's radius is this many times a probe's distance from the nearest row. On average, a place in a disc
# lies a third of its radius from the edge.
RADIUS_PER_DEPTH = 3


class Patches(NamedTuple):
    """Balls of rows to hold out from training, in the space of the standardised inputs.

    Each is centred on a row, and imitates a large empty region among the inputs.
    """

    rows: list[int]  # the positions of the rows at their centres
    radii: list[float]


def hole_depths(x: Tensor, stepped: list[int]) -> Tensor:
    """Look for holes (large regions without rows) among the inputs x (n, d), and return how deep they are.

    Midpoints of pairs of rows are tested. For each that lies in a hole, the result has its distance to the
    nearest row. It is empty if there are no holes to speak of. The rows of x must be standardised and in
    random order. `stepped` lists the inputs that take only a few values, between which there is no hole.
    """
    probes = min(PROBES, len(x) // 2)
    x = x[:MAX_ROWS]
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
    """Choose balls of rows to hold out, about as large as the holes (empty regions) among the inputs.

    A model that will predict inside the holes should be judged on such balls, and not only on rows that have
    close neighbours. Together they hold a small share of the rows. The rows of x (n, d) must be standardised
    and in random order. `stepped` lists the inputs that take only a few values, between which there is no
    hole.
    """
    depths = hole_depths(x, stepped)
    x = x[:MAX_ROWS]
    chosen = torch.zeros(len(x), dtype=torch.bool)
    wanted = PATCHED_SHARE * len(x)
    patches = Patches([], [])
    for row, depth in enumerate(depths):
        distance = (x - x[row]).norm(dim=1)
        largest_radius = distance.kthvalue(max(2, int(wanted / MIN_PATCHES))).values
        radius = torch.minimum(RADIUS_PER_DEPTH * depth, largest_radius)
        patches.rows.append(row)
        patches.radii.append(float(radius))
        chosen |= distance < radius
        if chosen.sum() >= wanted:
            break
    return patches
