"""Ordinary kriging of each query point from its neighbours, in plain torch.

`model.predicted` calls `krige`, or the compiled version of it for the CPU in `_backends/nearest/kriging.py`.
The two must compute the same.

In the shapes below there are n query points, with k neighbours each, in d inputs. Offsets are in units of the
rows' spacing, and targets in units of the usual difference between neighbours. The neighbours come from
several *levels*, which are random subsets of the rows of rising density. The *edge* of a level is the
farthest point found in it, which is not kriged from.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

# A variogram has this many terms, each with its own metric, amplitude and power.
TERMS = 2
# With more inputs than this, the terms' metrics are diagonal.
MAX_SHEARED_INPUTS = 4
# A neighbour gets the extra noise TAPER × γ × s / (1 + EDGE_MARGIN − s)². Here γ is the variogram between it
# and the query point, and s is the cube of its `fraction_to_edge`, which rises to 1 at the edge of its level.
TAPER = 0.1
# This keeps that extra noise finite at the edge.
EDGE_MARGIN = 1e-3
# `fraction_to_edge` is measured from this share of the nearest neighbour's squared distance. If it were
# measured from zero, all neighbours would be near the edge in a hole, or when there are many inputs.
INNER = 0.8
# Every neighbour gets this share of γ as noise. With less, the covariance would not factorise in float32.
JITTER = 1e-5
# The misfit of neighbours that all agree. It makes the variance very small, but not zero.
LEAST_MISFIT = 1e-5
# An expert at the edge has the square of this as its weight. It matters only if all experts are equally far.
LEAST_WEIGHT = 1e-5
# The number of statistics that `_statistics` returns.
STATISTICS = 15
# `Variogram.lag_reaching` bisects the logarithm of a lag this many times.
BISECTIONS = 40
# That bisection starts between minus and plus this limit.
LOG_LAG_LIMIT = 30.0
# Autograd keeps about this many numbers for one block of `krige_in_blocks`, which is 512 MiB in float32.
BLOCK_NUMBERS = 2**27
# For each row, autograd keeps one k × k matrix for each input and term, and about this many others.
OTHER_MATRICES = 10


class Variogram(NamedTuple):
    """The variogram and the linear drift at each of n query points.

        γ(h) = nugget + Σ amplitude × ((1 + ‖U diag(scale) h‖²)^power − 1)

    Each term of the sum is smooth within its scale, and grows as a power law beyond it (Schlather and Moreva
    2017). U is an upper triangular matrix with ones on its diagonal.
    """

    scale: Tensor  # (n, TERMS × d), the inverse length-scales of each term
    shear: Tensor  # (n, TERMS × shears), the entries above the diagonal of each U, row by row
    drift: Tensor  # (n, d), the slopes of a linear trend, which is taken out before kriging
    amplitude: Tensor  # (n, TERMS)
    power: Tensor  # (n, TERMS), between 0 and 1
    nugget: Tensor  # (n, 1)

    @staticmethod
    def widths(inputs: int) -> list[int]:
        """Return the number of columns of each field, in order, for this number of inputs."""
        shears = inputs * (inputs - 1) // 2 if inputs <= MAX_SHEARED_INPUTS else 0
        return [TERMS * inputs, TERMS * shears, inputs, TERMS, TERMS, 1]

    def mapped(self, offsets: Tensor, term: int) -> Tensor:
        """Rescale and shear the offsets h (n, k, d) as term number `term` of the variogram's sum does.

        The result is U diag(scale) h, (n, k, d), whose norm is the distance in that term's length-scales.
        """
        d = offsets.shape[2]
        scaled = offsets * self.scale[:, None, term * d : (term + 1) * d]
        if not self.shear.shape[1]:
            return scaled
        columns = list(scaled.unbind(2))
        shears = iter(self.shear.chunk(TERMS, dim=1)[term].unbind(1))
        for row in range(d):
            for column in range(row + 1, d):
                columns[row] = columns[row] + next(shears)[:, None] * columns[column]
        return torch.stack(columns, dim=2)

    def lag_reaching(self, threshold: Tensor, directions: Tensor) -> Tensor:
        """Return how far along each unit direction (n, k, d) the variogram reaches `threshold`, as (n, k).

        That distance serves as a local length-scale. Half the square of the linear drift's change over it is
        added to the variogram. The nugget is left out.
        """
        squares = [self.mapped(directions, term).square().sum(2) for term in range(TERMS)]
        slopes = (directions * self.drift[:, None]).sum(2)
        low = torch.full_like(slopes, -LOG_LAG_LIMIT)
        high = torch.full_like(slopes, LOG_LAG_LIMIT)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            squared_lag = (2 * middle).exp()
            value = squared_lag * slopes.square() / 2
            for term, square in enumerate(squares):
                growth = (self.power[:, term, None] * (squared_lag * square).log1p()).expm1()
                value = value + self.amplitude[:, term, None] * growth
            low = torch.where(value < threshold, middle, low)
            high = torch.where(value < threshold, high, middle)
        return high.exp()

    def among(self, offsets: Tensor) -> Tensor:
        """Return the variogram without its nugget between all pairs of `offsets` (n, k, d), as (n, k, k)."""
        total = offsets.new_zeros(())
        for term in range(TERMS):
            columns = self.mapped(offsets, term).unbind(2)
            squares = sum(((z[:, :, None] - z[:, None]).square() for z in columns), offsets.new_zeros(()))
            total = (
                total
                + self.amplitude[:, term, None, None]
                * (self.power[:, term, None, None] * squares.log1p()).expm1()
            )
        return total


class Kriged(NamedTuple):
    """The kriging mean and variance at n query points, with summaries of the neighbours' residuals.

    The unit is the usual difference between neighbouring targets, and the mean is relative to the target of
    one near neighbour.
    """

    mean: Tensor  # (n,), relative to `Neighbours.centre`
    variance: Tensor  # (n,), the kriging variance of f, without the nugget
    misfit: Tensor  # (n,), yᵀ K⁻¹ y / k: how much rougher the neighbours are than the variogram says
    statistics: Tensor  # (n, STATISTICS), summaries of the neighbours' residuals
    weights: Tensor | None = None  # (n, k), the kriging weights of the neighbours, without the edges


def fraction_to_edge(squares: Tensor) -> Tensor:
    """Return how far each neighbour lies toward the edge of its neighbourhood, from 0 to 1, as (n, k).

    `squares` (n, k + 1) are the neighbours' ascending squared distances, of which the last defines the edge.
    Callers use the result to fade a neighbour out before another replaces it, so that predictions do not
    jump.
    """
    inner = INNER * squares[:, :1]
    return (squares[:, :-1] - inner) / (squares[:, -1:] - inner + 1e-20)


def without_edges(values: Tensor, sizes: list[int]) -> Tensor:
    """Drop from `values` (n, slots, ...) the neighbours that only mark the edge of a neighbourhood.

    The second axis holds consecutive runs of neighbours, one for each subset of the rows that was searched,
    with the lengths `sizes`. The last and farthest of each run is dropped.
    """
    return torch.cat([level[:, :-1] for level in values.split(sizes, dim=1)], dim=1)


def krige(
    rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Variogram, training: bool = False
) -> Kriged:
    """Predict f at each query point by ordinary kriging, after taking the drift out of its neighbours.

    The neighbours come from several levels, which are random subsets of the rows. A level's edge is the
    farthest neighbour found in it. A neighbour's noise rises steeply toward the edge of its level, so the
    prediction has no jump where one neighbour gives way to another (Gribov and Krivoruchko 2004).

    Args:
        rows: Each neighbour's d offsets, target, weight and any known noise, (n, neighbours, columns).
        sizes: The number of neighbours from each level, counting its edge.
        metrics: The weights on the squared offsets with which the neighbours were found, (n, 2 d). The first
            d are for the first level, and the rest for all other levels.
        variogram: The variogram at each query point.
        training: Whether to return the statistics without a gradient.
    """
    d = metrics.shape[1] // 2
    squared_offsets = rows[:, :, :d].square().split([sizes[0], sum(sizes[1:])], dim=1)
    parts = zip(squared_offsets, metrics.chunk(2, dim=1), strict=True)
    squares = torch.cat([(part * metric[:, None]).sum(2) for part, metric in parts], dim=1)
    edge = (
        torch.cat([fraction_to_edge(level) for level in squares.split(sizes, dim=1)], dim=1).clamp(max=1) ** 3
    )
    rows = without_edges(rows, sizes)
    squares = without_edges(squares, sizes)
    offsets = rows[:, :, :d]
    y = rows[:, :, d]
    count = rows[:, :, d + 1]
    known = rows[:, :, d + 2 :].sum(2)  # zero if there is no column of known noise
    y = y - (offsets * variogram.drift[:, None]).sum(2)

    # The neighbours' differences from f at the query point have the covariance γ(hᵢ) + γ(hⱼ) − γ(hᵢ − hⱼ),
    # plus noise. That value of f is then their common mean, and is estimated by generalised least squares.
    gamma = variogram.among(torch.cat([torch.zeros_like(offsets[:, :1]), offsets], dim=1))
    to_query = gamma[:, 0, 1:]
    noise = (variogram.nugget + known) / count
    noise = noise + to_query * (JITTER + TAPER * edge / (1 + EDGE_MARGIN - edge) ** 2)
    eye = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
    covariance = to_query[:, :, None] + to_query[:, None] - gamma[:, 1:, 1:] + noise[:, :, None] * eye
    right_sides = torch.stack([torch.ones_like(y), y], dim=2)
    solved_ones, solved_y = torch.linalg.solve_ex(covariance, right_sides).result.unbind(2)
    precision = solved_ones.sum(1, keepdim=True)
    weights = solved_ones / precision
    variance = 1 / precision.abs()  # rounding error can make the precision negative
    mean = (weights * y).sum(1, keepdim=True)
    alpha = solved_y - mean * solved_ones
    misfit = (alpha * (y - mean)).mean(1, keepdim=True).relu() + LEAST_MISFIT

    total = variance + variogram.nugget
    std = (total * misfit).sqrt()
    statistics = _statistics(weights, alpha * total / std, (y - mean) / std, squares, total, misfit)
    return Kriged(
        mean[:, 0], variance[:, 0], misfit[:, 0], statistics.detach() if training else statistics, weights
    )


def krige_in_blocks(rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Variogram) -> Kriged:
    """Krige a training batch with gradient checkpointing, so that memory stays bounded at any batch size.

    The arguments and the result are those of `krige`, which predicts each query point from its neighbours.
    Autograd would keep a difference for each pair of neighbours, each input and each term. So a large batch
    is taken in blocks, and each block is computed again in the backward pass (Chen et al. 2016).
    """
    inputs = metrics.shape[1] // 2
    numbers_per_row = sum(sizes) ** 2 * (TERMS * inputs + OTHER_MATRICES)
    block_rows = max(1, BLOCK_NUMBERS // numbers_per_row)
    if len(rows) <= block_rows:
        return krige(rows, sizes, metrics, variogram, training=True)

    def krige_block(rows: Tensor, metrics: Tensor, *fields: Tensor) -> Kriged:
        return krige(rows, sizes, metrics, Variogram(*fields), training=True)

    blocks = zip(*(tensor.split(block_rows) for tensor in (rows, metrics, *variogram)), strict=True)
    results = [
        checkpoint(krige_block, *block, use_reentrant=False, preserve_rng_state=False) for block in blocks
    ]
    return Kriged._make(torch.cat(field) for field in zip(*results, strict=True))


def _statistics(
    weights: Tensor, residuals: Tensor, deviations: Tensor, squares: Tensor, total: Tensor, misfit: Tensor
) -> Tensor:
    """Summarise the neighbours as (n, STATISTICS) inputs for the network that corrects the prediction.

    The summaries are averages under weights made from the kriging weights. Those vanish at the edge of a
    neighbourhood, so the summaries, like the prediction, have no jump where one neighbour gives way to
    another.

    Args:
        weights: The kriging weights, (n, k).
        residuals: Roughly the neighbours' own leave-one-out errors, in standard deviations, (n, k).
        deviations: The neighbours' targets less the kriging mean, in standard deviations, (n, k).
        squares: The neighbours' squared distances in the search's metric, (n, k).
        total: The kriging variance plus the nugget, (n, 1).
        misfit: How much rougher the neighbours are than the variogram says, yᵀ K⁻¹ y / k, (n, 1).
    """
    # `broad` and `narrow` each sum to 1. The second is concentrated on the neighbours that matter most.
    broad = weights.abs() / weights.abs().sum(1, keepdim=True)
    concentration = broad.square().sum(1, keepdim=True)
    narrow = broad.square() / concentration
    positive_terms = [
        broad * residuals**2,
        narrow * residuals**2,
        broad * residuals.abs(),
        broad * deviations**2,
        narrow * deviations.abs(),
        broad * squares,
    ]
    signed_terms = [
        broad * residuals,
        narrow * residuals,
        broad * deviations,
        narrow * deviations,
        weights * deviations.abs(),
        weights * deviations / (1 + deviations.abs()),
    ]
    positive = torch.stack([term.sum(1) for term in positive_terms], dim=1)
    signed = torch.stack([term.sum(1) for term in signed_terms], dim=1)
    # Large values are compressed: positive ones by a logarithm, and signed ones to about their square root.
    logs = torch.cat([total, misfit, concentration, positive + 1e-3], dim=1).log() / 3
    return torch.cat([logs, signed / (1 + signed.square()).sqrt().sqrt()], dim=1)
