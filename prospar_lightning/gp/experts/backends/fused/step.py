"""`portable.statistics` as a single node of autograd. Between the kernels all is plain arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd.function import once_differentiable

from prospar_lightning.gp.experts import envelopes
from prospar_lightning.gp.experts.backends import portable
from prospar_lightning.gp.experts.backends.fused import routing
from prospar_lightning.gp.experts.backends.fused.preparing import Preparation, parameters
from prospar_lightning.gp.experts.backends.protocol import ModelView, Statistics
from prospar_lightning.gp.experts.routing import StepRouting
from prospar_lightning.gp.fused.jit import as_array


class _Statistics(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, view: ModelView, rows: Tensor, step: StepRouting, *tensors: Tensor | None
    ) -> tuple[Tensor, ...]:
        (experts, shared, rule, partition), x = view, as_array(rows)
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
            x, prepared.arrays, weights, rule, routing.siblings_of(partition), step
        )
        sums, pairs = routing.sums(x, chosen.slots, chosen.peak, prepared.arrays)
        if partition.count > 1:
            whole = partition.sum(from_numpy(np.append(sums, priors))).numpy()
            sums, priors = whole[: sums.size].reshape(sums.shape), whole[sums.size :].copy()
        ctx.kept = prepared, x, listed, chosen, pairs
        kl, penalty = (np.array(value) for value in priors)
        results = [from_numpy(part) for part in (sums, kl, penalty, np.zeros((), x.dtype), chosen.slots)]
        ctx.mark_non_differentiable(results[-1])
        return tuple(results)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, on_sums: Tensor, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        prepared, x, listed, chosen, pairs = ctx.kept
        on_kl, on_penalty, on_routing = (grad.item() for grad in upstream[:3])
        found = routing.pull_back(
            x, pairs, chosen.peak, prepared.arrays, as_array(on_sums), by_factors=True, by_rows=False
        )
        given = found.matrices._asdict() | found.gates._asdict()
        given["priors"] = np.array([on_kl, on_penalty], x.dtype)
        if prepared.envelopes is not None:
            given["envelopes"] = on_routing * routing.envelope_gradient(listed, chosen, prepared.envelopes)
        return None, None, None, *prepared.backward(given)


def statistics(view: ModelView, x: Tensor, step: StepRouting) -> Statistics:
    if x.requires_grad:
        return portable.statistics(view, x, step)
    return Statistics._make(_Statistics.apply(view, x, step, *parameters(view.experts, view.shared)))
