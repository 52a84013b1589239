"""The k-means clustering with which `Experts.place` chooses where the experts start.

The rows are first cut into regions, and each region is clustered alone. The time therefore grows with the
number of rows, but hardly with the number of experts.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.tensors import squared_distances

# Lloyd's iterations run within regions of at most this many clusters.
REGION_CLUSTERS = 64


def _bisect(x: Tensor, rows: Tensor, count: int, leaf: int) -> list[tuple[Tensor, int]]:
    """Split the `rows` of x into compact parts, and share `count` clusters among the parts by their size.

    The rows are halved along their first principal axis, again and again, until each part gets at most `leaf`
    clusters. Returns the row numbers and the number of clusters of each part.
    """
    if count <= leaf:
        return [(rows, count)]
    centred = x[rows] - x[rows].mean(0)
    direction = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    # An eigenvector's sign is arbitrary and could flip with rounding, so a fixed vector decides it.
    direction = direction.copysign(direction * (direction @ torch.arange(1, len(direction) + 1).to(x).sqrt()))
    sorted_rows = rows[(centred @ direction).argsort(stable=True)]
    left = count // 2
    cut = len(rows) * left // count
    return _bisect(x, sorted_rows[:cut], left, leaf) + _bisect(x, sorted_rows[cut:], count - left, leaf)


def lloyd(x: Tensor, centres: Tensor, iterations: int) -> Tensor:
    """Run Lloyd's k-means iterations on x (..., n, d) from `centres` (..., k, d), and return the new centres.

    Leading axes are independent problems. The centre of an empty cluster stays where it is.
    """
    for _ in range(iterations):
        labels = squared_distances(x, centres).argmin(-1, keepdim=True)
        counts = torch.zeros_like(centres[..., :1]).scatter_add(-2, labels, torch.ones_like(x[..., :1]))
        sums = torch.zeros_like(centres).scatter_add(-2, labels.expand_as(x), x)
        centres = torch.where(counts > 0, sums / counts.clamp(min=1), centres)
    return centres


def neighbourhoods(x: Tensor, count: int, size: int, generator: torch.Generator) -> Tensor:
    """Divide the rows x (n, d) into `count` clusters, and return `size` row numbers from each, (count, size).

    Neighbouring clusters get consecutive numbers. A cluster with too few rows borrows the nearest other rows.
    """
    # With fewer rows than clusters, the rows are repeated.
    rows = torch.arange(len(x)).repeat(-(-count // len(x)))
    chosen = []
    for region, clusters in _bisect(x, rows, count, REGION_CLUSTERS):
        seeds = torch.stack([x[part].mean(0) for part, _ in _bisect(x, region, clusters, 1)])
        distances = squared_distances(lloyd(x[region], seeds, 10), x[region])
        in_cluster = distances.argmin(0) == torch.arange(clusters)[:, None]
        # A cluster's own rows come first, in random order, and the other rows follow by distance.
        sort_keys = torch.where(
            in_cluster, -1 - torch.rand(in_cluster.shape, generator=generator, dtype=x.dtype), distances
        )
        nearest = sort_keys.topk(min(size, len(region)), largest=False).indices
        chosen.append(region[nearest[:, torch.randperm(size, generator=generator) % nearest.shape[1]]])
    return torch.cat(chosen)
