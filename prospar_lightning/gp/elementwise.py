"""Functions that accept tensors, NumPy arrays or plain numbers, so that one formula serves them all.

The code that averages models, calibrates error bars and kriges from the nearest rows uses them to predict
both batches and single rows. A single row is computed in plain numbers, because one operation on a tensor
costs as much as dozens on a float.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def exp(x: Any) -> Any:
    return x.exp() if isinstance(x, Tensor) else np.exp(x)


def expm1(x: Any) -> Any:
    return x.expm1() if isinstance(x, Tensor) else np.expm1(x)


def log(x: Any) -> Any:
    return x.log() if isinstance(x, Tensor) else np.log(x)


def sqrt(x: Any) -> Any:
    return x.sqrt() if isinstance(x, Tensor) else np.sqrt(x)


def tanh(x: Any) -> Any:
    return x.tanh() if isinstance(x, Tensor) else np.tanh(x)


def relu(x: Any) -> Any:
    return x.relu() if isinstance(x, Tensor) else x * (x > 0)


def maximum(x: Any, least: Any) -> Any:
    if not isinstance(x, Tensor):
        return max(x, least)
    return torch.maximum(x, least) if isinstance(least, Tensor) else x.clamp(min=least)


def plain(value: Tensor) -> Any:
    """Convert a CPU tensor to a Python number if it is a scalar, and otherwise to a NumPy array.

    The array is a copy, because sending a tensor to another process moves the tensor's memory.
    """
    return value.numpy().copy() if value.ndim else value.item()


def sigmoid(x: Any) -> Any:
    return x.sigmoid() if isinstance(x, Tensor) else 0.5 + 0.5 * np.tanh(0.5 * x)


def clip(x: Any, low: float, high: float) -> Any:
    return x.clamp(low, high) if isinstance(x, Tensor) else np.minimum(np.maximum(x, low), high)


def joined(*matrices: Any) -> Any:
    """Concatenate the columns of tensors or NumPy matrices. Tensors are cast to the dtype of the first."""
    if isinstance(matrices[0], Tensor):
        return torch.cat([matrix.to(matrices[0].dtype) for matrix in matrices], dim=1)
    return np.concatenate(matrices, axis=1)


def largest(matrix: Any) -> Any:
    """Return the largest entry of each row."""
    return matrix.amax(1) if isinstance(matrix, Tensor) else matrix.max(1)


def constant(x: Any) -> Any:
    """Return x without a gradient."""
    return x.detach() if isinstance(x, Tensor) else x


def side_by_side(columns: Sequence[Any]) -> Any:
    """Join columns into a matrix.

    Tensors of shape (n,) or (n, k) give a tensor with n rows. Numbers and arrays (k,) give an array with one
    row.
    """
    if isinstance(columns[0], Tensor):
        return torch.cat([column if column.ndim > 1 else column[:, None] for column in columns], dim=1)
    if np.ndim(columns[-1]) == 0:
        return np.array([columns])
    return np.hstack(columns)[None]
