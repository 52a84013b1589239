"""The fused kernels behind the same four functions as `gp.portable`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from prospar_lightning.gp.factors import SUMS, Factors
from prospar_lightning.gp.fused import pairs, select
from prospar_lightning.gp.fused import whiten as whitening
from prospar_lightning.gp.fused.jit import as_arrays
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
    @staticmethod
    def forward(ctx: Any, x: Tensor, slots: Tensor, peak: Tensor, kernel: tuple, *factors: Tensor) -> Tensor:
        ctx.pairs = pairs.sort_pairs(as_arrays(slots), len(factors[0]))
        ctx.kernel = kernel
        ctx.save_for_backward(x, peak, *factors)
        shares, out = x.new_empty(len(ctx.pairs[1]), SUMS), x.new_zeros(len(x), SUMS)
        pairs.forward(x, ctx.pairs, *_split(factors), kernel, peak, shares)
        pairs.add_by_row(shares.numpy(), ctx.pairs[1], out.numpy())
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, peak, *factors = ctx.saved_tensors
        matrices, gates = _split(factors)
        grads = *(x.new_zeros(matrix.shape) for matrix in matrices[1:]), x.new_zeros(4, len(gates[0]))
        pairs.backward(
            x, ctx.pairs, matrices, gates, ctx.kernel, torch.cat([upstream, peak[:, None]], dim=1), grads
        )
        return None, None, None, None, None, *grads[:-1], *grads[-1][:3], grads[-1][3].sum()


def _split(factors: Sequence[Any]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """The leading fields of `Factors`, as the kernels take them: the matrices, and the gates."""
    return tuple(factors[:6]), (*factors[6:9], factors[9].reshape(1))


def _kernel(factors: Factors) -> tuple[int, float]:
    return KERNELS[factors.kernel], cutoff(factors.centre.dtype)


def whiten(points: Tensor, nugget: Tensor, kernel: str) -> Tensor:
    return _Whiten.apply(points, nugget, KERNELS[kernel])


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    return _Sums.apply(x, slots, peak, _kernel(factors), *factors[:10])


def shortlist(features: Tensor, weights: Tensor, groups: int, depth: int) -> Tensor:
    out = torch.empty(len(features), groups * depth, dtype=torch.int64)
    select.shortlist(features, weights, groups, out)
    return out


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    candidates = candidates.contiguous()
    sorted_pairs = pairs.sort_pairs(candidates.numpy(), len(factors.centre))
    scores = x.new_empty(len(sorted_pairs[1]))
    pairs.score(x, sorted_pairs, *_split(factors), _kernel(factors), scores)
    keys, slots = torch.empty(len(x), count, dtype=torch.float64), candidates.new_empty(len(x), count)
    select.best((scores, sorted_pairs[2], candidates), factors.ids, keys, slots)
    return keys, slots
