"""The fused kernels as a `Backend`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from prospar_lightning.gp.factors import SUMS, Factors
from prospar_lightning.gp.fused import pairs, select
from prospar_lightning.gp.fused import whiten as whitening
from prospar_lightning.gp.fused.jit import as_arrays
from prospar_lightning.gp.fused.records import Gates, Kernel, Matrices
from prospar_lightning.gp.kernels import KERNELS, cutoff


class _Whiten(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, nugget: Tensor, order: int) -> Tensor:
        whitener = points.new_empty(*nugget.shape, nugget.shape[1])
        whitening.forward(points, nugget, order, whitener)
        ctx.save_for_backward(points, whitener)
        ctx.order = order
        return whitener

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        points, whitener = ctx.saved_tensors
        grads = points.new_empty(points.shape), points.new_empty(points.shape[:2])
        whitening.backward((points, whitener, upstream), ctx.order, grads)
        return *grads, None


class _Sums(torch.autograd.Function):
    """Autograd sees only tensors that are arguments, so the factors come flat."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, slots: Tensor, peak: Tensor, kernel: Kernel, *flat: Tensor) -> Tensor:
        matrices, gates = _unflatten(flat)
        ctx.pairs, ctx.kernel = pairs.sort_pairs(as_arrays(slots), len(matrices.centre)), kernel
        ctx.save_for_backward(x, peak, *flat)
        shares, out = x.new_empty(len(ctx.pairs.rows), SUMS), x.new_zeros(len(x), SUMS)
        pairs.forward(x, ctx.pairs, matrices, gates, kernel, peak, shares)
        pairs.add_by_row(shares.numpy(), ctx.pairs.rows, out.numpy())
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, peak, *flat = ctx.saved_tensors
        matrices, gates = _unflatten(flat)
        grads = Matrices._make(x.new_zeros(matrix.shape) for matrix in matrices)
        gate_grads = Gates._make(x.new_zeros(len(gates), len(matrices.centre)))
        given = torch.cat([upstream, peak[:, None]], dim=1)
        pairs.backward(x, ctx.pairs, matrices, gates, ctx.kernel, given, grads, gate_grads)
        gate_grads = gate_grads._replace(exponent=gate_grads.exponent.sum(0, keepdim=True))
        return None, None, None, None, *grads._replace(centre=None), *gate_grads


def _unflatten(flat: Sequence[Tensor]) -> tuple[Matrices, Gates]:
    count = len(Matrices._fields)
    return Matrices._make(flat[:count]), Gates._make(flat[count:])


def _matrices(factors: Factors) -> Matrices:
    return Matrices._make(getattr(factors, name) for name in Matrices._fields)


def _gates(factors: Factors) -> Gates:
    return Gates(factors.log_variance, factors.temperature, factors.noise, factors.exponent.reshape(1))


def _kernel(factors: Factors) -> Kernel:
    return Kernel(KERNELS[factors.kernel], cutoff(factors.centre.dtype))


def whiten(points: Tensor, nugget: Tensor, kernel: str) -> Tensor:
    return _Whiten.apply(points, nugget, KERNELS[kernel])


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    return _Sums.apply(x, slots, peak, _kernel(factors), *_matrices(factors), *_gates(factors))


def shortlist(features: Tensor, weights: Tensor, groups: int, depth: int) -> Tensor:
    out = torch.empty(len(features), groups * depth, dtype=torch.int64)
    select.shortlist(features, weights, groups, out)
    return out


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    candidates = candidates.contiguous()
    sorted_pairs = pairs.sort_pairs(candidates.numpy(), len(factors.centre))
    scores = x.new_empty(len(sorted_pairs.rows))
    pairs.score(x, sorted_pairs, _matrices(factors), _gates(factors), _kernel(factors), scores)
    keys, slots = torch.empty(len(x), count, dtype=torch.float64), candidates.new_empty(len(x), count)
    select.best((scores, sorted_pairs.places, candidates), factors.ids, keys, slots)
    return keys, slots
