"""The experts' part of the ELBO for one training batch, in compiled CPU code, as one node of autograd.

`backend.py` offers `statistics` to `ProSparGP`, and `portable.statistics` is its plain torch version. Between
the compiled functions, all values are NumPy arrays.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy

from prospar_lightning._backends.jit import as_array
from prospar_lightning._backends.prospar import routing
from prospar_lightning._backends.prospar.preparing import Preparation, parameters, with_parameters
from prospar_lightning.gp.func_transforms import gradients_by_autograd, needs_plain_backward
from prospar_lightning.gp.prospar import envelopes, portable
from prospar_lightning.gp.prospar.backend import ModelView, Statistics
from prospar_lightning.gp.prospar.routing import StepRouting


class _Statistics(torch.autograd.Function):
    """The experts' part of the ELBO for one batch, in compiled code, as one node of autograd.

    It equals `portable.statistics`. Its `tensors` are the model's parameters, in the order that
    `preparing.parameters` gives.
    """

    @staticmethod
    def forward(
        ctx: Any, view: ModelView, rows: Tensor, step: StepRouting, *tensors: Tensor | None
    ) -> tuple[Tensor, ...]:
        """Compute the experts' part of the ELBO for the standardised `rows` (B, d), in compiled code.

        It factorises the experts' kernel matrices, chooses each row's experts, and sums their predictions.
        Returns the fields of `Statistics`: those sums (B, 5), the KL term, minus the log prior, a zero that
        carries the gradient of the loss for learning to choose experts, and the chosen experts' indices
        (B, k). `tensors` are the model's parameters.
        """
        experts, shared, rule, partition = view
        x = as_array(rows)
        prepared = Preparation(experts, shared, tensors)
        weights = prepared.envelopes
        priors = prepared.priors
        if weights is None and rule.shortlist is not None:
            tilted = x.shape[1] <= envelopes.MAX_TILTED_INPUTS
            if tilted:
                weights = prepared.fixed_envelopes()
            else:
                weights = as_array(envelopes.fixed(experts, prepared.tensors()))
        listed, chosen = routing.route(
            x, prepared.arrays, weights, rule, routing.siblings_of(partition), step
        )
        sums, pairs = routing.sums(x, chosen.slots, chosen.peak, prepared.arrays)
        if partition.count > 1:
            # One exchange carries the rows' sums and the experts' own terms.
            whole = partition.sum(from_numpy(np.append(sums, priors))).numpy()
            priors = whole[sums.size :].copy()
            sums = whole[: sums.size].reshape(sums.shape)
        ctx.kept = prepared, x, listed, chosen, pairs
        ctx.arguments = view, rows, step
        ctx.save_for_backward(*tensors)
        kl, penalty = (np.array(value) for value in priors)
        results = [from_numpy(part) for part in (sums, kl, penalty, np.zeros((), x.dtype), chosen.slots)]
        ctx.mark_non_differentiable(results[-1])
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, on_sums: Tensor, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        """Backpropagate through the experts' part of the ELBO, and return the gradients of the parameters.

        `on_sums` (B, 5) is the gradient of the sums over each row's experts. `upstream` begins with the
        gradients of the KL term, of minus the log prior, and of the loss for learning to choose experts.
        """
        if needs_plain_backward(on_sums, *upstream):
            plain = partial(_plain_statistics, *ctx.arguments)
            gradients = gradients_by_autograd(plain, ctx.saved_tensors, [on_sums, *upstream[:3]])
            return None, None, None, *gradients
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


def _plain_statistics(view: ModelView, x: Tensor, step: StepRouting, *tensors: Tensor | None) -> list[Any]:
    """Compute the experts' part of the ELBO in plain torch, as a function of the parameters `tensors`.

    The compiled step falls back on this where its backward pass must itself be differentiated or batched.
    Returns the sums over the experts of each row of x, the KL term, minus the log prior, and the loss for
    learning to choose experts.
    """
    experts, shared = with_parameters(view.experts, view.shared, tensors)
    sums, kl, penalty, routing_loss, _ = portable.statistics(
        view._replace(experts=experts, shared=shared), x, step
    )
    return [sums, kl, penalty, routing_loss]


def statistics(view: ModelView, x: Tensor, step: StepRouting) -> Statistics:
    """Compute the experts' part of the ELBO for the standardised rows x (B, d), in compiled code.

    That is the sums over each row's experts, the KL term and the prior. `view` holds the model's parts, and
    `step` says which experts this training step drops out. The compiled code has no gradient for x, so the
    plain torch version, `portable.statistics`, is used if x needs one.
    """
    if x.requires_grad:
        return portable.statistics(view, x, step)
    return Statistics._make(_Statistics.apply(view, x, step, *parameters(view.experts, view.shared)))
