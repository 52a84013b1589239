"""The conversion of the user's arrays and data frames to the numbers that a model takes, and back.

`Surrogate`, `Paths` and the estimators pass query points through `as_rows`. `as_user_columns` is its inverse,
for results that show inputs to the user.
"""

import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, listing, locate
from prospar_lightning.io.meanings import invalid_values
from prospar_lightning.io.tables.dates import as_dates, to_seconds, why_unreadable
from prospar_lightning.io.tables.labels import category_codes, unseen_categories_note
from prospar_lightning.surrogate.labelled_arrays import as_frame, is_field


def as_rows(X: Any, columns: Columns) -> np.ndarray:
    """Check the user's inputs X, and return them as numbers (n, d) in the order of `columns.inputs`.

    X is an array, a single row, a data frame, an Arrow table or an xarray field. Named columns are matched by
    name. A category becomes its position in the input's list of categories, and a date its seconds since
    1970.
    """
    inputs = columns.inputs
    has_categories_or_dates = bool(columns.levels or columns.dates)
    X = as_frame(X, inputs) if is_field(X, inputs) else X
    labels = list(getattr(X, "column_names", getattr(X, "columns", [])))
    if not labels and hasattr(X, "iloc") and set(inputs) <= set(X.index):
        X = X[inputs]  # X is one row of a data frame.
    names = [str(label) for label in labels]
    # A frame made from a bare array has numbers for labels, and is matched by position.
    if any(isinstance(label, str) for label in labels) and (columns.named or set(inputs) <= set(names)):
        chosen = zip(inputs, locate(inputs, names, "X"), strict=True)
        rows = np.column_stack([as_column(X[labels[i]], name, columns) for name, i in chosen])
    else:
        rows = np.asarray(X, object) if has_categories_or_dates else _numbers(X, "X")
        if rows.ndim < 2:
            rows = rows.reshape(-1, 1) if len(inputs) == 1 else rows.reshape(1, -1)
        if rows.ndim != 2 or rows.shape[1] != len(inputs):
            raise ProSparError(
                f"X has shape {np.shape(X)}, but the model takes {len(inputs)} inputs: {listing(inputs)}."
            )
        if has_categories_or_dates:
            rows = np.column_stack(
                [as_column(values, name, columns) for name, values in zip(inputs, rows.T, strict=True)]
            )
    unusable = np.isinf(rows) if columns.keep_missing else ~np.isfinite(rows)
    if unusable.any():
        row, column = np.argwhere(unusable)[0]
        raise ProSparError(
            f"X, row {row} (from 0), column {inputs[column]!r}: {rows[row, column]} is not finite. Fill "
            "it in, drop the row, or fit with keep_missing."
        )
    for name in columns.sphere[1:]:
        refuse_breaches(columns, name, rows[:, inputs.index(name)], f"X, column {name!r}")
    return rows


def refuse_breaches(columns: Columns, name: str, values: np.ndarray, where: str) -> None:
    """Raise an error if one of the `values` is impossible for the column `name`, such as a latitude over 90.

    The message begins with `where`, and names options as Python arguments rather than as command-line flags.
    """
    wrong, problem = invalid_values(columns, name, values)
    if len(wrong):
        raise ProSparError(
            f"{where}, row {wrong[0]} (from 0): {values[wrong[0]]:g} {problem.replace('--data.', '')}."
        )


def as_cells(values: Any) -> pa.Array:
    """Convert a column of any type to an Arrow array, in which None and NaN are missing values.

    A column of mixed types becomes text.
    """
    try:
        cells = pa.array(values, from_pandas=True)
        return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    except (pa.ArrowException, TypeError):
        return pa.array(
            [None if value is None or value != value else str(value) for value in values], pa.string()
        )


def as_column(values: Any, name: str, columns: Columns) -> np.ndarray:
    """Convert the user's `values` of the input `name` to the numbers (n,) that the model takes.

    A category becomes its position in the input's list of categories, and a date its seconds since 1970. It
    warns of any categories that the model has not seen.
    """
    where = f"X, column {name!r}"
    if name in columns.levels:
        codes, unseen = category_codes(as_cells(values), columns.levels[name], None, columns.spelling)
        if unseen:
            warnings.warn(unseen_categories_note(where, unseen, columns.levels[name]), stacklevel=5)
        return codes
    if name in columns.dates:
        seconds, unreadable = to_seconds(as_cells(values))
        if len(unreadable):
            problem = why_unreadable(str(as_cells(values)[int(unreadable[0])]), name)
            problem = problem.replace("Give --data.day_first true or false, or write", "Write")
            raise ProSparError(f"{where}, row {unreadable[0]} (from 0), {problem}.")
        return seconds
    return _numbers(values, where)


def _numbers(values: Any, where: str) -> np.ndarray:
    """Return the `values` as an array of real numbers, or raise an error that begins with `where`."""
    try:
        array = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        return array if array.dtype.kind in "biuf" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ProSparError(f"{where} must hold real numbers: {error}.") from None


def as_user_columns(x: np.ndarray, columns: Columns) -> dict[str, Any]:
    """Convert the model's numeric inputs x (n, d) to a dict of named columns, to show to the user.

    Categories get their names back, and dates become text. This is the inverse of `as_rows`.
    """
    written: dict[str, Any] = dict(zip(columns.inputs, x.T, strict=True))
    for name, categories in columns.levels.items():
        written[name] = [_category_name(code, categories) for code in written[name]]
    return written | {name: as_dates(written[name]) for name in columns.dates}


def _category_name(code: float, categories: list[str]) -> str:
    """Return the category at the position `code`. A negative code is an unseen one, and NaN an empty cell."""
    if code >= 0:
        return categories[int(code)]
    return "(unseen)" if code < 0 else ""
