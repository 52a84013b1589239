"""Ordinary kriging from a question's neighbours, in plain torch. `fused.kriging` restates it for a CPU.

Offsets are in units of the rows' spacing, and targets in units of the usual difference between neighbours.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# A variogram has this many terms, each with its own metric, amplitude and power.
TERMS = 2
# Past this many inputs, metrics keep to the axes.
MAX_SHEARED_INPUTS = 4
# A neighbour gets this many times its variogram as noise, times s / (1 − s)², where s rises to 1 at the edge.
TAPER, EDGE_MARGIN = 0.1, 1e-3
# s is measured from this share of the nearest neighbour's squared distance, or all would be near the edge
# in a hole, or among many inputs.
INNER = 0.8
# Of a neighbour's variogram. With less noise, float32 could not factorise.
JITTER = 1e-5
# Neighbours that all agree make the variance this small, but not zero.
LEAST_MISFIT = 1e-5
# Of an expert at the edge. It only matters if all are equally far.
LEAST_WEIGHT = 1e-5
STATISTICS = 15
# A lag is found by so many bisections of its logarithm, between minus and plus this limit.
BISECTIONS, LOG_LAG_LIMIT = 40, 30.0


class Variogram(NamedTuple):
    """γ(h) = nugget + Σ amplitude × ((1 + |U diag(scale) h|²)^power − 1), for each of n questions.

    Each term is smooth within its scale, and grows as a power beyond (Schlather and Moreva 2017). U is a unit
    upper triangle.
    """

    scale: Tensor  # (n, TERMS × d)
    shear: Tensor  # (n, TERMS × shears), the entries of each U, row by row
    drift: Tensor  # (n, d), the slopes of a linear trend, which is taken out before kriging
    amplitude: Tensor  # (n, TERMS)
    power: Tensor  # (n, TERMS), between 0 and 1
    nugget: Tensor  # (n, 1)

    @staticmethod
    def widths(inputs: int) -> list[int]:
        shears = inputs * (inputs - 1) // 2 if inputs <= MAX_SHEARED_INPUTS else 0
        return [TERMS * inputs, TERMS * shears, inputs, TERMS, TERMS, 1]

    def mapped(self, offsets: Tensor, term: int) -> Tensor:
        """Offsets (n, k, d) in one term's metric."""
        d = offsets.shape[2]
        scaled = offsets * self.scale[:, None, term * d : (term + 1) * d]
        if not self.shear.shape[1]:
            return scaled
        columns, shears = list(scaled.unbind(2)), iter(self.shear.chunk(TERMS, dim=1)[term].unbind(1))
        for row in range(d):
            for column in range(row + 1, d):
                columns[row] = columns[row] + next(shears)[:, None] * columns[column]
        return torch.stack(columns, dim=2)

    def lag_reaching(self, level: Tensor, directions: Tensor) -> Tensor:
        """Return how far along each unit direction (n, k, d) the variogram reaches `level`, as (n, k).

        Half the square of the drift's change counts too, and the nugget does not.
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
            low = torch.where(value < level, middle, low)
            high = torch.where(value < level, high, middle)
        return high.exp()

    def among(self, offsets: Tensor) -> Tensor:
        """Without the nugget, between all pairs of offsets: (n, k, k)."""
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
    mean: Tensor  # (n,)
    variance: Tensor  # of f
    misfit: Tensor  # yᵀ K⁻¹ y per neighbour: how much rougher the neighbours are than the variogram says
    statistics: Tensor  # (n, STATISTICS), of the neighbours' residuals
    weights: Tensor | None = None  # (n, k), of the neighbours that are no edge


def nearness(squares: Tensor) -> Tensor:
    """From a level's ascending squared distances, (n, k + 1), to shares of the way to its edge, the last."""
    inner = INNER * squares[:, :1]
    return (squares[:, :-1] - inner) / (squares[:, -1:] - inner + 1e-20)


def without_edges(values: Tensor, sizes: list[int]) -> Tensor:
    return torch.cat([level[:, :-1] for level in values.split(sizes, dim=1)], dim=1)


def krige(
    rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Variogram, training: bool = False
) -> Kriged:
    """From `Neighbours.rows`, whose first level was found in one metric and the others in another.

    `metrics` (n, 2 d) has the weights of both on the squared offsets.

    A neighbour's noise grows without bound toward the edge of its level, so the prediction has no jump where
    it gives way to another (Gribov and Krivoruchko 2004). In `training`, the statistics have no gradient.
    """
    d = metrics.shape[1] // 2
    parts = zip(
        rows[:, :, :d].square().split([sizes[0], sum(sizes[1:])], dim=1), metrics.chunk(2, dim=1), strict=True
    )
    squares = torch.cat([(part * metric[:, None]).sum(2) for part, metric in parts], dim=1)
    edge = torch.cat([nearness(level) for level in squares.split(sizes, dim=1)], dim=1).clamp(max=1) ** 3
    rows, squares = without_edges(rows, sizes), without_edges(squares, sizes)
    offsets, y, count, known = rows[:, :, :d], rows[:, :, d], rows[:, :, d + 1], rows[:, :, d + 2 :].sum(2)
    y = y - (offsets * variogram.drift[:, None]).sum(2)

    # The covariance of the neighbours' differences from f at the question, which is then their common mean.
    gamma = variogram.among(torch.cat([torch.zeros_like(offsets[:, :1]), offsets], dim=1))
    own = gamma[:, 0, 1:]
    noise = (variogram.nugget + known) / count + own * (JITTER + TAPER * edge / (1 + EDGE_MARGIN - edge) ** 2)
    eye = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
    covariance = own[:, :, None] + own[:, None] - gamma[:, 1:, 1:] + noise[:, :, None] * eye
    of_ones, of_y = torch.linalg.solve_ex(
        covariance, torch.stack([torch.ones_like(y), y], dim=2)
    ).result.unbind(2)
    precision = of_ones.sum(1, keepdim=True)
    weights, variance = of_ones / precision, 1 / precision.abs()  # rounding may turn its sign
    mean = (weights * y).sum(1, keepdim=True)
    alpha = of_y - mean * of_ones
    misfit = (alpha * (y - mean)).mean(1, keepdim=True).relu() + LEAST_MISFIT

    total = variance + variogram.nugget
    std = (total * misfit).sqrt()
    statistics = _statistics(weights, alpha * total / std, (y - mean) / std, squares, total, misfit)
    return Kriged(
        mean[:, 0], variance[:, 0], misfit[:, 0], statistics.detach() if training else statistics, weights
    )


def _statistics(
    weights: Tensor, residuals: Tensor, deviations: Tensor, squares: Tensor, total: Tensor, misfit: Tensor
) -> Tensor:
    """Means under the kriging weights, which vanish at the edge, so that these have no jumps either.

    `residuals` are near the neighbours' own leave-one-out errors, and `deviations` are from the kriging mean.
    """
    broad = weights.abs() / weights.abs().sum(1, keepdim=True)
    focus = broad.square().sum(1, keepdim=True)
    narrow = broad.square() / focus
    sizes = [
        broad * residuals**2,
        narrow * residuals**2,
        broad * residuals.abs(),
        broad * deviations**2,
        narrow * deviations.abs(),
        broad * squares,
    ]
    signed = [
        broad * residuals,
        narrow * residuals,
        broad * deviations,
        narrow * deviations,
        weights * deviations.abs(),
        weights * deviations / (1 + deviations.abs()),
    ]
    size, sign = (torch.stack([each.sum(1) for each in group], dim=1) for group in (sizes, signed))
    logs = torch.cat([total, misfit, focus, size + 1e-3], dim=1).log() / 3
    return torch.cat([logs, sign / (1 + sign.square()).sqrt().sqrt()], dim=1)
