"""NetCDF files, as lists of variables. netCDF4 decodes the CF conventions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from prospar_lightning.io.tables.stored.variables import Box, Variable


def _read(item: Any, where: Box) -> np.ndarray:
    import netCDF4

    packed = np.dtype(item.dtype).kind in "iu" and hasattr(item, "scale_factor")
    limits = np.ravel(getattr(item, "valid_range", []))
    # NCEP gives the range of the unpacked values, and netCDF4 would hold the packed ones to it.
    item.set_auto_mask(not (unpacked_range := packed and limits.dtype.kind == "f" and len(limits) == 2))
    with warnings.catch_warnings(action="ignore"):  # of attributes that it rightly passes over
        values = item[where or ...]
    if unpacked_range:
        values = np.ma.masked_outside(values, *limits)
    if item.dtype == "S1":
        return np.char.strip(netCDF4.chartostring(np.ma.filled(values, b""), "bytes"))
    if np.ma.is_masked(values):
        return values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
    return np.asarray(values)


@contextmanager
def netcdf_variables(path: Path) -> Iterator[list[Variable]]:
    import netCDF4

    def within(group: Any) -> Iterator[Variable]:
        for name, item in group.variables.items():
            item.set_auto_chartostring(False)
            axes = item.get_dims()[: -1 if item.dtype == "S1" else None]
            yield Variable(
                f"{group.path}/{name}".lstrip("/"),
                item.shape[: len(axes)],
                np.dtype(
                    object
                    if item.dtype is not str and isinstance(item.datatype, netCDF4.VLType)
                    else item.dtype
                ),
                partial(_read, item),
                tuple(f"{axis.group().path}/{axis.name}".lstrip("/") for axis in axes),
                item.__dict__,
                tuple(chunks[: len(axes)]) if isinstance(chunks := item.chunking(), list) else None,
            )
        for inner in group.groups.values():
            yield from within(inner)

    with warnings.catch_warnings(action="ignore"):
        file = netCDF4.Dataset(path.absolute())  # or it might be taken for a URL
    with file:
        yield list(within(file))
