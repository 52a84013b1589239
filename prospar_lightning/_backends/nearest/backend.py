"""The fused kriging for tensors, as one node of autograd, and for plain arrays."""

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
    return 1 if rows < FEW_ROWS else None


def _forward(problem: Problem, kept: int) -> tuple[np.ndarray, np.ndarray]:
    results, solved = (
        np.empty((len(problem.rows), size), problem.rows.dtype) for size in (RESULTS + STATISTICS, kept)
    )
    kriging.forward(results, solved, problem, threads=threads_for(len(results)))
    return results, solved


class _Krige(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.problem = Problem(as_array(rows), np.array(sizes), as_array(metrics), as_array(variogram))
        results, ctx.solved = _forward(ctx.problem, 2 * (sum(sizes) - len(sizes)) * any(ctx.needs_input_grad))
        moments, statistics = from_numpy(results[:, :RESULTS]), from_numpy(results[:, RESULTS:])
        ctx.mark_non_differentiable(statistics)
        return moments, statistics

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        problem, fields = ctx.problem, ctx.problem.variogram.shape[1]
        gradients = np.empty((len(upstream), fields + problem.metrics.shape[1]), problem.rows.dtype)
        kriging.backward(
            gradients, as_array(upstream), ctx.solved, problem, threads=threads_for(len(upstream))
        )
        return None, None, from_numpy(gradients[:, fields:]), from_numpy(gradients[:, :fields])


def krige(rows: Tensor, sizes: list[int], metrics: Tensor, variogram: Variogram) -> Kriged:
    """As `kriging.krige` in training: with no gradient by the rows, and none of the statistics."""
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
    results, _ = _forward(Problem(rows, np.array(sizes), metrics, np.concatenate(variogram, axis=1)), 0)
    parts: Any = *results.T[:RESULTS], results[:, RESULTS:]
    return Kriged(*parts)
