"""The entry points of the compiled CPU code that kriges each query point from its nearest training rows.

They take tensors or NumPy arrays, and equal `krige` in gp/nearest/kriging.py, which is plain torch and
documents the arguments in full. `auto/members/nearest/posterior.py` uses them on the CPU.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd.function import once_differentiable

from prospar_lightning._backends.jit import as_array
from prospar_lightning._backends.nearest import kriging
from prospar_lightning._backends.nearest.kriging import RESULTS, Problem
from prospar_lightning.gp.nearest.kriging import STATISTICS, Kriged, Variogram

# Fewer rows than this are not worth waking other threads for.
FEW_ROWS = 64


def threads_for(rows: int) -> int | None:
    """Return how many threads a compiled function should use for `rows` query points.

    That is 1 for a few points, and otherwise None, which stands for torch's thread count.
    """
    return 1 if rows < FEW_ROWS else None


def _forward(problem: Problem, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Krige the n query points of `problem` from their k neighbours each, and return two arrays.

    The first, (n, RESULTS + STATISTICS), holds the mean, the variance, the misfit (how much rougher the
    neighbours are than the variogram says) and summaries of the neighbours' residuals. The second is
    (n, kept). `kept` is 0 for nothing, k for the kriging weights, or 2 k for the weights and α = K⁻¹
    (y − mean), which the backward pass needs.
    """
    results = np.empty((len(problem.rows), RESULTS + STATISTICS), problem.rows.dtype)
    solved = np.empty((len(problem.rows), kept), problem.rows.dtype)
    kriging.forward(results, solved, problem, threads=threads_for(len(results)))
    return results, solved


class _Krige(torch.autograd.Function):
    """The compiled kriging of query points from their neighbours, with its gradient, as one node of autograd.

    Its argument `variogram` is one matrix, with the fields of a `Variogram` side by side.
    """

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Tensor
    ) -> tuple[Tensor, ...]:
        """Krige n query points from their neighbours `rows`, and return the results and the statistics.

        The results (n, RESULTS) are the mean, the variance and the misfit, which says how much rougher the
        neighbours are than the variogram expects. The statistics (n, STATISTICS) summarise the neighbours'
        residuals, and have no gradient. `krige` in this module describes the arguments.
        """
        ctx.problem = Problem(as_array(rows), np.array(sizes), as_array(metrics), as_array(variogram))
        neighbours = sum(sizes) - len(sizes)
        kept = 2 * neighbours if any(ctx.needs_input_grad) else 0
        results, ctx.solved = _forward(ctx.problem, kept)
        moments = from_numpy(results[:, :RESULTS])
        statistics = from_numpy(results[:, RESULTS:])
        ctx.mark_non_differentiable(statistics)
        return moments, statistics

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients of the neighbour search's `metrics` and of the `variogram`'s parameters.

        `upstream` (n, RESULTS) is the gradient of each query point's kriging mean, variance and misfit (the
        roughness of its neighbours, relative to the variogram).
        """
        problem = ctx.problem
        fields = ctx.problem.variogram.shape[1]
        gradients = np.empty((len(upstream), fields + problem.metrics.shape[1]), problem.rows.dtype)
        kriging.backward(
            gradients, as_array(upstream), ctx.solved, problem, threads=threads_for(len(upstream))
        )
        return None, None, from_numpy(gradients[:, fields:]), from_numpy(gradients[:, :fields])


def krige(rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Variogram) -> Kriged:
    """Predict each of n query points by ordinary kriging from its neighbours, in compiled code for training.

    `rows` (n, slots, columns) holds the neighbours' offsets and targets. They come from several levels, which
    are subsets of the training rows of rising density, and `sizes` says how many from each. `metrics`
    (n, 2 d) holds the weights on the squared offsets with which they were found.

    This equals `krige` in gp/nearest/kriging.py, but gradients reach only `metrics` and `variogram`. The
    statistics of the neighbours' residuals have no gradient, and the kriging weights are not returned.
    """
    moments, statistics = _Krige.apply(rows, sizes, metrics, torch.cat(variogram, dim=1))
    mean, variance, misfit = moments.unbind(1)
    return Kriged(mean, variance, misfit, statistics)


def krige_with_weights(rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Variogram) -> Kriged:
    """Predict each of n query points by kriging from its neighbours, and return the kriging weights too.

    Nothing has a gradient. `rows` (n, slots, columns) holds the neighbours' offsets and targets, `sizes` how
    many come from each subset of the training rows that was searched, and `metrics` (n, 2 d) the weights on
    the squared offsets with which they were found.
    """
    problem = Problem(
        as_array(rows), np.array(sizes), as_array(metrics), as_array(torch.cat(variogram, dim=1))
    )
    results, weights = map(from_numpy, _forward(problem, sum(sizes) - len(sizes)))
    mean, variance, misfit = results[:, :RESULTS].unbind(1)
    return Kriged(mean, variance, misfit, results[:, RESULTS:], weights)


def krige_arrays(rows: np.ndarray, sizes: list[int], metrics: np.ndarray, variogram: Any) -> Any:
    """Predict each of n query points by kriging from its neighbours, with NumPy arrays in place of tensors.

    Returns a `Kriged` of arrays, without the kriging weights. `rows` (n, slots, columns) holds the
    neighbours' offsets and targets, `sizes` how many come from each subset of the training rows that was
    searched, and `metrics` (n, 2 d) the weights on the squared offsets with which they were found.
    `variogram` is a `Variogram` of arrays.
    """
    results, _ = _forward(Problem(rows, np.array(sizes), metrics, np.concatenate(variogram, axis=1)), 0)
    parts: Any = *results.T[:RESULTS], results[:, RESULTS:]
    return Kriged(*parts)
