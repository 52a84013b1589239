"""The fused kernels as a `Backend`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, from_numpy
from torch.autograd.function import once_differentiable

from prospar_lightning.gp import portable
from prospar_lightning.gp.factors import Factors
from prospar_lightning.gp.fused import likelihood, pairs, preparing, routing
from prospar_lightning.gp.fused.jit import as_array
from prospar_lightning.gp.fused.records import Arrays, Gates, Kernel, Matrices
from prospar_lightning.gp.kernels import KERNELS, cutoff
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.routing import Route, Rule, Turn

prepare = preparing.prepare
_USED = (*Matrices._fields, *Gates._fields)


class _Sums(torch.autograd.Function):
    """Autograd sees only tensors that are arguments, so those of the factors come again, flat."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors, *_: Tensor) -> Tensor:
        total, ctx.pairs = routing.sums(as_array(x), as_array(slots), as_array(peak), views(factors))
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
        return on_x, None, None, None, *map(from_numpy, [*grads, *gate_grads])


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


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    return _Sums.apply(x, slots, peak, factors, *(getattr(factors, name) for name in _USED))


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    keys, slots, _ = routing.choose(
        as_array(x), as_array(candidates), views(factors), Rule(count, count, learned=False)
    )
    return from_numpy(keys), from_numpy(slots)


def route(x: Tensor, factors: Factors, rule: Rule, partition: Partition, turn: Turn) -> Route:
    rows, experts, siblings, listed = as_array(x), views(factors), routing.ALONE, None
    if partition.count > 1:
        siblings = routing.Siblings(
            partition.groups, lambda values: partition.gather(from_numpy(values)).numpy()
        )
    candidates = np.arange(len(experts.ids))
    if turn.awake is not None:
        candidates[~turn.awake.numpy()] = -1
    if rule.active and factors.envelopes is not None:
        weights = as_array(factors.envelopes).copy()
        weights[candidates < 0, -1] = -np.inf
        listed = routing.shortlist(rows, weights, rule, siblings)
    offered = listed.candidates if listed and not turn.audit else candidates
    chosen = routing.choose(rows, offered, experts, rule, siblings)
    slots = from_numpy(chosen.slots) if rule.active else from_numpy(candidates).expand(len(x), -1)
    taught = listed and torch.is_grad_enabled() and factors.envelopes.requires_grad  # type: ignore[union-attr]
    lesson = from_numpy(routing.lesson(listed, chosen, weights)) if listed and taught else None
    return Route(slots, from_numpy(chosen.leaders[:, 0].astype(rows.dtype)), lesson)


def sums_on_arrays(factors: Factors, rule: Rule, among: Tensor | None) -> Callable[[np.ndarray], np.ndarray]:
    """From standardised rows to their sums, for a whole model that no longer trains."""
    experts, routed = views(factors), among is None and rule.active
    common = np.arange(len(experts.ids)) if among is None else as_array(among)
    weights = as_array(factors.envelopes) if routed and factors.envelopes is not None else None

    def of_rows(x: np.ndarray) -> np.ndarray:
        candidates = common if weights is None else routing.shortlist(x, weights, rule).candidates
        keys, slots, _ = routing.choose(x, candidates, experts, rule)
        total, _ = routing.sums(
            x, slots if routed else np.tile(common, (len(x), 1)), keys[:, 0].copy(), experts
        )
        return total

    return of_rows


class _LogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sums: Tensor, *columns: Tensor | None) -> Tensor:
        given = (
            np.empty(0) if column is None else as_array(column).astype(float, copy=False)
            for column in columns
        )
        total, gradient = likelihood.with_gradient(as_array(sums), *given)
        ctx.gradient = from_numpy(gradient)
        return sums.new_tensor(total)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return upstream * ctx.gradient, None, None, None


def log_likelihood(sums: Tensor, y: Tensor, known: Tensor | None, present: Tensor | None) -> Tensor:
    if y.requires_grad or known is not None and known.requires_grad:
        return portable.log_likelihood(sums, y, known, present)
    return _LogLikelihood.apply(sums, y, known, present)
