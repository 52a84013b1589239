"""Checks the batches that `ElboModule` gets from any loader, and unpacks them into tensors."""

from typing import Any

import torch
from torch import Tensor

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.observations import Observations


def rows_of(batch: Any, num_inputs: int) -> Observations:
    """Check a batch, and return its inputs (n, d), targets (n,), known noise variances (n,) and any weights.

    A user's batch is a pair `(x, y)` of tensors or arrays, for which the known noise is zero. A batch from
    `ProSparDataModule` is a named tuple, which may also hold each row's known noise and weight. `num_inputs`
    is the d that the model expects.
    """
    is_named = hasattr(batch, "noise_std")
    if not is_named and not (isinstance(batch, tuple | list) and len(batch) == 2):
        raise ProSparError(
            f"A batch is {_described(batch)}, but ElboModule needs a pair (x, y). Let the dataset return "
            "that pair, as TensorDataset(x, y) does. A WebDataset pipeline can use .to_tuple('x.npy', "
            "'y.npy')."
        )
    x = _as_inputs(batch[0], num_inputs)
    y = _as_tensor(batch[1], "y").to(x.device)
    if y.shape not in ((len(x),), (len(x), 1)):
        raise ProSparError(
            f"A batch has x of shape {tuple(x.shape)} and y of shape {tuple(y.shape)}. y must hold one "
            "target for each row. For several targets, train a model for each, or use the automatic fit."
        )
    return Observations(x, y.flatten(), _known_variance(batch, x), getattr(batch, "weight", None))


def inputs_of(batch: Any, num_inputs: int) -> tuple[Tensor, Tensor]:
    """Return the inputs (n, d) and known noise variances (n,) of a batch that need not have targets."""
    if isinstance(batch, tuple | list) and hasattr(batch[0], "noise_std"):
        batch = batch[0]  # `ProSparDataModule` adds the block of the table that the rows came from.
    x = _as_inputs(batch[0] if isinstance(batch, tuple | list) else batch, num_inputs)
    return x, _known_variance(batch, x)


def _as_inputs(values: Any, num_inputs: int) -> Tensor:
    """Convert a batch's inputs to a tensor (n, d), or raise an error unless d is `num_inputs`."""
    x = _as_tensor(values, "x")
    if x.ndim == 1 and num_inputs == 1:
        return x[:, None]
    if x.ndim != 2 or x.shape[1] != num_inputs:
        advice = "Batch the rows, for example with a DataLoader." if x.ndim < 2 else "Check num_inputs."
        raise ProSparError(
            f"A batch has x of shape {tuple(x.shape)}; it must be (rows, {num_inputs}). {advice}"
        )
    return x


def _as_tensor(values: Any, name: str) -> Tensor:
    """Convert `values` to a tensor, or raise an error that refers to them as the batch's `name`."""
    try:
        return torch.as_tensor(values)
    except (TypeError, ValueError, RuntimeError):
        raise ProSparError(
            f"A batch's {name} is {_described(values)}, but it must be a tensor or an array of numbers. "
            "Decode and stack the samples in the loader."
        ) from None


def _known_variance(batch: Any, x: Tensor) -> Tensor:
    """Return the known noise variance (n,) of each row of a batch, which is zero if none is given."""
    noise_std = getattr(batch, "noise_std", None)
    return x.new_zeros(len(x), dtype=torch.float64) if noise_std is None else noise_std.square()


def _described(value: Any) -> str:
    """Describe a value's type for a message, as in "a dict of 3 items"."""
    kind = f"a {type(value).__name__}"
    return f"{kind} of {len(value)} items" if isinstance(value, tuple | list | dict) else kind
