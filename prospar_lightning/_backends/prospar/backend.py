"""The functions of a `Backend`, computed by the Numba kernels. `ProSparGP` uses this module on the CPU.

`statistics`, `route`, `best` and `sums` each equal the function of the same name in gp/prospar/portable.py.
They only convert between tensors and arrays, and leave the work to `step.py` and `routing.py`.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, from_numpy

from prospar_lightning._backends.jit import as_array, by_chunks
from prospar_lightning._backends.prospar import routing
from prospar_lightning._backends.prospar.records import Arrays, Gates, Kernel, Matrices
from prospar_lightning._backends.prospar.step import statistics as statistics
from prospar_lightning.gp.func_transforms import gradients_by_autograd, needs_plain_backward
from prospar_lightning.gp.kernels import BuiltInKernel
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar import portable
from prospar_lightning.gp.prospar.factors import Factors
from prospar_lightning.gp.prospar.routing import ORDINARY, Route, Rule, StepRouting
from prospar_lightning.gp.tensors import cutoff

# `sums_without_gradient` takes rows in chunks of about this many slots, whose arrays stay in the processor's
# cache.
CHUNK_SLOTS = 2**18
# The fields of `Factors` that the sums depend on, in the order of their gradients.
_USED = (*Matrices._fields, *Gates._fields)


class _Sums(torch.autograd.Function):
    """`portable.sums` as one node of autograd.

    Autograd sees only tensors that are arguments, so the `_USED` fields of `factors` are passed again after
    it.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors, *_: Tensor) -> Tensor:
        total, ctx.pairs = routing.sums(as_array(x), as_array(slots), as_array(peak), arrays_of(factors))
        ctx.factors = factors
        ctx.save_for_backward(x, slots, peak)
        return from_numpy(total)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients of x and of the `_USED` factors, from the gradient (B, 5) of the sums."""
        x, slots, peak = ctx.saved_tensors
        experts = arrays_of(ctx.factors)
        if needs_plain_backward(upstream):
            return _plain_backward(x, slots, peak, ctx.factors, upstream)
        by_factors = any(ctx.needs_input_grad[1:])
        matrices, gates, on_x = routing.pull_back(
            as_array(x), ctx.pairs, as_array(peak), experts, as_array(upstream), by_factors, x.requires_grad
        )
        gates = gates._replace(exponent=np.asarray(gates.exponent.sum()))
        on_factors: list[Any] = [*matrices, *gates] if by_factors else [None] * len(_USED)
        gradients = [on_x, None, None, None, *on_factors]
        return tuple(None if grad is None else from_numpy(grad) for grad in gradients)


def _plain_backward(
    x: Tensor, slots: Tensor, peak: Tensor, factors: Factors, upstream: Tensor
) -> tuple[Tensor | None, ...]:
    """Return the gradients of `_Sums` from `portable.sums`, which autograd can differentiate and batch."""

    def sums_without_gradient(x: Tensor, *used: Any) -> list[Tensor]:
        return [portable.sums(x, slots, peak, factors._replace(**dict(zip(_USED, used, strict=True))))]

    inputs = [x, *(getattr(factors, name) for name in _USED)]
    on_x, *on_factors = gradients_by_autograd(sums_without_gradient, inputs, [upstream])
    return on_x, None, None, None, *on_factors


def arrays_of(factors: Factors) -> Arrays:
    """Return `factors` as the arrays that the kernels take. They are made once, and kept in `factors.cache`.

    The arrays are copies, because sending a tensor to another process moves its memory from under any view.
    """

    def copied(name: str) -> np.ndarray:
        return np.array(as_array(getattr(factors, name)), ndmin=1)

    if "fused" not in factors.cache:
        matrices = Matrices._make(map(copied, Matrices._fields))
        gates = Gates._make(map(copied, Gates._fields))
        kernel = Kernel(cast(BuiltInKernel, factors.kernel).order, cutoff(factors.centre.dtype))
        factors.cache["fused"] = Arrays(matrices, gates, kernel, copied("ids"))
    return factors.cache["fused"]


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    """Return the five sums (B, 5) over each row's experts, as `portable.sums` does."""
    return _Sums.apply(x, slots, peak, factors, *(getattr(factors, name) for name in _USED))


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    """Return the keys and indices (B, count) of each row's best candidates, as `portable.best` does."""
    chosen = routing.choose(
        as_array(x), as_array(candidates), arrays_of(factors), Rule(count, count, learned=False)
    )
    return from_numpy(chosen.keys), from_numpy(chosen.slots)


def route(x: Tensor, factors: Factors, rule: Rule, partition: Partition) -> Route:
    """Choose each row's experts for a prediction, as `portable.route` does."""
    _, chosen = routing.route(
        as_array(x), arrays_of(factors), _envelopes(factors), rule, routing.siblings_of(partition)
    )
    return Route(from_numpy(chosen.slots), from_numpy(chosen.peak))


def _envelopes(factors: Factors) -> np.ndarray | None:
    """Return a copy of the envelopes' weights (J, features) as an array, or None if there are none."""
    return None if factors.envelopes is None else as_array(factors.envelopes).copy()


def sums_on_arrays(factors: Factors, rule: Rule, among: Tensor | None) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that takes an array of standardised rows (B, d) to their five sums (B, 5).

    The function does what `route` and then `sums` do. The model must be in one partition, and must have
    finished training. If `among` is given, every row uses exactly the experts with those numbers.
    """
    experts = arrays_of(factors)
    weights = _envelopes(factors)
    step = ORDINARY
    if among is not None:
        rule = Rule(None, None, learned=False)
        step = StepRouting(torch.isin(factors.ids, among))

    def of_rows(x: np.ndarray) -> np.ndarray:
        _, chosen = routing.route(x, experts, weights, rule, step=step)
        total, _ = routing.sums(x, chosen.slots, chosen.peak, experts)
        return total

    return of_rows


def sums_without_gradient(
    x: Tensor, factors: Factors, rule: Rule, among: Tensor | None, slots: int
) -> Tensor:
    """Choose each row's experts and return the five sums (B, 5) over them, without a gradient.

    This equals `route` and then `sums`, for a model in one partition. If `among` is given, every row uses
    exactly those experts. `slots` is the most slots that a row needs, and sets how many rows are taken at a
    time.
    """
    job = sums_on_arrays(factors, rule, among)
    return from_numpy(by_chunks(job, as_array(x), max(1, CHUNK_SLOTS // slots)))
