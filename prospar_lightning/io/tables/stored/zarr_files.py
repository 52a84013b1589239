"""The reader of Zarr stores, which `tables/opening.py` calls.

xarray decodes the arrays that name their dimensions, and any others are read as plain arrays.
"""

import json
import os
import posixpath
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError, require_extra
from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.arrays import open_arrays
from prospar_lightning.io.tables.stored.fields import FieldTable
from prospar_lightning.io.tables.stored.variables import Box, Variable

# The files that describe a group or an array, in versions 3 and 2 of the format.
_METADATA = ("zarr.json", ".zgroup", ".zarray")
# The options that make xarray leave times and coordinates alone, since `FieldTable` interprets them.
_UNDECODED = dict.fromkeys(["decode_times", "decode_timedelta", "decode_coords"], False)


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _METADATA)


def open_zarr(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Open a Zarr store as a table. `wanted` names any columns that the caller needs.

    If the arrays name their dimensions, each cell of their grid is a row. Otherwise they are read as plain
    arrays, usually as columns side by side.
    """
    for module in ("xarray", "zarr"):
        require_extra(module, "zarr", source.name)
    _refuse_pickles(source.file)
    opener = partial(_variables, source.file)
    with opener() as variables:
        is_field = len(variables) > 1 and any(variable.dimensions for variable in variables)
    if is_field:
        return FieldTable(source, options, wanted, "Zarr", opener)
    return open_arrays(source, options, wanted, "Zarr", opener, ordered=False)


def _refuse_pickles(path: Path) -> None:
    """Raise an error if any array of the store is pickled, since reading it could run code."""
    for folder, inner, files in os.walk(path, followlinks=True):
        described = [json.loads(Path(folder, name).read_bytes()) for name in _METADATA if name in files]
        if 'pickle"' in json.dumps(described):
            raise ProSparError(f"{folder} is pickled, and could run code. Save it as numbers or text.")
        if not described or any("shape" in each for each in described):
            inner.clear()  # What lies below an array is only its chunks.


@contextmanager
def _variables(path: Path) -> Iterator[list[Variable]]:
    """Open a store, and yield a variable for each array in any of its groups."""
    import zarr

    with warnings.catch_warnings(action="ignore"):
        root = zarr.open(path.absolute(), mode="r")
        members: Any = [(path.stem, root)]
        if isinstance(root, zarr.Group):
            members = zarr.open_group(path.absolute(), mode="r", use_consolidated=False).members(
                max_depth=None
            )
        arrays = {name: item for name, item in sorted(members) if isinstance(item, zarr.Array)}
        variables = [_variable(path, name, item, set(arrays)) for name, item in arrays.items()]
    yield variables


def _variable(path: Path, name: str, item: Any, names: set[str]) -> Variable:
    """Describe the array `item`, called `name` in the Zarr store at `path`, as a `Variable`.

    `names` holds the names of all arrays in the store, among which the coordinates of its dimensions are
    sought.
    """
    axes = item.attrs.get("_ARRAY_DIMENSIONS", getattr(item.metadata, "dimension_names", None))
    if not axes or len(names) == 1:
        kind = np.dtype(str) if item.dtype.kind in "OT" else item.dtype
        return Variable(name, item.shape, kind, lambda where: np.asarray(item[where]), (), dict(item.attrs))

    import xarray

    group, _, own_name = name.rpartition("/")
    others = [posixpath.basename(other) for other in names - {name} if posixpath.dirname(other) == group]
    stored = xarray.open_zarr(
        path.absolute(),
        group=group or None,
        chunks=None,
        consolidated=False,
        decode_cf=False,
        drop_variables=others,
    )
    raw = stored.variables[own_name]
    # Version 2 has one fill value for both unwritten chunks and missing cells. Its default is 0, which must
    # not turn real zeros into missing values.
    is_default = item.metadata.zarr_format == 2 and "_FillValue" not in item.attrs
    if is_default and raw.attrs.get("_FillValue") == 0 and "scale_factor" not in raw.attrs:
        del raw.attrs["_FillValue"]
    decoded = xarray.decode_cf(stored, **_UNDECODED).variables[own_name]  # type: ignore[arg-type]
    dimensions = tuple(_dimension(group, str(axis), names) for axis in decoded.dims)
    read = partial(_within_valid_range, raw, decoded)
    return Variable(
        name, decoded.shape, decoded.dtype, read, dimensions, decoded.attrs, item.chunks[: decoded.ndim]
    )


def _dimension(group: str, axis: str, names: set[str]) -> str:
    """Return the full name, with its group, of the dimension `axis` of an array in a Zarr `group`.

    It is the name of the coordinate array called `axis` in that group, or in the nearest enclosing group that
    has one. `names` holds the full names of all arrays.
    """
    while group and f"{group}/{axis}" not in names:
        group = posixpath.dirname(group)
    return posixpath.join(group, axis)


def _within_valid_range(raw: Any, decoded: Any, where: Box) -> np.ndarray:
    """Read the slices `where` of a Zarr array, with NaN for values outside its declared valid range.

    `raw` is the xarray variable as stored, and `decoded` is that variable with its scale, offset and fill
    value applied. xarray does not apply the valid range itself.
    """
    values = decoded[where].values
    given = raw.attrs.get("valid_range", [raw.attrs.get("valid_min"), raw.attrs.get("valid_max")])
    if all(end is None for end in given):
        return values
    # The range is that of the stored values, unless it is in floats and those are packed into integers.
    is_unpacked = raw.dtype.kind in "iu" and any(isinstance(end, float) for end in given)
    judged = values if is_unpacked else raw[where].values
    low, high = np.array(given, float)
    return np.where((judged < low) | (judged > high), np.nan, values)
