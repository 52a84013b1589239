"""What is given to the estimator's `fit`, as the rows and columns of a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, locate
from prospar_lightning.io.meanings import with_meanings
from prospar_lightning.io.tables.labels import checked_levels, group_keys, labels
from prospar_lightning.surrogate.arrays import as_cells, refuse_breaches

# What stands for the labels among the columns. No input can have this name by chance.
GROUPS, WEIGHT = "the groups given to fit", "the weights given to fit"


def input_columns(X: Any, categorical: Any, dated: list[str]) -> Columns:
    """With levels for the `categorical` inputs and for a data frame's text, and its dates as such."""
    frame = list(getattr(X, "columns", []))
    named = bool(frame) and all(isinstance(label, str) for label in frame)
    if categorical is None and not dated and not hasattr(X, "iloc"):
        return Columns([], "y")
    cells = (
        [as_cells(X.iloc[:, i]) for i in range(len(frame))]
        if hasattr(X, "iloc")
        else list(map(as_cells, np.asarray(X, object).T))
    )
    names = frame if named else [f"column{i + 1}" for i in range(len(cells))]
    asked = (
        [categorical]
        if isinstance(categorical, str | int)
        else list([] if categorical is None else categorical)
    )
    chosen = locate(
        [str(name) if isinstance(name, str) or not 0 <= name < len(names) else names[name] for name in asked],
        names,
        "X",
    )
    levels, dates = {}, []
    for i, (name, column) in enumerate(zip(names, cells, strict=True)):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if name in dated or str(i) in dated:
            dates.append(name)
        elif i in chosen or (_is_text(kind) and hasattr(X, "iloc") and not _all_numbers(column)):
            levels[name] = checked_levels(set(labels(column)[0]), len(column), f"X, column {name!r},")
        elif pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            dates.append(name)
    return Columns(names, "y", named=named, levels=levels, dates=dates)


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _all_numbers(column: pa.Array) -> bool:
    try:
        column.cast(pa.string()).cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    return True


def target_names(y: Any, count: int) -> list[str]:
    given = list(getattr(y, "columns", [getattr(y, "name", None)]))
    if len(set(given)) == count and all(isinstance(name, str) for name in given):
        return given
    return ["y"] if count == 1 else [f"y{i + 1}" for i in range(count)]


def with_outputs(
    x: np.ndarray, columns: Columns, y: np.ndarray, names: list[str], noise_std: Any, groups: Any, weight: Any
) -> tuple[np.ndarray, Columns]:
    """The rows of x, then y (n, t), any known noise, any groups' keys, and any weights."""
    if columns.log_target and np.nanmin(y) <= 0:
        raise ProSparError(
            f"y[{np.nanargmin(y) // y.shape[1]}] is {np.nanmin(y)}, which has no logarithm. Leave "
            "log_target off."
        )
    if np.isnan(y).all(axis=1).any():
        raise ProSparError(
            f"y[{np.isnan(y).all(axis=1).argmax()}] is NaN for every target. Drop that row. If the run "
            f"failed, give it to suggest as failed=."
        )
    parts, noises = [x, y], []
    if noise_std is not None:
        noise = np.asarray(noise_std, np.float64)
        noise = noise[:, None] if noise.shape == y.shape[:1] else noise
        if noise.shape not in ((), (len(y), 1), y.shape) or not np.all(
            ((noise >= 0) & (noise < np.inf)) | np.isnan(y)
        ):
            raise ProSparError(
                f"noise_std must be one number or {len(y)}, or have y's shape, all finite and not negative."
            )
        parts.append(np.broadcast_to(noise, y.shape))
        noises = ["noise_std"] if len(names) == 1 else [f"{name}_noise_std" for name in names]
    if groups is not None:
        if np.shape(groups) != y.shape[:1]:
            raise ProSparError(
                f"groups has shape {np.shape(groups)}; give one label for each of the {len(y)} rows."
            )
        parts.append(group_keys([as_cells(groups)]))
    columns = replace(columns.with_outputs(names, noises), group=None if groups is None else [GROUPS])
    if weight is not None:
        columns, weight = replace(columns, weight=WEIGHT), np.asarray(weight, np.float64)
        if weight.shape != y.shape[:1] or not weight.any():
            raise ProSparError(
                f"sample_weight must have a number for each of the {len(y)} rows, and not all zero."
            )
        refuse_breaches(columns, WEIGHT, weight, "sample_weight")
        parts.append(weight)
    return np.column_stack(parts).astype(np.float64), columns


def with_checked_meanings(
    rows: np.ndarray, columns: Columns, target_range: Any, periodic: Any, sphere: Any
) -> Columns:
    """Here a column may also be given by its position."""

    def named(key: Any, names: list[str]) -> Any:
        return names[key] if isinstance(key, int | np.integer) and 0 <= key < len(names) else key

    def by_name(given: Any, names: list[str]) -> Any:
        return (
            {named(key, names): value for key, value in given.items()}
            if isinstance(given, Mapping)
            else given
        )

    if sphere is not None and not isinstance(sphere, str):
        sphere = [named(key, columns.inputs) for key in sphere]
    columns = with_meanings(
        columns,
        "the table",
        by_name(target_range, columns.targets),
        by_name(periodic, columns.inputs),
        sphere,
    )
    for name in [*columns.ranges, *columns.sphere]:
        refuse_breaches(columns, name, rows[:, columns.names.index(name)], f"Column {name!r}")
    return columns
