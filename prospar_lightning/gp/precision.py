"""Keeps float32 matrix products at full precision while a model runs, whatever the user has set.

TF32, which NVIDIA's container images switch on, keeps 10 bits of each factor. Squared distances and posterior
variances are small differences of products, and need all 23. A model therefore computes within
`full_precision()`, and passes its result through `with_precise_backward`.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor


def _overall_setting() -> str | None:
    """Return torch's overall precision for float32 matrix products, or None if it has none.

    From version 2.9, torch also has a setting for each back end, and no overall one once those disagree.
    """
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


def _is_full() -> bool:
    return _overall_setting() == "highest"


def _raise_precision() -> Callable[[], None]:
    """Switch float32 matrix products to full precision, and return a function that undoes the switch."""
    backends: Any = torch.backends
    parts = [backends.cuda.matmul, backends.mkldnn.matmul] if hasattr(backends, "fp32_precision") else []
    settings: list[tuple[Any, str]] = [(part, part.fp32_precision) for part in parts]
    overall = _overall_setting() or "highest"
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for part, value in settings:
            part.fp32_precision = value

    return restore


@contextmanager
def _raised_precision() -> Iterator[None]:
    restore = _raise_precision()
    try:
        yield
    finally:
        restore()


def full_precision() -> AbstractContextManager:
    """Return a context in which float32 matrix products run at full precision.

    It does nothing during compilation. A compiled graph cannot change the setting, and follows the one that
    it is run under.
    """
    return nullcontext() if torch.compiler.is_compiling() or _is_full() else _raised_precision()


def with_precise_backward(value: Tensor) -> Tensor:
    """Return `value` itself, with a hook that switches TF32 matrix products off in its backward pass."""
    if value.requires_grad and not torch.compiler.is_compiling():
        value.register_hook(_raise_until_the_pass_ends)
    return value


def _raise_until_the_pass_ends(_: Tensor) -> None:
    """Switch float32 matrix products to full precision until the running backward pass ends.

    It is a gradient hook. Autograd puts the user's settings back after the pass.
    """
    if not _is_full():
        torch.autograd.Variable._execution_engine.queue_callback(_raise_precision())
