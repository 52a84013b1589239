"""Lets plain torch take over from a compiled kernel for second derivatives and `torch.func` transforms.

The kernels read a tensor's memory and have a hand-written first derivative, so they cannot serve then. torch
has no public way to detect a transform, so the tests watch the private names that are used here.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transforming() -> bool:
    """Return whether `vmap`, `jacrev`, `jacfwd` or another transform is active, or forward mode is."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def outside_transforms() -> AbstractContextManager:
    """Return a context in which no transform is active, for making tensors that outlive the transform."""
    return torch._C._DisableFuncTorch()


def push_forward(function: Callable[[Tensor], Tensor], x: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """Return function(x), and how it changes along each of the `steps`, which have a further first axis."""
    results = [torch.func.jvp(function, (x,), (step.contiguous(),)) for step in steps]
    return results[0][0], torch.stack([result[1] for result in results])


def needs_plain_backward(*upstream: Tensor) -> bool:
    """Return whether a backward pass will itself be differentiated, or carries a batch of gradients."""
    is_batched = torch._C._functorch.is_legacy_batchedtensor
    return torch.is_grad_enabled() or is_transforming() or any(map(is_batched, upstream))


def gradients_by_autograd(
    function: Callable[..., Sequence[Any]], inputs: Sequence[Tensor | None], upstream: Sequence[Tensor]
) -> list[Tensor | None]:
    """Return the gradient by each of the `inputs`, by running a kernel's plain `function` once more.

    `upstream` has a gradient for each of its outputs. The result is None for an input that needs no gradient.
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
