"""Opening a NetCDF file as a list of `Variable`s, for `science_files.py`.

The netCDF4 library undoes the packing and masks the fill values, as the CF conventions prescribe.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from prospar_lightning.io.tables.stored.variables import Box, Variable


def _read(item: Any, where: Box) -> np.ndarray:
    """Read the slices `where` of the netCDF4 variable `item`.

    Masked values become NaN, and characters are joined into strings.
    """
    import netCDF4

    packed = np.dtype(item.dtype).kind in "iu" and hasattr(item, "scale_factor")
    limits = np.ravel(getattr(item, "valid_range", []))
    # NCEP's files give the valid range of the unpacked values, but netCDF4 would apply it to the packed ones.
    unpacked_range = packed and limits.dtype.kind == "f" and len(limits) == 2
    item.set_auto_mask(not unpacked_range)
    with warnings.catch_warnings(action="ignore"):  # netCDF4 warns of attributes that it rightly ignores.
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
    """Open a NetCDF file, and yield the variables of all its groups, with names such as group/variable."""
    import netCDF4

    def within(group: Any) -> Iterator[Variable]:
        """Yield the variables of a group, and then those of the groups inside it."""
        for name, item in group.variables.items():
            item.set_auto_chartostring(False)
            axes = item.get_dims()
            if item.dtype == "S1":
                axes = axes[:-1]  # The last axis runs along the characters of each string.
            is_ragged = item.dtype is not str and isinstance(item.datatype, netCDF4.VLType)
            chunks = item.chunking()
            yield Variable(
                f"{group.path}/{name}".lstrip("/"),
                item.shape[: len(axes)],
                np.dtype(object if is_ragged else item.dtype),
                partial(_read, item),
                tuple(f"{axis.group().path}/{axis.name}".lstrip("/") for axis in axes),
                item.__dict__,
                tuple(chunks[: len(axes)]) if isinstance(chunks, list) else None,
            )
        for inner in group.groups.values():
            yield from within(inner)

    with warnings.catch_warnings(action="ignore"):
        file = netCDF4.Dataset(path.absolute())  # A relative path might be taken for a URL.
    with file:
        yield list(within(file))
