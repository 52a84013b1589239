"""Compiled versions of `krige` in gp/nearest/kriging.py, for tensors and for NumPy arrays.

`auto/members/nearest/posterior.py` uses them on the CPU. The plain function documents the arguments.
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
    """Return the `threads` to give a kernel for this many rows: 1, or None for torch's thread count."""
    return 1 if rows < FEW_ROWS else None


def _forward(problem: Problem, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Krige, and return the results (n, RESULTS + STATISTICS) and the solved vectors (n, kept).

    With k neighbours, `kept` is 0 for none of the vectors, k for the kriging weights, or 2 k for the weights
    and α, which the backward pass needs.
    """
    results = np.empty((len(problem.rows), RESULTS + STATISTICS), problem.rows.dtype)
    solved = np.empty((len(problem.rows), kept), problem.rows.dtype)
    kriging.forward(results, solved, problem, threads=threads_for(len(results)))
    return results, solved


class _Krige(torch.autograd.Function):
    """The compiled kriging as one node of autograd. `variogram` has a `Variogram`'s fields side by side."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Tensor
    ) -> tuple[Tensor, ...]:
        """Return the mean, variance and misfit as (n, RESULTS), and the statistics (n, STATISTICS)."""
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
        """Return the gradients of `metrics` and `variogram`, from that of the results (n, RESULTS)."""
        problem = ctx.problem
        fields = ctx.problem.variogram.shape[1]
        gradients = np.empty((len(upstream), fields + problem.metrics.shape[1]), problem.rows.dtype)
        kriging.backward(
            gradients, as_array(upstream), ctx.solved, problem, threads=threads_for(len(upstream))
        )
        return None, None, from_numpy(gradients[:, fields:]), from_numpy(gradients[:, :fields])


def krige(rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Variogram) -> Kriged:
    """Krige each query point from its neighbours, as `krige` in gp/nearest/kriging.py does in training.

    No gradient reaches `rows`, the statistics have no gradient, and the kriging weights are not returned.
    """
    moments, statistics = _Krige.apply(rows, sizes, metrics, torch.cat(variogram, dim=1))
    mean, variance, misfit = moments.unbind(1)
    return Kriged(mean, variance, misfit, statistics)


def krige_with_weights(rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Variogram) -> Kriged:
    """Do what `krige` does without any gradient, and also return the kriging weights."""
    problem = Problem(
        as_array(rows), np.array(sizes), as_array(metrics), as_array(torch.cat(variogram, dim=1))
    )
    results, weights = map(from_numpy, _forward(problem, sum(sizes) - len(sizes)))
    mean, variance, misfit = results[:, :RESULTS].unbind(1)
    return Kriged(mean, variance, misfit, results[:, RESULTS:], weights)


def krige_arrays(rows: np.ndarray, sizes: list[int], metrics: np.ndarray, variogram: Any) -> Any:
    """Do what `krige` does, but with NumPy arrays in place of tensors in the arguments and the result."""
    results, _ = _forward(Problem(rows, np.array(sizes), metrics, np.concatenate(variogram, axis=1)), 0)
    parts: Any = *results.T[:RESULTS], results[:, RESULTS:]
    return Kriged(*parts)
