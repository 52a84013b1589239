"""Keeping float32 products at full precision.

TF32, which NVIDIA's images switch on, keeps 10 bits of each factor. Squared distances and 1 − |a|² are
small differences of products, and need all 23.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor


def _overall() -> str | None:
    """From 2.9 torch also has a setting for each back end, and no overall one once those disagree."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


def _is_full() -> bool:
    return _overall() == "highest"


def _raise_precision() -> Callable[[], None]:
    """Returns the function that puts the user's setting back."""
    backends: Any = torch.backends
    parts = [backends.cuda.matmul, backends.mkldnn.matmul] if hasattr(backends, "fp32_precision") else []
    each: list[tuple[Any, str]] = [(part, part.fp32_precision) for part in parts]
    overall = _overall() or "highest"
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for part, value in each:
            part.fp32_precision = value

    return restore


@contextmanager
def _raised() -> Iterator[None]:
    restore = _raise_precision()
    try:
        yield
    finally:
        restore()


def full_precision() -> AbstractContextManager:
    """A context. A compiled graph cannot change the setting, and follows the one it is run under."""
    return nullcontext() if torch.compiler.is_compiling() or _is_full() else _raised()


def with_precise_backward(value: Tensor) -> Tensor:
    """The same value. A backward pass from it runs at full precision."""
    if value.requires_grad and not torch.compiler.is_compiling():
        value.register_hook(_raise_until_the_pass_ends)
    return value


def _raise_until_the_pass_ends(_: Tensor) -> None:
    if not _is_full():
        torch.autograd.Variable._execution_engine.queue_callback(_raise_precision())
