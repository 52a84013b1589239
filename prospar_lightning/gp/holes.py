"""Finding out whether the inputs have holes, as under clouds, and cutting more of the same size."""

import torch
from torch import Tensor

from prospar_lightning.gp.kernels import squared_distances

PROBES, MAX_ROWS = 2000, 60_000
MIN_EMPTY_SHARE = 0.02
MIN_PATCHES = 20
# A place is empty if the nearest row is this many times farther than rows are from each other.
EMPTY_DISTANCE = 4


def _nearest(points: Tensor, x: Tensor, beyond: float = -1.0) -> Tensor:
    squares = (squared_distances(block, x) for block in points.split(100))
    return (
        torch.cat([torch.where(square > beyond, square, torch.inf).amin(1) for square in squares])
        .clamp(min=0)
        .sqrt()
    )


def hole_depths(x: Tensor) -> Tensor:
    """How far some places in the holes are from any row; none if x has no holes to speak of.

    x is standardised and in random order.
    """
    x, probes = x[:MAX_ROWS], min(PROBES, len(x) // 2)
    if probes == 0:
        return x.new_zeros(0)
    spacing = _nearest(x[:probes], x, beyond=1e-12).quantile(0.9)
    # Midpoints of pairs of rows lie within the data's outline.
    depths = _nearest((x[:probes] + x[probes : 2 * probes]) / 2, x)
    depths = depths[depths > EMPTY_DISTANCE * spacing]
    return depths if len(depths) >= MIN_EMPTY_SHARE * probes else depths[:0]


def patches_like_holes(x: Tensor, rows: int) -> Tensor:
    """A mask of about `rows` rows in balls as wide as the holes in x.

    A model that is asked about the holes should be judged on such patches, and not only on rows
    that have close neighbours.
    """
    chosen, depths = torch.zeros(len(x), dtype=torch.bool), hole_depths(x)
    for centre, depth in zip(x[len(x) - len(depths) :], depths, strict=True):
        distance = (x - centre).norm(dim=1)
        chosen |= distance < torch.minimum(depth, distance.kthvalue(max(1, rows // MIN_PATCHES)).values)
        if chosen.sum() >= rows:
            break
    return chosen
