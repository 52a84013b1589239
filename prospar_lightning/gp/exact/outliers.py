"""Finding rows with a wrong target, such as a result with a slipped decimal point.

`auto/screening.py` calls `wrong_rows` before a model is fitted. A quick exact GP predicts each row from the
others. A row is wrong if its leave-one-out error lies far beyond the tail of the other rows' errors, and if
its neighbours' errors are ordinary. The first condition spares heavy-tailed noise, which has no such gap in
its tail. The second spares peaks and shocks, where the neighbours have large errors too.
"""

import math
from typing import NamedTuple

import torch
from scipy.spatial import KDTree
from torch import Tensor

from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.exact.hyperparameters import (
    best,
)
from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.materns import PILOT_TOLERANCE, materns
from prospar_lightning.gp.kernels import Matern52
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.tensors import squared_distances
from prospar_lightning.optim.budget import UNLIMITED, Budget

# A table with fewer rows than this is not screened.
FEWEST_ROWS = 20
# The kernel's hyperparameters are fitted to this many rows.
KERNEL_ROWS = 256
# Each row is predicted from a block of nearby rows. The blocks' covariance matrices have about `CELLS`
# entries in all.
CELLS = 2**22
# Whatever `CELLS` gives, the limit on a block's rows stays within this range.
BLOCK_ROWS = (32, 1024)
# At most this share of the rows can be wrong.
MOST_WRONG = 0.1
# A row whose error is more than this many robust standard deviations is not used to predict other rows.
DOUBTED = 4.0
# A row whose error is more than this many robust standard deviations may be wrong.
WRONG = 8.0
# The factor that must separate the wrong rows' errors from the rest. Counting all errors down to a third of
# theirs must add less than a third to their number. Even a Cauchy distribution's tail would treble it.
GAP = 3.0
# A row's error is compared with those of this many neighbours.
NEIGHBOURS = 6
# This many of the nearest must be ordinary, for the row to count as isolated.
ADJACENT = 3
# If suspects would lie as close together as they do with a probability below this, that is not put down to
# chance.
CHANCE = 0.02
# The median of the absolute value of a standard normal variable.
NORMAL_MEDIAN_SIZE = 0.6745


class Errors(NamedTuple):
    """The leave-one-out errors of n rows."""

    error: Tensor  # (n,), the standardised target less its prediction
    size: Tensor  # (n,), the absolute error in robust standard deviations
    neighbours: Tensor  # (n, NEIGHBOURS), the positions of the nearest rows, nearest first


def wrong_rows(
    rows: Observations, categories: list[int], budget: Budget = UNLIMITED
) -> tuple[Tensor, Tensor]:
    """Return the positions of the rows with a wrong target, and the targets that the others predict for them.

    The rows must be in random order, since the kernel is fitted to the first of them. `categories` gives each
    input's number of categories, or 0 if it is numeric.
    """
    none_found = rows.y[:0].long(), rows.y[:0]
    # If most rows have the same target, the other rows are rare events and not mistakes.
    if rows.rows < FEWEST_ROWS or (rows.y == rows.y.median()).double().mean() > 0.5:
        return none_found
    sample = rows.pick(slice(KERNEL_ROWS))
    points, kernel, y_scale = _fit_kernel(rows, sample, categories, budget)
    doubted = _leave_one_out_errors(kernel, points.pick(slice(KERNEL_ROWS))).size > DOUBTED
    if doubted.any():
        points, kernel, y_scale = _fit_kernel(rows, sample.pick(~doubted), categories, budget)
    error, size, neighbours = _leave_one_out_errors(kernel, points)
    # An error counts for less where the neighbours' errors are large too.
    size = size / size[neighbours].quantile(0.5, dim=1).clamp(min=1)

    # Look for a gap below the k largest errors, for each k in `counts`.
    descending = size.sort(descending=True).values
    largest = descending[: int(MOST_WRONG * rows.rows)]
    counts = torch.arange(1, len(largest) + 1)
    # A gap below only one or two rows often arises by chance, so it must be wider.
    counts_with_gap = torch.searchsorted(-descending, -largest / (GAP + GAP / counts**2))
    above_gap = (counts_with_gap < (1 + 1 / GAP) * counts) & (largest > WRONG)
    if not above_gap.any():
        return none_found
    suspect = size >= largest[above_gap].min()
    wrong = _isolated_suspects(points, suspect, Errors(error, size, neighbours))
    return wrong, rows.y[wrong] - y_scale * error[wrong]


def _isolated_suspects(points: Points, suspect: Tensor, errors: Errors) -> Tensor:
    """Decide which rows with huge leave-one-out errors are really wrong, and return their positions.

    `suspect` (n,) is the mask of those rows. Suspects that lie together, or beside rows with similar targets
    or large errors, are probably a real feature such as a peak. But a peak has flanks, with errors of
    middling size. So if the drop from the suspects' errors to the others' is sheer, the signs of a real
    feature must be much clearer.
    """
    suspects = suspect.nonzero()[:, 0]
    x = points.x
    error, size, neighbours = errors
    sheer = bool(size[suspect].min() > GAP**3 * size[~suspect].max())

    # A resonance lies in a thin slice of one or two inputs, and its rows need not be neighbours. For each
    # input, find the share of all rows within the suspects' range, and the chance of so thin a slice.
    widths = ((x >= x[suspects].amin(0)) & (x <= x[suspects].amax(0))).double().mean(0)
    chances = (x.shape[1] * len(suspects) * widths ** (len(suspects) - 1)).clamp(max=1)
    if chances.sort().values[:2].prod() < CHANCE ** (1 + 2 * sheer):
        return suspects[:0]

    # The kernel knows nothing of an input that varies only at the suspects, so Euclidean distances count too.
    # The rows that follow the suspects in this query show how far neighbours usually are.
    distances, nearest = map(
        torch.from_numpy, KDTree(x).query(torch.cat([x[suspects], x[:KERNEL_ROWS]]), NEIGHBOURS + 1)
    )
    surrounded = distances[: len(suspects), -1] <= GAP * distances[len(suspects) :, -1].median()
    adjacent = torch.cat([neighbours[suspects, :ADJACENT], nearest[: len(suspects), : ADJACENT + 1]], dim=1)
    alike = (points.y[adjacent] - points.y[suspects, None]).abs() < error[suspects, None].abs() / GAP**2
    supported = (((size[adjacent] > DOUBTED) | alike) & (adjacent != suspects[:, None])).any(1)
    isolated = surrounded & ~supported
    # If a fair share of the suspects are isolated, the others are taken to be neighbours by chance.
    if sheer or GAP * isolated.sum() >= len(suspects):
        return suspects[surrounded]
    return suspects[isolated]


def _fit_kernel(
    rows: Observations, sample: Observations, categories: list[int], budget: Budget
) -> tuple[Points, ExactKernel, Tensor]:
    """Fit a quick Matérn kernel to a `sample` of the rows, with which to screen all rows for outliers.

    Returns all `rows` as embedded and standardised points, the kernel, and the scale by which the targets
    were divided.
    """
    embedding = Embedding(categories)
    embedding.fit(rows.x, rows.y.clamp(*sample.y.aminmax()))
    scaling = Scaling(embedding.width)
    scaling.fit(embedding(rows.x), sample.y)

    def as_points(part: Observations) -> Points:
        points = Points.plain(scaling.inputs(embedding(part.x)), scaling.targets(part.y))
        return points._replace(known=part.known / scaling.y_scale**2)

    all_points = as_points(rows)
    sample_points = as_points(sample)
    fit = best(materns(sample_points, sample_points.x, [0] * embedding.width, budget, PILOT_TOLERANCE))
    return all_points, fit.kernel, scaling.y_scale


def _leave_one_out_errors(kernel: ExactKernel, points: Points) -> Errors:
    """Return each point's leave-one-out error under a fitted Matérn kernel, and its nearest neighbours.

    For speed, a point is predicted only from a block of nearby points. Outliers in the block are set aside,
    so that they do not spoil the other points' errors.
    """
    local = kernel.local(points.x)
    count = len(points.y)
    most_rows = min(max(CELLS // count, BLOCK_ROWS[0]), BLOCK_ROWS[1])
    # A k-d tree halves the points again and again, so with a power of two of blocks, equal runs of its order
    # are its boxes. The runs overlap a little where the points do not divide evenly.
    num_blocks = 2 ** max(0, math.ceil(math.log2(count / most_rows)))
    size = -(-count // num_blocks)
    order = torch.from_numpy(KDTree(local.scaled[0].numpy(), leafsize=size, compact_nodes=False).indices)
    starts = (torch.arange(num_blocks) * count // num_blocks).clamp(max=count - size)
    blocks = order[starts[:, None] + torch.arange(size)]

    error = torch.zeros_like(points.y)
    z = torch.zeros_like(points.y)  # the error in the kernel's standard deviations
    neighbours = order[:, None].repeat(1, NEIGHBOURS)
    diagonal = kernel.diagonal(local, points) + 1e-9 * kernel.variance(local)
    for batch in blocks.split(max(1, CELLS // 16 // size**2)):
        x = points.x[batch]
        scaled = local.scaled[0][batch]
        scaled = scaled - scaled[:, :1]
        squares = squared_distances(scaled, scaled)
        covariance = (
            Matern52()(squares) * kernel.terms[0].log_variance.exp() + 1 + kernel.log_trend.exp() * x @ x.mT
        )
        error[batch], z[batch] = _robust_leave_one_out(
            covariance + diagonal[batch].diag_embed(), points.y[batch]
        )
        squares.diagonal(dim1=1, dim2=2).fill_(torch.inf)
        nearest = squares.topk(NEIGHBOURS, largest=False).indices
        neighbours[batch] = batch.gather(1, nearest.flatten(1)).view_as(nearest)
    # Where most rows have a copy, the median error is zero. With this floor, a wrong row's error must also be
    # `DOUBTED` of the kernel's own standard deviations.
    robust_std = (z.abs().median() / NORMAL_MEDIAN_SIZE).clamp(min=DOUBTED / WRONG)
    return Errors(error, z.abs() / robust_std, neighbours)


def _robust_leave_one_out(covariance: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Compute leave-one-out errors that outliers among the other rows do not spoil.

    `covariance` (blocks, m, m) includes the noise, and y is (blocks, m). Returns the errors (blocks, m), and
    the same divided by their predictive standard deviations.

    In each block, the row with the worst error is set aside in turn, so that it takes no part in its
    neighbours' predictions. This is relevance pursuit (Ament et al. 2024), with that row's own noise taken to
    be infinite.
    """
    precision = torch.linalg.inv(covariance)
    block = torch.arange(len(y))
    kept = torch.ones_like(y, dtype=torch.bool)  # the rows that have not been set aside
    variance = torch.ones_like(y)
    for removals_left in reversed(range(1 + int(MOST_WRONG * y.shape[1]))):
        alpha = (precision @ (y * kept)[:, :, None])[:, :, 0] * kept
        variance = torch.where(kept, 1 / precision.diagonal(dim1=1, dim2=2).abs(), variance)
        sizes = alpha.abs() * variance.sqrt()
        worst_size, worst = sizes.max(1)
        doubted = worst_size * NORMAL_MEDIAN_SIZE > DOUBTED * sizes.median(1).values
        if not (removals_left and doubted.any()):
            break
        # A rank-one update takes the worst row out of the precision matrix, in blocks where it is doubted.
        column = precision[block, worst]
        kept[block[doubted], worst[doubted]] = False
        scaled_column = column * (doubted * variance[block, worst])[:, None]
        precision.baddbmm_(scaled_column[:, :, None], column[:, None], alpha=-1)
    # The system is solved anew, because the updated precision matrix is too inexact to predict from.
    among_kept = torch.where(kept[:, None] & kept[:, :, None], covariance, torch.eye(y.shape[1]))
    weights = torch.linalg.solve(among_kept, (y * kept)[:, :, None])
    error = torch.where(kept, weights[:, :, 0] * variance, y - (covariance @ weights)[:, :, 0])
    return error, error / variance.sqrt()
