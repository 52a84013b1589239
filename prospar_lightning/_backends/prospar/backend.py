"""The compiled CPU back end of `ProSparGP`, which chooses each row's experts and sums their predictions.

`statistics`, `route`, `best` and `sums` make up the protocol `Backend`, and each equals the plain torch
function of the same name in gp/prospar/portable.py. They only convert between tensors and arrays, and leave
the work to `step.py` and `routing.py`.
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
    """The precision-weighted sums of each row's experts' predictions, as one node of autograd.

    It is the compiled version of `portable.sums`. Autograd sees only tensors that are arguments, so the
    tensors in `factors` that need gradients (`_USED`) are passed again after it.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, slots: Tensor, peak: Tensor, factors: Factors, *_: Tensor) -> Tensor:
        total, ctx.pairs = routing.sums(as_array(x), as_array(slots), as_array(peak), arrays_of(factors))
        ctx.factors = factors
        ctx.save_for_backward(x, slots, peak)
        return from_numpy(total)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        """Return the gradients of the rows x and of the experts' matrices and scalars.

        `upstream` (B, 5) is the gradient of the sums over each row's experts that `forward` returned.
        """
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
    """Backpropagate through the sums over each row's experts in plain torch, rather than in compiled code.

    This serves where the backward pass must itself be differentiated or batched. `upstream` (B, 5) is the
    gradient of the sums. Returns a gradient, or None, for each argument of `_Sums.forward`.
    """

    def sums_without_gradient(x: Tensor, *used: Any) -> list[Tensor]:
        return [portable.sums(x, slots, peak, factors._replace(**dict(zip(_USED, used, strict=True))))]

    inputs = [x, *(getattr(factors, name) for name in _USED)]
    on_x, *on_factors = gradients_by_autograd(sums_without_gradient, inputs, [upstream])
    return on_x, None, None, None, *on_factors


def arrays_of(factors: Factors) -> Arrays:
    """Return the experts' matrices and scalars in `factors` as the NumPy arrays that the compiled code takes.

    They are made once, and kept in `factors.cache`. They are copies, because sending a tensor to another
    process moves its memory from under any view.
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
    """Return the five sums (B, 5) over each row's experts, from which its prediction is made.

    They are Σp, Σpλ, Σpμ, Σp²v and Σpγ², where an expert has the precision p, the residual variance λ, the
    mean μ, the variational variance v and the noise variance γ². `slots` (B, k) holds the indices of the
    experts of each row of x (B, d), with −1 for none. Each p is divided by e^peak, where `peak` (B,) is the
    row's largest log p. This is the differentiable, compiled version of `portable.sums`.
    """
    return _Sums.apply(x, slots, peak, factors, *(getattr(factors, name) for name in _USED))


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    """Find the `count` experts with the largest precision among each row's `candidates`.

    x is (B, d). `candidates` is (B, S), or (S,) if all rows have the same, and −1 stands for no expert.
    Returns the best experts' keys, which are their log precisions with a small tie-break, and their indices,
    each (B, count). This is the compiled version of `portable.best`.
    """
    chosen = routing.choose(
        as_array(x), as_array(candidates), arrays_of(factors), Rule(count, count, learned=False)
    )
    return from_numpy(chosen.keys), from_numpy(chosen.slots)


def route(x: Tensor, factors: Factors, rule: Rule, partition: Partition) -> Route:
    """Choose the experts that predict each row of x (B, d), which are those with the largest precision there.

    Returns their indices (B, k), and each row's largest log precision. `rule` says how many to choose, and
    `partition` which experts this process holds. This is the compiled version of `portable.route`.
    """
    _, chosen = routing.route(
        as_array(x), arrays_of(factors), _envelopes(factors), rule, routing.siblings_of(partition)
    )
    return Route(from_numpy(chosen.slots), from_numpy(chosen.peak))


def _envelopes(factors: Factors) -> np.ndarray | None:
    """Return a NumPy copy of the coefficients (J, features) of the experts' envelopes, or None without any.

    An envelope is a quadratic in x that cheaply estimates an expert's log precision, for a shortlist.
    """
    return None if factors.envelopes is None else as_array(factors.envelopes).copy()


def sums_on_arrays(factors: Factors, rule: Rule, among: Tensor | None) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that chooses the experts of some rows and sums their predictions, on NumPy arrays.

    The function takes standardised rows (B, d) to five precision-weighted sums (B, 5), which
    `Moments.from_sums` turns into means and variances. The model must have finished training, and all its
    experts must be in this process. `rule` says how many experts a row uses. If `among` is given, every row
    uses exactly the experts with those numbers instead.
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
    """Choose the experts of each row of x (B, d) and sum their predictions, without a gradient.

    Returns five precision-weighted sums (B, 5), which `Moments.from_sums` turns into means and variances. All
    the model's experts must be in this process. If `among` is given, every row uses exactly the experts with
    those numbers. `slots` is the most experts that a row needs room for, and sets how many rows are taken at
    a time.
    """
    job = sums_on_arrays(factors, rule, among)
    return from_numpy(by_chunks(job, as_array(x), max(1, CHUNK_SLOTS // slots)))
