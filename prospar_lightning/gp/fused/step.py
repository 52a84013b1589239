"""`portable.objective` as a single node of autograd. Between the kernels all is plain arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd.function import once_differentiable

from prospar_lightning.gp import envelopes, portable
from prospar_lightning.gp.backend import Objective, Rows, Setting
from prospar_lightning.gp.fused import likelihood, routing
from prospar_lightning.gp.fused.jit import as_array
from prospar_lightning.gp.fused.preparing import Preparation, parameters
from prospar_lightning.gp.routing import Turn


class _Objective(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, setting: Setting, rows: Rows, turn: Turn, *tensors: Tensor | None
    ) -> tuple[Tensor, ...]:
        (experts, shared, rule, partition), x = setting, as_array(rows.x)
        prepared = Preparation(experts, shared, tensors)
        weights, priors = prepared.envelopes, prepared.priors
        if weights is None and rule.shortlist is not None:
            tilted = x.shape[1] <= envelopes.MAX_TILTED_INPUTS
            weights = (
                prepared.fixed_envelopes()
                if tilted
                else as_array(envelopes.fixed(experts, prepared.tensors()))
            )
        listed, chosen = routing.route(
            x, prepared.arrays, weights, rule, routing.siblings_of(partition), turn
        )
        sums, pairs = routing.sums(x, chosen.slots, chosen.peak, prepared.arrays)
        if partition.count > 1:
            whole = partition.sum(from_numpy(np.append(sums, priors))).numpy()
            sums, priors = whole[: sums.size].reshape(sums.shape), whole[sums.size :].copy()
        columns = (rows.y, rows.known, rows.present)
        y, known, present = (
            np.empty(0) if c is None else as_array(c).astype(float, copy=False) for c in columns
        )
        total, on_sums = likelihood.with_gradient(sums, y, known, present)
        ctx.kept = prepared, x, listed, chosen, pairs, on_sums
        results = [from_numpy(part) for part in (np.array(total, x.dtype), priors, sums, chosen.slots)]
        ctx.mark_non_differentiable(*results[2:])
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Any, on_likelihood: Tensor | None, on_priors: Tensor | None, *_: None
    ) -> tuple[Tensor | None, ...]:
        prepared, x, listed, chosen, pairs, on_sums = ctx.kept
        scale = 0.0 if on_likelihood is None else on_likelihood.item()
        found = routing.pull_back(
            x, pairs, chosen.peak, prepared.arrays, scale * on_sums, by_factors=True, by_rows=False
        )
        given = found.matrices._asdict() | found.gates._asdict()
        given["priors"] = np.zeros_like(prepared.priors) if on_priors is None else as_array(on_priors)
        if prepared.envelopes is not None:
            given["envelopes"] = -scale * routing.lesson(listed, chosen, prepared.envelopes)
        return None, None, None, *prepared.backward(given)


def objective(setting: Setting, rows: Rows, turn: Turn) -> Objective:
    if rows.x.requires_grad or rows.y.requires_grad:
        return portable.objective(setting, rows, turn)
    results = _Objective.apply(setting, rows, turn, *parameters(setting.experts, setting.shared))
    return Objective._make([*results, rows.known])
