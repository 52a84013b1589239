"""The conversion of the arguments of `ProSparRegressor.fit` into a table of numbers and its `Columns`.

`ProSparRegressor._table` calls these functions. The fit then treats the table as it would one from a file.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, locate
from prospar_lightning.io.meanings import with_meanings
from prospar_lightning.io.tables.labels import checked_categories, group_keys, labels
from prospar_lightning.surrogate.arrays import as_cells, refuse_breaches

# The name of the column of group labels. No input will have such a name by chance.
GROUPS = "the groups given to fit"
# The name of the column of sample weights.
WEIGHT = "the weights given to fit"


def input_columns(X: Any, categorical: Any, dated: list[str]) -> Columns:
    """Find which inputs of X are categorical and which are dates, and return `Columns` that say so.

    `categorical` and `dated` name inputs, or give their positions. A data frame's columns of text or dates
    are recognised without that. For a plain array of numbers, the result lists no inputs. The target is a
    placeholder, which `with_outputs` replaces.
    """
    header = list(getattr(X, "columns", []))
    named = bool(header) and all(isinstance(label, str) for label in header)
    is_frame = hasattr(X, "iloc")
    if categorical is None and not dated and not is_frame:
        return Columns([], "y")
    if is_frame:
        cells = [as_cells(X.iloc[:, i]) for i in range(len(header))]
    else:
        cells = list(map(as_cells, np.asarray(X, object).T))
    names = header if named else [f"column{i + 1}" for i in range(len(cells))]
    chosen = _categorical_positions(categorical, names)
    levels = {}
    dates = []
    for i, (name, column) in enumerate(zip(names, cells, strict=True)):
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if name in dated or str(i) in dated:
            dates.append(name)
        elif i in chosen or (_is_text(kind) and is_frame and not _all_numbers(column)):
            levels[name] = checked_categories(set(labels(column)[0]), len(column), f"X, column {name!r},")
        elif pa.types.is_timestamp(kind) or pa.types.is_date(kind):
            dates.append(name)
    return Columns(names, "y", named=named, levels=levels, dates=dates)


def _categorical_positions(categorical: Any, names: list[str]) -> list[int]:
    """Return the positions among `names` of the inputs that `categorical` gives by name or by position."""
    if isinstance(categorical, str | int):
        keys = [categorical]
    else:
        keys = [] if categorical is None else list(categorical)
    # A position that is out of range is looked up as a name, so that the error lists the inputs.
    wanted = [str(key) if isinstance(key, str) or not 0 <= key < len(names) else names[key] for key in keys]
    return locate(wanted, names, "X")


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _all_numbers(column: pa.Array) -> bool:
    """Return whether every cell of a column of text can be read as a number."""
    try:
        column.cast(pa.string()).cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    return True


def target_names(y: Any, count: int) -> list[str]:
    """Return names for the `count` targets: y's own if they are distinct, or else y, or y1, y2 and so on."""
    given = list(getattr(y, "columns", [getattr(y, "name", None)]))
    if len(set(given)) == count and all(isinstance(name, str) for name in given):
        return given
    return ["y"] if count == 1 else [f"y{i + 1}" for i in range(count)]


def with_outputs(
    x: np.ndarray, columns: Columns, y: np.ndarray, names: list[str], noise_std: Any, groups: Any, weight: Any
) -> tuple[np.ndarray, Columns]:
    """Append the targets and the other arguments of `fit` to x, and return the table and its columns.

    The table holds x (n, d), then y (n, t), whose columns have the given `names`, and then any known noise,
    any keys of the groups, and any weights. Each of those arguments is checked.
    """
    if columns.log_target and np.nanmin(y) <= 0:
        raise ProSparError(
            f"y[{np.nanargmin(y) // y.shape[1]}] is {np.nanmin(y)}, which has no logarithm. Correct that "
            "value, or set log_target=False."
        )
    if np.isnan(y).all(axis=1).any():
        raise ProSparError(
            f"y[{np.isnan(y).all(axis=1).argmax()}] is NaN for every target. Drop that row. If the run "
            f"failed, give it to suggest as failed=."
        )
    parts = [x, y]
    noises = []
    if noise_std is not None:
        parts.append(_checked_noise(noise_std, y))
        noises = ["noise_std"] if len(names) == 1 else [f"{name}_noise_std" for name in names]
    if groups is not None:
        if np.shape(groups) != y.shape[:1]:
            raise ProSparError(
                f"groups has shape {np.shape(groups)}; give one label for each of the {len(y)} rows."
            )
        parts.append(group_keys([as_cells(groups)]))
    columns = replace(columns.with_outputs(names, noises), group=None if groups is None else [GROUPS])
    if weight is not None:
        columns = replace(columns, weight=WEIGHT)
        weight = np.asarray(weight, np.float64)
        if weight.shape != y.shape[:1] or not weight.any():
            raise ProSparError(
                f"sample_weight must have a number for each of the {len(y)} rows, and not all zero."
            )
        refuse_breaches(columns, WEIGHT, weight, "sample_weight")
        parts.append(weight)
    return np.column_stack(parts).astype(np.float64), columns


def _checked_noise(noise_std: Any, y: np.ndarray) -> np.ndarray:
    """Check the user's known noise, and return it in the shape of y (n, t).

    Its value is not checked where y is NaN.
    """
    noise = np.asarray(noise_std, np.float64)
    if noise.shape == y.shape[:1]:
        noise = noise[:, None]
    shape_fits = noise.shape in ((), (len(y), 1), y.shape)
    if not shape_fits or not np.all(((noise >= 0) & (noise < np.inf)) | np.isnan(y)):
        raise ProSparError(
            f"noise_std must be one number or {len(y)} numbers, or have y's shape. Its values must be finite "
            "and not negative."
        )
    return np.broadcast_to(noise, y.shape)


def with_checked_meanings(
    rows: np.ndarray, columns: Columns, target_range: Any, periodic: Any, sphere: Any
) -> Columns:
    """Return the `columns` with the estimator's options on what their values mean recorded in them.

    `target_range` says where a target can lie, `periodic` which columns are periodic, and `sphere` which two
    inputs are a longitude and a latitude. The options may give a column by its position as well as by its
    name. Raises an error if a value in the table `rows` lies outside its target's range, or is no latitude
    where it should be one.
    """

    def named(key: Any, names: list[str]) -> Any:
        return names[key] if isinstance(key, int | np.integer) and 0 <= key < len(names) else key

    def by_name(given: Any, names: list[str]) -> Any:
        if not isinstance(given, Mapping):
            return given
        return {named(key, names): value for key, value in given.items()}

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
