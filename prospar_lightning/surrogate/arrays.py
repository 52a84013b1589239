"""Arrays and data frames from the user, checked and put in the model's column order."""

from typing import Any

import numpy as np

from prospar_lightning.data.columns import Columns, listing, locate
from prospar_lightning.errors import ProSparError


def as_rows(X: Any, columns: Columns) -> np.ndarray:
    inputs = columns.inputs
    labels = list(getattr(X, "column_names", getattr(X, "columns", [])))
    if not labels and hasattr(X, "iloc") and set(inputs) <= set(X.index):
        X = X[inputs]  # one row of a data frame
    # A frame made from a bare array has numbers for labels, and is matched by position.
    if any(isinstance(label, str) for label in labels):
        names = [str(label) for label in labels]
        if columns.named or set(inputs) <= set(names):
            chosen = [_numbers(X[labels[i]], f"X, column {names[i]!r}") for i in locate(inputs, names, "X")]
            X = np.column_stack(chosen)
    rows = _numbers(X, "X")
    if rows.ndim < 2:
        rows = rows.reshape(-1, 1) if len(inputs) == 1 else rows.reshape(1, -1)
    if rows.ndim != 2 or rows.shape[1] != len(inputs):
        raise ProSparError(
            f"X has shape {np.shape(X)}, but the model takes {len(inputs)} inputs: {listing(inputs)}."
        )
    if rows.size and not (np.isfinite(rows.min()) and np.isfinite(rows.max())):
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ProSparError(
            f"X, row {row} (from 0), column {inputs[column]!r}: {rows[row, column]} is not finite. Fill "
            "it in or drop the row."
        )
    return rows


def _numbers(values: Any, where: str) -> np.ndarray:
    try:
        array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        return array if array.dtype.kind in "biuf" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ProSparError(f"{where} must hold real numbers: {error}.") from None
