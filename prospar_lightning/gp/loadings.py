"""A Gaussian process's error as a weighted sum of independent standard normal variables.

Every model that the automatic fit averages describes its joint uncertainty in this way. Draws, covariances
and the variances of averages all follow from it, and so agree with each other.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

# Sparse loadings are made dense in blocks of about this many entries.
DENSE_CELLS = 2**22
# This is added under a square root, so that a variance of zero has a finite gradient.
TINY = 1e-300


class Loadings(NamedTuple):
    """A square root Φ (n, width) of a GP's posterior covariance at n points, stored dense or sparse.

    The deviation from the mean is f(x) − μ(x) = Φ(x) ε, where ε is standard normal and is the same for all x.
    A row of Φ depends only on its own point, so a fixed ε gives a function that can be evaluated anywhere.
    """

    values: Tensor  # (n, c), the entries of each row
    width: int
    columns: Tensor | None = None  # (n, c), where those entries stand. None if c is the whole width
    # A further variance (n,) that is independent from point to point, and so is no part of Φ.
    independent: Tensor | float = 0.0

    @classmethod
    def dense(cls, values: Tensor) -> "Loadings":
        return cls(values, values.shape[1])

    @classmethod
    def with_variance(cls, values: Tensor, variance: Tensor) -> "Loadings":
        """Return dense loadings from `values` (n, c), with each row rescaled to give its `variance` (n,).

        A row's variance is its squared norm. The correlations between the rows do not change.
        """
        present = torch.linalg.vector_norm(values, dim=1).clamp(min=TINY**0.5)
        return cls.dense(values * ((variance + TINY).sqrt() / present)[:, None])

    def times(self, matrix: Tensor) -> Tensor:
        """Multiply the loading matrix Φ (n, width) by a `matrix` (width, s), and return (n, s).

        If the matrix is standard normal, the result is s draws of the GP's deviation from its mean.
        """
        if self.columns is None:
            return self.values @ matrix
        return embedding_bag(self.columns, matrix, mode="sum", per_sample_weights=self.values)

    def weighted_sum(self, weights: Tensor) -> Tensor:
        """Return the sum (width,) of the loading matrix's rows, each times its entry of `weights` (n,).

        These are the loadings of the same weighted sum of the GP's values, such as an average.
        """
        if self.columns is None:
            return weights @ self.values
        entries = (weights[:, None] * self.values).flatten()
        return entries.new_zeros(self.width).index_add_(0, self.columns.flatten(), entries)

    def gram(self) -> Tensor:
        """Return the covariance Φ Φᵀ (n, n) that the loading matrix Φ gives, without `independent`."""
        if self.columns is None:
            return self.values @ self.values.T
        size = max(1, DENSE_CELLS // self.width)
        blocks = [
            self.times(values.new_zeros(self.width, len(values)).scatter_add_(0, columns.T, values.T))
            for values, columns in zip(self.values.split(size), self.columns.split(size), strict=True)
        ]
        gram = torch.cat(blocks, dim=1)
        return (gram + gram.T) / 2


def covariance_of(blocks: list[Loadings], x: Tensor) -> Tensor:
    """Return a GP's covariance (n, n) between the points x (n, d), from a square root of it.

    Each of the `blocks` holds the rows of that square root for a consecutive run of the points. Their
    `independent` variance is added on the diagonal, and between points that are equal.
    """
    columns = [block.columns for block in blocks if block.columns is not None]
    values = torch.cat([block.values for block in blocks])
    covariance = Loadings(values, blocks[0].width, torch.cat(columns) if columns else None).gram()
    independent = torch.cat([block.independent + x.new_zeros(len(block.values)) for block in blocks])
    if independent.any():
        _, point = x.unique(dim=0, return_inverse=True)
        covariance += (point[:, None] == point) * independent
    return covariance
