"""Lets plain torch take over from compiled Numba code for second derivatives and `torch.func` transforms.

The compiled code reads a tensor's memory and has only a hand-written first derivative, so it can serve
neither. torch has no public way to detect a transform, so the tests watch the private names that are used
here.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transforming() -> bool:
    """Return whether a `torch.func` transform, such as `vmap`, or forward-mode autograd is active."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def outside_transforms() -> AbstractContextManager:
    """Return a context that suspends `torch.func` transforms, for making tensors that must outlive them."""
    return torch._C._DisableFuncTorch()


def push_forward(function: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return function(x), and its directional derivatives (Jacobian-vector products) along s directions.

    `steps` (s, *x.shape) holds the directions. The derivatives are stacked along a first axis of length s.
    """
    results = [torch.func.jvp(function, (x,), (step.contiguous(),)) for step in steps]
    return results[0][0], torch.stack([result[1] for result in results])


def needs_plain_backward(*upstream: Tensor) -> bool:
    """Return whether a backward pass must use plain torch in place of the compiled, hand-written gradient.

    It must if the pass will itself be differentiated, runs under a `torch.func` transform, or gets a batch of
    gradients at once. `upstream` holds the gradients that arrive at the outputs.
    """
    is_batched = torch._C._functorch.is_legacy_batchedtensor
    return torch.is_grad_enabled() or is_transforming() or any(map(is_batched, upstream))


def gradients_by_autograd(
    function: Callable[..., Sequence[Any]], inputs: Sequence[Tensor | None], upstream: Sequence[Tensor]
) -> list[Tensor | None]:
    """Compute the backward pass of a compiled operation by running its plain torch version under autograd.

    `function` is that version, and `upstream` has the incoming gradient for each of its outputs. The result
    has a gradient for each of the `inputs`, or None for an input that needs none.
    """

    def is_tracked(value: Any) -> bool:
        return isinstance(value, Tensor) and value.requires_grad

    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        # These are views, so that no gradient is counted again through another input that depends on one.
        viewed: list[Any] = [value.view_as(value) if value is not None else None for value in inputs]
        tracked = [pair for pair in zip(function(*viewed), upstream, strict=True) if is_tracked(pair[0])]
    outputs, weights = zip(*tracked, strict=True)
    wanted = list(filter(is_tracked, viewed))
    found = iter(
        torch.autograd.grad(outputs, wanted, weights, create_graph=differentiable, allow_unused=True)
    )
    return [next(found) if is_tracked(value) else None for value in viewed]
