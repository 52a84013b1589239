"""Conversions between xarray objects and tables that have a row for each cell of the grid.

`Surrogate`, `Paths` and `ProSparRegressor` use them to accept gridded data, and to return results on the same
grid. xarray is optional, so it is imported only once the user has passed one of its objects.
"""

from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import listing
from prospar_lightning.io.tables.dates import EPOCH, to_instants


def _is_xarray(X: Any) -> bool:
    return hasattr(X, "coords") and hasattr(X, "dims")


def is_field(X: Any, inputs: list[str]) -> bool:
    """Return whether X is gridded xarray data, from which the model's `inputs` are to be read by name.

    A Dataset always is. A DataArray is if it has a coordinate or a dimension for each input, and otherwise
    counts as a plain matrix.
    """
    return _is_xarray(X) and (hasattr(X, "data_vars") or set(inputs) <= {*X.coords, *X.dims})


def _grid(X: Any, names: list[str]) -> Any:
    """Return a DataArray of zeros, on the dimensions of X that the named variables or coordinates span.

    The result is a template, whose dimensions and coordinates say how to flatten X into a table, and how to
    put results back on its grid.
    """
    available = {*X.coords, *X.dims, *getattr(X, "data_vars", ())}
    lacking = [name for name in names if name not in available]
    if lacking:
        raise ProSparError(f"X has no variable or coordinate {listing(lacking)}. Add it, or rename another.")
    import xarray

    spanned = {axis for name in names for axis in X[name].dims}
    # The dimensions keep the order that they have in the variable with the most of them.
    order = max((v.dims for v in getattr(X, "data_vars", {0: X}).values()), key=len, default=())
    axes = [axis for axis in dict.fromkeys([*order, *X.dims]) if axis in spanned]
    coordinates = {name: v for name, v in X.coords.items() if set(v.dims) <= spanned}
    return xarray.DataArray(np.broadcast_to(0.0, [X.sizes[axis] for axis in axes]), coordinates, axes)


def as_frame(X: Any, names: list[str]) -> Any:
    """Return the named variables of the xarray object X as a data frame, with a row for each cell.

    Dates in a calendar of `cftime` are converted to ordinary dates.
    """
    import pandas as pd

    grid = _grid(X, names)
    columns = {}
    for name in names:
        variable = X[name].variable
        calendar = getattr(variable.values.flat[0], "calendar", None) if variable.size else None
        if calendar:
            import cftime

            seconds = cftime.date2num(variable.values, EPOCH, calendar)
            variable = variable.copy(
                data=to_instants(seconds, {"units": EPOCH, "calendar": calendar})
            ).to_base_variable()
        columns[name] = variable.set_dims(dict(grid.sizes)).values.ravel()
    return pd.DataFrame(columns)


def on_grid(values: np.ndarray, X: Any, inputs: list[str], targets: list[str], draws: int = 0) -> Any:
    """Return predictions for the cells of the xarray object X as a DataArray on X's grid.

    `values` has a result for each cell, in the order of the rows of `as_frame(X, inputs)`. The DataArray has
    a last dimension "target" if there are several `targets`, and a first one "draw" if the number of `draws`
    is given.
    """
    grid = _grid(X, inputs)
    grid = grid.expand_dims(target=targets, axis=-1) if len(targets) > 1 else grid.rename(targets[0])
    grid = grid.expand_dims(draw=range(draws)) if draws else grid
    return grid.copy(data=values.reshape(grid.shape))


def like_grid(values: Any, X: Any, inputs: list[str]) -> Any:
    """Align `values` for the cells of the xarray object X, such as an average's weights, with X's grid.

    Dimensions are matched by name, and the result is a NumPy array in the grid's shape. Flattened, it has a
    value for each row of `as_frame(X, inputs)`. Unless `values` and X are both xarray objects, and X holds
    the `inputs` on a grid, `values` is returned unchanged.
    """
    if not (_is_xarray(values) and is_field(X, inputs)):
        return values
    grid = _grid(X, inputs)
    if not set(values.dims) <= set(grid.dims):
        raise ProSparError(
            f"weights has the dimensions {listing(values.dims)}, but X has {listing(grid.dims)}. Give "
            "weights along X's dimensions only."
        )
    return values.reindex_like(grid).broadcast_like(grid).transpose(*grid.dims).values


def training_table(X: Any, y: Any) -> tuple[Any, Any, Any]:
    """Turn the xarray arguments of `ProSparRegressor.fit` into tables, with a row for each observed cell.

    X may be a DataArray that is itself the target, with y None. Or it is a Dataset, and y names its target
    variables or is a DataArray. The inputs are the target's coordinates and, if y is a DataArray, the
    Dataset's other variables.

    Returns:
        The inputs, the targets, and a mask of the cells that have a value of some target. If X is already a
        table, the result is X, y and None.
    """
    if not _is_xarray(X) or not (hasattr(X, "data_vars") or y is None):
        return X, y, None
    names = []
    if isinstance(y, str):
        names = [y]
    elif isinstance(y, list) and y and isinstance(y[0], str):
        names = y
    if y is None and not hasattr(X, "data_vars"):
        names = [X.name or "y"]
        X = X.to_dataset(name=names[0])
    if not names and not _is_xarray(y):
        raise ProSparError(f"Name the target as y, one of {listing(list(X.data_vars))}, or give a DataArray.")
    other_variables = []
    if not names:
        other_variables = [name for name in X.data_vars if name != y.name]
        names = [y.name or "y"]
        X = X.assign({names[0]: y})
    target = _grid(X, names)
    # Along a dimension that has no coordinate, a cell's index serves as an input.
    with_coordinates = {axis for v in target.coords.values() for axis in v.dims}
    indexed = [axis for axis in target.dims if axis not in with_coordinates and target.ndim > 1]
    inputs = [*indexed, *(name for name, v in target.coords.items() if v.ndim), *other_variables]
    frame = as_frame(X, [*inputs, *names])
    has_target = frame[names].notna().any(axis=1).to_numpy()
    target_columns = names if len(names) > 1 else names[0]
    return frame.loc[has_target, inputs], frame.loc[has_target, target_columns], has_target
