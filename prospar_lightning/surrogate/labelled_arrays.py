"""xarray's objects as data frames, with a row for each cell. xarray is imported only by whoever gives one."""

from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import listing
from prospar_lightning.io.tables.dates import EPOCH, to_instants


def _is_xarray(X: Any) -> bool:
    return hasattr(X, "coords") and hasattr(X, "dims")


def is_field(X: Any, inputs: list[str]) -> bool:
    """A DataArray without those coordinates is a plain matrix of inputs."""
    return _is_xarray(X) and (hasattr(X, "data_vars") or set(inputs) <= {*X.coords, *X.dims})


def _grid(X: Any, names: list[str]) -> Any:
    """Zeros, on the dimensions that the named variables span."""
    if lacking := [name for name in names if name not in {*X.coords, *X.dims, *getattr(X, "data_vars", ())}]:
        raise ProSparError(f"X has no variable or coordinate {listing(lacking)}. Add it, or rename another.")
    import xarray

    spanned = {axis for name in names for axis in X[name].dims}
    order = max((v.dims for v in getattr(X, "data_vars", {0: X}).values()), key=len, default=())
    axes = [axis for axis in dict.fromkeys([*order, *X.dims]) if axis in spanned]
    coordinates = {name: v for name, v in X.coords.items() if set(v.dims) <= spanned}
    return xarray.DataArray(np.broadcast_to(0.0, [X.sizes[axis] for axis in axes]), coordinates, axes)


def as_frame(X: Any, names: list[str]) -> Any:
    import pandas as pd

    grid, columns = _grid(X, names), {}
    for name in names:
        variable = X[name].variable
        if calendar := variable.size and getattr(variable.values.flat[0], "calendar", None):
            import cftime

            seconds = cftime.date2num(variable.values, EPOCH, calendar)
            variable = variable.copy(
                data=to_instants(seconds, {"units": EPOCH, "calendar": calendar})
            ).to_base_variable()
        columns[name] = variable.set_dims(dict(grid.sizes)).values.ravel()
    return pd.DataFrame(columns)


def on_grid(values: np.ndarray, X: Any, inputs: list[str], targets: list[str], draws: int = 0) -> Any:
    """Return results for the rows of `as_frame` as a DataArray.

    It has a last dimension for several targets, and a first one for any `draws`.
    """
    grid = _grid(X, inputs)
    grid = grid.expand_dims(target=targets, axis=-1) if len(targets) > 1 else grid.rename(targets[0])
    grid = grid.expand_dims(draw=range(draws)) if draws else grid
    return grid.copy(data=values.reshape(grid.shape))


def like_grid(values: Any, X: Any, inputs: list[str]) -> Any:
    """Return a DataArray's values for the rows of `as_frame`, matched by its dimensions' names.

    Anything else is returned as it is.
    """
    if not (_is_xarray(values) and is_field(X, inputs)):
        return values
    grid = _grid(X, inputs)
    if not set(values.dims) <= set(grid.dims):
        raise ProSparError(
            f"weights has the dimensions {listing(values.dims)}, but X has {listing(grid.dims)}."
        )
    return values.reindex_like(grid).broadcast_like(grid).transpose(*grid.dims).values


def training_table(X: Any, y: Any) -> tuple[Any, Any, Any]:
    """The inputs and targets of the cells that have a target, and which those are. Tables pass through."""
    names = [y] if isinstance(y, str) else y if isinstance(y, list) and y and isinstance(y[0], str) else []
    if not _is_xarray(X) or not (hasattr(X, "data_vars") or y is None):
        return X, y, None
    if y is None and not hasattr(X, "data_vars"):
        names, X = [X.name or "y"], X.to_dataset(name=X.name or "y")
    if not names and not _is_xarray(y):
        raise ProSparError(f"Name the target as y, one of {listing(list(X.data_vars))}, or give a DataArray.")
    further = [] if names else [name for name in X.data_vars if name != y.name]
    if not names:
        names, X = [y.name or "y"], X.assign({y.name or "y": y})
    target = _grid(X, names)
    placed = {axis for v in target.coords.values() for axis in v.dims}
    counted = [axis for axis in target.dims if axis not in placed and target.ndim > 1]
    inputs = [*counted, *(name for name, v in target.coords.items() if v.ndim), *further]
    frame = as_frame(X, [*inputs, *names])
    kept = frame[names].notna().any(axis=1).to_numpy()
    return frame.loc[kept, inputs], frame.loc[kept, names if len(names) > 1 else names[0]], kept
