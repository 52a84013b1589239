"""`portable.prepare` as one step of autograd."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd.function import once_differentiable

from prospar_lightning.gp.envelopes import width
from prospar_lightning.gp.experts import EXPONENT_RATE, LOG_LIMIT, Experts, Shared
from prospar_lightning.gp.factors import Prepared
from prospar_lightning.gp.fused import envelopes, shapes, whiten
from prospar_lightning.gp.fused.jit import as_array
from prospar_lightning.gp.fused.records import Fixed, Frames, Shapes, Weights
from prospar_lightning.gp.kernels import KERNELS

_SHARED = {"shared_map": 3, "shared_log_noise": 1, "typical": 2}  # with their number of axes in the kernels
_OWN = [name for name in Weights._fields if name not in _SHARED]
_AXES = {"map": 3, "log_noise": 1} | _SHARED


def _weights(flat: tuple[Tensor | None, ...], dtype: np.dtype) -> Weights:
    return Weights._make(
        np.empty((0,) * _AXES[name], dtype)
        if value is None
        else as_array(value)[None if name in _SHARED else ...]
        for name, value in zip(Weights._fields, flat, strict=True)
    )


class _Prepare(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        experts: Experts,
        shared: Shared,
        log_exponent: Tensor,
        corrections: Tensor | None,
        *flat: Tensor | None,
    ) -> tuple[Tensor | None, ...]:
        spread, home, order = as_array(experts.spread), experts.home, KERNELS[shared.kernel]
        dtype, ties = spread.dtype, (shared.likeness, shared.stillness, shared.strength)
        fixed = Fixed(
            spread, np.empty((0, 0, 0), dtype) if home is None else as_array(home), *map(float, ties)
        )
        weights = _weights(flat, dtype)
        count, m, d = weights.offsets.shape
        sizes = dict(transform=(d, d), points=(m, d), nugget=(m,), q_root=(m, m), priors=(2,))  # noqa: C408
        out = Shapes._make(np.empty((count, *sizes.get(name, ())), dtype) for name in Shapes._fields)
        whitener, power = np.empty((count, m, m), dtype), EXPONENT_RATE * float(log_exponent)
        exponent = math.exp(min(max(power, -LOG_LIMIT), LOG_LIMIT))
        shapes.forward(np.empty(0, dtype), weights, fixed, out)
        whiten.forward(out.points, out.nugget, order, whitener)
        made = out._asdict() | {"whitener": whitener, "exponent": np.array(exponent, dtype)}
        made["priors"], frames = out.priors.sum(0, np.float64).astype(dtype), None
        if corrections is not None:
            frames = Frames(
                as_array(corrections), as_array(experts.centre), out.transform, out.points, shared.tilted
            )
            made["envelopes"] = np.empty((count, width(d, shared.tilted)), dtype)
            envelopes.forward(made["envelopes"], frames, out, exponent)
        ctx.kept = (
            weights,
            fixed,
            order,
            out,
            whitener,
            frames,
            EXPONENT_RATE * exponent * (abs(power) <= LOG_LIMIT),
        )
        return tuple(from_numpy(made[name]) if name in made else None for name in Prepared._fields)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *upstream: Tensor | None) -> tuple[Tensor | None, ...]:
        weights, fixed, order, out, whitener, frames, exponent_slope = ctx.kept
        given = {
            name: as_array(grad)
            for name, grad in zip(Prepared._fields, upstream, strict=True)
            if grad is not None
        }
        on_points, on_nugget, on_corrections = np.empty_like(out.points), np.empty_like(out.nugget), None
        whiten.backward(out.points, whitener, given["whitener"], order, on_points, on_nugget)
        on_points += given["points"]
        grads = Weights._make(
            np.empty((len(whitener) * bool(len(w)), *w.shape[1:]), w.dtype) for w in weights
        )
        on_shapes = given | {"points": on_points, "nugget": on_nugget, "priors": out.priors}
        shapes.backward(
            given["priors"], weights, fixed, out, Shapes._make(map(on_shapes.get, Shapes._fields)), grads
        )
        if frames is not None:
            on_corrections = torch.empty(frames.corrections.shape, dtype=upstream[0].dtype)
            envelopes.backward(given["envelopes"], frames, on_corrections.numpy())
        each = (
            from_numpy(np.asarray(grad.sum(0)) if name in _SHARED else grad) if len(grad) else None
            for name, grad in zip(Weights._fields, grads, strict=True)
        )
        return None, None, from_numpy(np.asarray(given["exponent"] * exponent_slope)), on_corrections, *each


def prepare(experts: Experts, shared: Shared) -> Prepared:
    flat = *(getattr(experts, name) for name in _OWN), shared.map, shared.log_noise, shared.typical
    return Prepared._make(_Prepare.apply(experts, shared, shared.log_exponent, experts.envelope, *flat))
