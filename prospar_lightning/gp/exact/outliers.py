"""Finding rows whose target no neighbour bears out, such as a result with a slipped decimal point.

A row is wrong if its leave-one-out error is far beyond the tail of the others', and it stands alone.
Heavy-tailed noise has no such gap in its tail. At a peak or a shock, the neighbours have large errors too.
"""

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.exact import search
from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.kernels import Matern52
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.tensors import squared_distances

FEWEST_ROWS, KERNEL_ROWS = 20, 256
# Rows are predicted within blocks. Their covariances have about this many cells in all, and so many rows
# each.
CELLS, BLOCK_ROWS = 2**22, (32, 1024)
# At most this share of the rows can be wrong.
MOST_WRONG = 0.1
# In robust standard deviations: past the first, a row does not inform others; past the second, it may be
# wrong.
DOUBTED, WRONG = 4.0, 8.0
# Errors down to a third of theirs add under a third to the wrong rows' number. Even Cauchy's tail would
# treble it.
GAP = 3.0
NEIGHBOURS, ADJACENT = 6, 3
CHANCE = 0.02  # below it, rows lie together for a reason
MEDIAN_SIZE = 0.6745  # of a standard normal number


class Errors(NamedTuple):
    """Of each row, when it is predicted from the others."""

    error: Tensor
    size: Tensor  # in robust standard deviations
    neighbours: Tensor  # (n, NEIGHBOURS)


def wrong_rows(rows: Observations, categories: list[int]) -> tuple[Tensor, Tensor]:
    """Their positions among rows in random order, and the targets that the others suggest for them."""
    none = rows.y[:0].long(), rows.y[:0]
    # If most rows have one value, the others are events and no errors.
    if rows.rows < FEWEST_ROWS or (rows.y == rows.y.median()).double().mean() > 0.5:
        return none
    few = rows.pick(slice(KERNEL_ROWS))
    points, kernel, unit = _fitted(rows, few, categories)
    doubted = _errors(kernel, points.pick(slice(KERNEL_ROWS))).size > DOUBTED
    if doubted.any():
        points, kernel, unit = _fitted(rows, few.pick(~doubted), categories)
    error, size, neighbours = _errors(kernel, points)
    size = size / size[neighbours].quantile(0.5, dim=1).clamp(min=1)
    descending = size.sort(descending=True).values
    largest = descending[: int(MOST_WRONG * rows.rows)]
    counts = torch.arange(1, len(largest) + 1)
    # A gap below one row or two is often chance, so it must be wider.
    within_gap = torch.searchsorted(-descending, -largest / (GAP + GAP / counts**2))
    apart = (within_gap < (1 + 1 / GAP) * counts) & (largest > WRONG)
    if not apart.any():
        return none
    suspect = size >= largest[apart].min()
    wrong = _scattered(points, suspect, Errors(error, size, neighbours))
    return wrong, rows.y[wrong] - unit * error[wrong]


def _scattered(points: Points, suspect: Tensor, errors: Errors) -> Tensor:
    """The positions of those suspects that nothing in their inputs ties together.

    A peak has flanks. So if the drop from the suspects to the rest is sheer, a tie must be much clearer.
    """
    found, x, (error, size, neighbours) = suspect.nonzero()[:, 0], points.x, errors
    sheer = bool(size[suspect].min() > GAP**3 * size[~suspect].max())
    # A resonance lies in a thin slice of an input or two, and its rows need not be neighbours.
    widths = ((x >= x[found].amin(0)) & (x <= x[found].amax(0))).double().mean(0)
    chances = (x.shape[1] * len(found) * widths ** (len(found) - 1)).clamp(max=1)
    if chances.sort().values[:2].prod() < CHANCE ** (1 + 2 * sheer):
        return found[:0]
    # The kernel knows nothing of an input that differs only at these rows, so plain distances count too.
    distances, near = map(
        torch.from_numpy, KDTree(x).query(torch.cat([x[found], x[:KERNEL_ROWS]]), NEIGHBOURS + 1)
    )
    surrounded = distances[: len(found), -1] <= GAP * distances[len(found) :, -1].median()
    near = torch.cat([neighbours[found, :ADJACENT], near[: len(found), : ADJACENT + 1]], dim=1)
    alike = (points.y[near] - points.y[found, None]).abs() < error[found, None].abs() / GAP**2
    alone = surrounded & ~(((size[near] > DOUBTED) | alike) & (near != found[:, None])).any(1)
    # If a fair share stand alone, the others are neighbours by chance.
    return found[surrounded if sheer or GAP * alone.sum() >= len(found) else alone]


def _fitted(
    rows: Observations, few: Observations, categories: list[int]
) -> tuple[Points, ExactKernel, Tensor]:
    """All rows as points, a kernel for a few of them, and the targets' unit."""
    embedding = Embedding(categories)
    embedding.fit(rows.x, rows.y.clamp(*few.y.aminmax()))
    scaling = Scaling(embedding.width)
    scaling.fit(embedding(rows.x), few.y)
    every, some = (
        Points.plain(scaling.inputs(embedding(part.x)), scaling.targets(part.y))._replace(
            known=part.known / scaling.y_scale**2
        )
        for part in (rows, few)
    )
    return (
        every,
        search.best(search.materns(some, some.x, [0] * embedding.width, 1.0)).kernel,
        scaling.y_scale,
    )


def _errors(kernel: ExactKernel, points: Points) -> Errors:
    local, count = kernel.local(points.x), len(points.y)
    most = min(max(CELLS // count, BLOCK_ROWS[0]), BLOCK_ROWS[1])
    # A k-d tree halves the rows again and again, so these runs of its order are its boxes.
    parts = 2 ** max(0, math.ceil(math.log2(count / most)))
    size = -(-count // parts)
    order = torch.from_numpy(KDTree(local.scaled[0].numpy(), leafsize=size, compact_nodes=False).indices)
    blocks = order[
        (torch.arange(parts) * count // parts).clamp(max=count - size)[:, None] + torch.arange(size)
    ]
    error, z, neighbours = (
        torch.zeros_like(points.y),
        torch.zeros_like(points.y),
        order[:, None].repeat(1, NEIGHBOURS),
    )
    diagonal = kernel.diagonal(local, points) + 1e-9 * kernel.variance(local)
    for some in blocks.split(max(1, CELLS // 16 // size**2)):
        x, scaled = points.x[some], local.scaled[0, some]
        scaled = scaled - scaled[:, :1]
        squares = squared_distances(scaled, scaled)
        covariance = Matern52()(squares) * kernel.log_variance.exp() + 1 + kernel.log_trend.exp() * x @ x.mT
        error[some], z[some] = _pursued(covariance + diagonal[some].diag_embed(), points.y[some])
        squares.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        nearest = squares.topk(NEIGHBOURS, largest=False).indices
        neighbours[some] = some.gather(1, nearest.flatten(1)).view_as(nearest)
    # Where most rows have a twin, the usual error is nil. So the kernel must be surprised too.
    return Errors(error, z.abs() / (z.abs().median() / MEDIAN_SIZE).clamp(min=DOUBTED / WRONG), neighbours)


def _pursued(covariance: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Leave-one-out errors (blocks, m), and the same in the kernel's standard deviations.

    The worst row in turn is set aside, so that it cannot spoil its neighbours' predictions. This is relevance
    pursuit (Ament et al. 2024), with the row's own noise taken to be infinite.
    """
    precision, each = torch.linalg.inv(covariance), torch.arange(len(y))
    kept, variance = torch.ones_like(y, dtype=torch.bool), torch.ones_like(y)
    for left in reversed(range(1 + int(MOST_WRONG * y.shape[1]))):
        alpha = (precision @ (y * kept)[:, :, None])[:, :, 0] * kept
        variance = torch.where(kept, 1 / precision.diagonal(dim1=1, dim2=2).abs(), variance)
        sizes = alpha.abs() * variance.sqrt()
        size, worst = sizes.max(1)
        doubted = size * MEDIAN_SIZE > DOUBTED * sizes.median(1).values
        if not (left and doubted.any()):
            break
        column, kept[each[doubted], worst[doubted]] = precision[each, worst], False
        precision.baddbmm_(
            (column * (doubted * variance[each, worst])[:, None])[:, :, None], column[:, None], alpha=-1
        )
    # Solved anew, since the products above are too inexact to predict from.
    among_kept = torch.where(kept[:, None] & kept[:, :, None], covariance, torch.eye(y.shape[1]))
    weights = torch.linalg.solve(among_kept, (y * kept)[:, :, None])
    error = torch.where(kept, weights[:, :, 0] * variance, y - (covariance @ weights)[:, :, 0])
    return error, error / variance.sqrt()
