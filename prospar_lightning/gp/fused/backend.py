"""The fused kernels as a `Backend`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd.function import once_differentiable

from prospar_lightning.gp import portable
from prospar_lightning.gp.experts import Experts, Shared
from prospar_lightning.gp.factors import Factors, Prepared
from prospar_lightning.gp.fused import arrays, pairs, shapes, whiten
from prospar_lightning.gp.fused.jit import as_array
from prospar_lightning.gp.fused.records import Arrays, Fixed, Gates, Kernel, Matrices, Shapes, Weights
from prospar_lightning.gp.kernels import KERNELS, cutoff

_SHARED = {"shared_map": 3, "shared_log_noise": 1, "typical": 2}  # with their number of axes in the kernels
_OWN = [name for name in Weights._fields if name not in _SHARED]
_AXES = {"map": 3, "log_noise": 1} | _SHARED
_USED = (*Matrices._fields, *Gates._fields)


def _tensors(values: Iterable[np.ndarray]) -> tuple[Tensor, ...]:
    return tuple(map(from_numpy, values))


class _Prepare(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, fixed: Fixed, order: int, *flat: Tensor | None) -> tuple[Tensor, ...]:
        dtype = fixed.spread.dtype
        weights = Weights._make(
            np.empty((0,) * _AXES[name], dtype)
            if value is None
            else as_array(value[None] if name in _SHARED else value)
            for name, value in zip(Weights._fields, flat, strict=True)
        )
        count, m, d = weights.offsets.shape
        sizes = Shapes((d, d), (m, d), (m,), (m, m), (), (), (), (2,))  # type: ignore[arg-type]
        out, whitener = (
            Shapes._make(np.empty((count, *size), dtype) for size in sizes),
            np.empty((count, m, m), dtype),
        )
        shapes.forward(np.empty(0, dtype), weights, fixed, out)
        whiten.forward(out.points, out.nugget, order, whitener)
        ctx.kept = weights, fixed, order, out, whitener
        made = out._asdict() | {"whitener": whitener, "priors": out.priors.sum(0, np.float64).astype(dtype)}
        return _tensors(made[name] for name in Prepared._fields)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        weights, fixed, order, out, whitener = ctx.kept
        given = dict(zip(Prepared._fields, map(as_array, upstream), strict=True))
        on_points, on_nugget = np.empty_like(out.points), np.empty_like(out.nugget)
        whiten.backward(out.points, whitener, given.pop("whitener"), order, on_points, on_nugget)
        on_points += given["points"]
        grads = Weights._make(
            np.empty((len(whitener) * bool(len(w)), *w.shape[1:]), w.dtype) for w in weights
        )
        on_shapes = Shapes(**given | {"points": on_points, "nugget": on_nugget, "priors": out.priors})
        shapes.backward(given["priors"], weights, fixed, out, on_shapes, grads)
        each = (
            None if not len(grad) else from_numpy(np.asarray(grad.sum(0)) if name in _SHARED else grad)
            for name, grad in zip(Weights._fields, grads, strict=True)
        )
        return None, None, *each


class _Sums(torch.autograd.Function):
    """Autograd sees only tensors that are arguments, so those of the factors come again, flat."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors, *_: Tensor) -> Tensor:
        total, ctx.pairs = arrays.sums(as_array(x), as_array(slots), as_array(peak), views(factors))
        ctx.factors = factors
        ctx.save_for_backward(x, slots, peak)
        return from_numpy(total)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (x, slots, peak), experts = ctx.saved_tensors, views(ctx.factors)
        if torch.is_grad_enabled():
            return _differentiable_backward(x, slots, peak, ctx.factors, upstream)
        rows, count = as_array(x), len(experts.ids)
        # The kernel skips the gradients that have no entries.
        wanted = count * any(ctx.needs_input_grad[1:])
        grads = Matrices._make(
            np.zeros((wanted, *matrix.shape[1:]), rows.dtype) for matrix in experts.matrices
        )
        gate_grads = Gates._make(np.zeros((len(Gates._fields), count), rows.dtype))
        on_pairs = np.empty((len(ctx.pairs.rows) * x.requires_grad, x.shape[1]), rows.dtype)
        given = np.concatenate([as_array(upstream), as_array(peak)[:, None]], axis=1)
        pairs.backward(rows, ctx.pairs, experts, given, grads, gate_grads, on_pairs)
        on_x = from_numpy(pairs.add_by_row(on_pairs, ctx.pairs.rows, len(x))) if x.requires_grad else None
        if not wanted:
            return on_x, *[None] * (3 + len(_USED))
        gate_grads = gate_grads._replace(exponent=np.asarray(gate_grads.exponent.sum()))
        return on_x, None, None, None, *_tensors([*grads, *gate_grads])


def _differentiable_backward(
    x: Tensor, slots: Tensor, peak: Tensor, factors: Factors, upstream: Tensor
) -> tuple[Tensor | None, ...]:
    """For second derivatives, plain torch takes over."""
    inputs = [x, None, None, None, *(getattr(factors, name) for name in _USED)]
    # Views, so that no gradient is counted again through another input that depends on this one.
    inputs = [value.view_as(value) if value is not None and value.requires_grad else None for value in inputs]
    factors = factors._replace(
        **{name: v for name, v in zip(_USED, inputs[-len(_USED) :], strict=True) if v is not None}
    )
    total = portable.sums(x if inputs[0] is None else inputs[0], slots, peak, factors)
    found = iter(
        torch.autograd.grad(total, [v for v in inputs if v is not None], upstream, create_graph=True)
    )
    return tuple(None if value is None else next(found) for value in inputs)


def views(factors: Factors) -> Arrays:
    if "fused" not in factors.cache:
        factors.cache["fused"] = Arrays(
            Matrices._make(as_array(getattr(factors, name)) for name in Matrices._fields),
            Gates._make(as_array(getattr(factors, name)).reshape(-1) for name in Gates._fields),
            Kernel(KERNELS[factors.kernel], cutoff(factors.centre.dtype)),
            as_array(factors.ids),
        )
    return factors.cache["fused"]


def prepare(experts: Experts, shared: Shared) -> Prepared:
    spread = as_array(experts.spread)
    home = np.empty((0, 0, 0), spread.dtype) if experts.home is None else as_array(experts.home)
    fixed = Fixed(spread, home, float(shared.likeness), float(shared.stillness), float(shared.strength))
    flat = *(getattr(experts, name) for name in _OWN), shared.map, shared.log_noise, shared.typical
    return Prepared._make(_Prepare.apply(fixed, KERNELS[shared.kernel], *flat))


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    return _Sums.apply(x, slots, peak, factors, *(getattr(factors, name) for name in _USED))


def shortlist(features: Tensor, weights: Tensor, groups: int, depth: int) -> Tensor:
    return from_numpy(arrays.shortlist(as_array(features), as_array(weights), groups, depth))


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    keys, slots = arrays.best(as_array(x), as_array(candidates), views(factors), count)
    return from_numpy(keys), from_numpy(slots)
