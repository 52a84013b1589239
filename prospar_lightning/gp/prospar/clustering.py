"""k-means for the start, in time that grows with the rows but hardly with the number of experts."""

import torch
from torch import Tensor

from prospar_lightning.gp.tensors import squared_distances

# Lloyd's iterations run within regions of at most this many clusters.
REGION_CLUSTERS = 64


def _bisect(x: Tensor, rows: Tensor, count: int, leaf: int) -> list[tuple[Tensor, int]]:
    """Halve the rows along their widest direction until each part is due at most `leaf` clusters."""
    if count <= leaf:
        return [(rows, count)]
    centred = x[rows] - x[rows].mean(0)
    direction = torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    # Its sign is arbitrary, and would otherwise flip with rounding.
    direction = direction.copysign(direction * (direction @ torch.arange(1, len(direction) + 1).to(x).sqrt()))
    order = rows[(centred @ direction).argsort(stable=True)]
    left = count // 2
    cut = len(rows) * left // count
    return _bisect(x, order[:cut], left, leaf) + _bisect(x, order[cut:], count - left, leaf)


def lloyd(x: Tensor, centres: Tensor, iterations: int) -> Tensor:
    """Batched k-means on x (..., n, d) from centres (..., k, d). An empty cluster stays put."""
    for _ in range(iterations):
        labels = squared_distances(x, centres).argmin(-1, keepdim=True)
        counts = torch.zeros_like(centres[..., :1]).scatter_add(-2, labels, torch.ones_like(x[..., :1]))
        sums = torch.zeros_like(centres).scatter_add(-2, labels.expand_as(x), x)
        centres = torch.where(counts > 0, sums / counts.clamp(min=1), centres)
    return centres


def neighbourhoods(x: Tensor, count: int, size: int, generator: torch.Generator) -> Tensor:
    """Cluster the rows, and return `size` row numbers from each of `count` clusters.

    Neighbouring clusters get consecutive numbers. A small cluster borrows the nearest other rows.
    """
    rows = torch.arange(len(x)).repeat(-(-count // len(x)))
    chosen = []
    for region, clusters in _bisect(x, rows, count, REGION_CLUSTERS):
        seeds = torch.stack([x[part].mean(0) for part, _ in _bisect(x, region, clusters, 1)])
        distances = squared_distances(lloyd(x[region], seeds, 10), x[region])
        member = distances.argmin(0) == torch.arange(clusters)[:, None]
        # Members come first, in random order, and the rest by distance.
        order = torch.where(
            member, -1 - torch.rand(member.shape, generator=generator, dtype=x.dtype), distances
        )
        nearest = order.topk(min(size, len(region)), largest=False).indices
        chosen.append(region[nearest[:, torch.randperm(size, generator=generator) % nearest.shape[1]]])
    return torch.cat(chosen)
