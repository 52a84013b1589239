"""The readers of HDF5, NetCDF and MATLAB files. `tables/opening.py` chooses one with `opener_for`."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from prospar_lightning.errors import ProSparError, require_extra
from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.arrays import open_arrays
from prospar_lightning.io.tables.stored.cf_files import netcdf_variables
from prospar_lightning.io.tables.stored.fields import FieldTable
from prospar_lightning.io.tables.stored.variables import Box, Variable

if TYPE_CHECKING:
    from h5py import Dataset

# The signature of an HDF5 file. NetCDF 4 and MATLAB 7.3 files are HDF5 files too.
HDF5 = b"\x89HDF\r\n\x1a\n"
# The size of the cache in which HDF5 keeps a dataset's decoded chunks.
CHUNK_CACHE_BYTES = 2**25
# The attributes that say that stored values must be masked or unpacked, by the CF conventions.
_PACKING = re.compile("_FillValue|missing_value|scale_factor|add_offset|valid_(range|min|max)|_Unsigned")


def opener_for(start: bytes) -> Callable[[Source, ReadOptions, Sequence[str]], Table] | None:
    """Return the function that opens an HDF5, NetCDF or MATLAB file, judging by its first bytes, `start`.

    Returns None for a file in any other format.
    """
    if any(start[offset:].startswith(HDF5) for offset in (0, 512, 1024, 2048)):
        return _open_hdf5
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return _open_netcdf3
    return _open_matlab if start[124:128] in (b"\0\1IM", b"\1\0MI") and all(start[:4]) else None


def _open_netcdf3(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Open a NetCDF 3 file as a table with a row for each grid cell, after checking that it is complete."""
    from scipy.io import netcdf_file

    with warnings.catch_warnings(action="ignore"):
        # SciPy fails on a file that is cut short, whereas netCDF4 would read zeros.
        netcdf_file(source.file, mmap=True).close()
    return FieldTable(source, options, wanted, "NetCDF", partial(netcdf_variables, source.file))


def _open_hdf5(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Open an HDF5, NetCDF 4 or MATLAB 7.3 file as a table.

    If the file has dimension scales, as NetCDF 4 does, each cell of its grid is a row. Otherwise its datasets
    are read as plain arrays. A file whose data are kept in other files is refused. `wanted` names any columns
    that the caller needs.
    """
    h5py = require_extra("h5py", "hdf5", source.name)
    matlab = source.start(128)[124:] == b"\0\2IM"
    matlab |= source.start(6) == b"MATLAB"

    @contextmanager
    def datasets() -> Iterator[list["Dataset"]]:
        """Open the file, and yield its datasets, without scalars and MATLAB's internal ones."""
        with h5py.File(source.file, "r", rdcc_nbytes=CHUNK_CACHE_BYTES, locking=False) as file:
            found: list[Dataset] = []
            file.visititems(lambda name, item: found.append(item))  # This follows no link to another file.
            if any("pandas_type" in item.attrs for item in found):
                raise ProSparError(f"{source.name} is in pandas' own layout. Save the frame with to_parquet.")
            yield [
                i for i in found if isinstance(i, h5py.Dataset) and i.shape and not i.name.startswith("/#")
            ]

    with datasets() as sets:
        gridded = any(item.is_scale for item in sets)
        packed = {item.name[1:] for item in sets if any(map(_PACKING.fullmatch, item.attrs))}
        outside = next((item.name for item in sets if item.external or item.is_virtual), None)
        if not outside and (gridded or packed):  # Such files are opened with netCDF4, which follows links.
            outside = sets[0].file.visititems_links(
                lambda name, link: name if hasattr(link, "filename") else None
            )
    if outside:
        raise ProSparError(f"{source.name}: {outside} is kept in other files. Copy it in with h5repack.")
    if gridded:
        # HDF5 allows axes and attributes that NetCDF does not. If netCDF4 fails on them, h5py reads the file.
        with suppress(AttributeError, KeyError, RuntimeError):
            return FieldTable(source, options, wanted, "NetCDF", partial(netcdf_variables, source.file))

    @contextmanager
    def opener() -> Iterator[list[Variable]]:
        """Open the HDF5 file, and yield a `Variable` for each of its datasets.

        netCDF4 reads those that have a scale, an offset, fill values or a valid range to apply, and h5py the
        others.
        """
        with datasets() as sets, ExitStack() as stack:
            decoded = stack.enter_context(netcdf_variables(source.file)) if packed else []
            own = {v.name: v._replace(dimensions=()) for v in decoded if v.name in packed}
            yield _matlab_variables(sets) if matlab else [own.get(i.name[1:]) or _variable(i) for i in sets]

    if gridded:
        return FieldTable(source, options, wanted, "HDF5", opener)
    return open_arrays(source, options, wanted, "MATLAB" if matlab else "HDF5", opener, ordered=False)


def _variable(item: "Dataset") -> Variable:
    """Describe an HDF5 dataset as a variable, whose dimensions are named after its dimension scales."""
    if (item.dtype.metadata or {}).get("vlen") in (str, bytes):
        return Variable(item.name[1:], item.shape, np.dtype(str), item.asstr(errors="replace").__getitem__)
    scales = [item] if item.is_scale else [axis[0] for axis in item.dims if len(axis)]
    axes = tuple(scale.name[1:] for scale in scales)
    return Variable(item.name[1:], item.shape, item.dtype, item.__getitem__, axes, dict(item.attrs))


def _matlab_variables(sets: list["Dataset"]) -> list[Variable]:
    """Describe the datasets of a MATLAB 7.3 file as variables, leaving out cell arrays and objects.

    MATLAB stores a matrix by columns, so HDF5 shows it transposed. The variables undo that.
    """

    def variable(item: "Dataset") -> Variable:
        """Describe one dataset of a MATLAB 7.3 file as a `Variable`, without its axes of length 1.

        A matrix of characters becomes a vector of strings.
        """
        text = item.attrs.get("MATLAB_class") == b"char"
        shape = item.shape[::-1]

        def read(where: Box) -> np.ndarray:
            if text:
                return np.array(["".join(map(chr, row)).strip() for row in item[:, where[0]].T])
            return item[where][:, 0] if shape[:-1] == (1,) else item[..., where[0]].T.reshape(-1, *kept[1:])

        kept = shape[:1] if text else tuple(size for size in shape if size > 1)
        dtype: np.dtype
        if text:
            dtype = np.dtype(str)
        elif item.dtype.names:
            dtype = np.dtype(complex)  # MATLAB stores a complex number as a pair of named fields.
        else:
            dtype = np.dtype(item.dtype)
        return Variable(item.name[1:], kept, dtype, read)

    plain = [
        i for i in sets if i.attrs.get("MATLAB_class") != b"cell" and "MATLAB_object_decode" not in i.attrs
    ]
    return list(map(variable, plain))


def _open_matlab(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Open a MATLAB file from before version 7.3, which must be read into memory whole."""
    from scipy.io import loadmat

    def arrays(content: dict[str, Any], prefix: str = "") -> Iterator[Variable]:
        """Yield the arrays of numbers or strings in `content`. A struct's fields get names such as a/b."""
        for name, value in content.items():
            if isinstance(value, dict):
                yield from arrays(value, f"{prefix}{name}/")
            elif isinstance(value, np.ndarray) and not name.startswith("__"):
                if value.ndim == 1 and all(isinstance(cell, str) for cell in value):
                    value = value.astype(str)
                if value.dtype.kind in "biufc" or value.dtype.kind == "U" and value.ndim == 1:
                    yield Variable(prefix + name, value.shape, value.dtype, value.__getitem__)

    with source.open() as file, warnings.catch_warnings(action="ignore"):
        variables = list(arrays(loadmat(file, simplify_cells=True)))
    if not variables:
        raise ProSparError(f"{source.name} holds no arrays of numbers. Write a MATLAB table with writetable.")
    return open_arrays(source, options, wanted, "MATLAB", lambda: nullcontext(variables), ordered=True)
