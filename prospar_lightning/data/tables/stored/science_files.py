"""HDF5, NetCDF and MATLAB files, as lists of variables."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from prospar_lightning.data.tables.base import ReadOptions, Table
from prospar_lightning.data.tables.source import Source
from prospar_lightning.data.tables.stored.arrays import ArraysTable, Variable
from prospar_lightning.data.tables.stored.fields import FieldTable
from prospar_lightning.errors import ProSparError

if TYPE_CHECKING:
    from h5py import Dataset

HDF5 = b"\x89HDF\r\n\x1a\n"
CHUNK_CACHE_BYTES = 2**25
# What NetCDF puts where nothing was written, for each type of number that has no fill value of its own.
DEFAULT_FILLS = {
    "i2": -32767,
    "i4": -2147483647,
    "u2": 65535,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_CF = (
    "_FillValue missing_value scale_factor add_offset valid_range valid_min valid_max _Unsigned "
    "coordinates bounds units"
)
_NO_VARIABLE = b"This is a netCDF dimension but not"


def opener_for(start: bytes) -> Callable[[Source, ReadOptions, Sequence[str]], Table] | None:
    if any(start[offset:].startswith(HDF5) for offset in (0, 512, 1024, 2048)):
        return _open_hdf5
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return _open_netcdf3
    return _open_matlab if start.startswith(b"MATLAB 5.0") else None


def _conventions(get: Callable[[str], Any], dtype: np.dtype, netcdf: bool) -> dict[str, Any]:
    found = {name: value for name in _CF.split() if (value := get(name)) is not None}
    found = {
        name: value.decode(errors="replace") if isinstance(value, bytes) else value
        for name, value in found.items()
    }
    if netcdf and dtype.str[1:] in DEFAULT_FILLS:
        found.setdefault("_FillValue", DEFAULT_FILLS[dtype.str[1:]])
    return found


def _open_hdf5(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    try:
        import h5py
    except ImportError:
        raise ProSparError(
            f"{source.name} needs the extra 'hdf5': pip install '.[hdf5]' in the project's folder."
        ) from None
    matlab = source.start(6) == b"MATLAB"

    @contextmanager
    def opener() -> Iterator[list[Variable]]:
        with h5py.File(source.file, "r", rdcc_nbytes=CHUNK_CACHE_BYTES, locking=False) as file:
            found: list[Dataset] = []
            file.visititems(lambda name, item: found.append(item))  # it follows no link to another file
            if any("pandas_type" in item.attrs for item in found):
                raise ProSparError(f"{source.name} is in pandas' own layout. Save the frame with to_parquet.")
            sets = [
                item
                for item in found
                if isinstance(item, h5py.Dataset) and item.shape and not item.name.startswith("/#")
            ]
            if outside := next((item.name for item in sets if item.external or item.is_virtual), None):
                raise ProSparError(
                    f"{source.name}: {outside} is kept in other files. Copy it in with h5repack."
                )
            yield _matlab_variables(sets) if matlab else _hdf5_variables(sets)

    with opener() as variables:
        gridded = any(variable.dimensions for variable in variables)
    if gridded:
        return FieldTable(source, options, wanted, "NetCDF", opener)
    return ArraysTable(source, options, wanted, "MATLAB" if matlab else "HDF5", opener, ordered=False)


def _hdf5_variables(sets: list["Dataset"]) -> list[Variable]:
    variables = []
    for item in sets:
        if bytes(item.attrs.get("NAME", b"") or b"").startswith(_NO_VARIABLE):
            continue
        scales = [item] if item.is_scale else [axis[0] for axis in item.dims if len(axis)]
        dimensions = tuple(scale.name[1:] for scale in scales) if len(scales) == item.ndim else ()
        conventions, read, dtype = (
            _conventions(item.attrs.get, item.dtype, bool(dimensions)),
            item.__getitem__,
            item.dtype,
        )
        if (dtype.metadata or {}).get("vlen") in (str, bytes):
            read, dtype = item.asstr(errors="replace").__getitem__, np.dtype(str)
        variables.append(Variable(item.name[1:], item.shape, dtype, read, dimensions, conventions))
    return variables


def _matlab_variables(sets: list["Dataset"]) -> list[Variable]:
    """MATLAB stores a matrix by columns, so HDF5 shows it transposed."""

    def read(item: "Dataset", where: tuple[slice, ...]) -> np.ndarray:
        return (
            item[where][:, 0]
            if item.shape[1:] == (1,)
            else item[(..., *where)].T.squeeze(1)
            if item.shape[0] == 1
            else item[(..., *where)].T
        )

    kept = [
        item
        for item in sets
        if item.attrs.get("MATLAB_class") not in (b"char", b"cell")
        and "MATLAB_object_decode" not in item.attrs
    ]
    shapes = [tuple(size for size in item.shape[::-1] if size > 1) for item in kept]
    return [
        Variable(
            item.name[1:], shape, np.dtype(complex) if item.dtype.names else item.dtype, partial(read, item)
        )
        for item, shape in zip(kept, shapes, strict=True)
    ]


def _open_netcdf3(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    from scipy.io import netcdf_file

    @contextmanager
    def opener() -> Iterator[list[Variable]]:
        file = netcdf_file(source.file, mmap=True)

        def variable(name: str) -> Variable:
            item = file.variables[name]
            conventions = _conventions(lambda key: getattr(item, key, None), item.data.dtype, netcdf=True)
            return Variable(
                name,
                item.shape,
                item.data.dtype,
                lambda where: file.variables[name].data[where].copy(),
                item.dimensions,
                conventions,
            )

        try:
            yield list(map(variable, file.variables))
        finally:
            with warnings.catch_warnings(
                action="ignore"
            ):  # of views that are still about, and are never used again
                file.close()

    return FieldTable(source, options, wanted, "NetCDF", opener)


def _open_matlab(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Before version 7.3 a file must be read whole."""
    from scipy.io import loadmat

    def arrays(content: dict[str, Any], prefix: str = "") -> Iterator[Variable]:
        for name, value in content.items():
            if isinstance(value, dict):
                yield from arrays(value, f"{prefix}{name}/")
            elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and not name.startswith("__"):
                yield Variable(prefix + name, value.shape, value.dtype, value.__getitem__)

    with source.open() as file, warnings.catch_warnings(action="ignore"):
        variables = list(arrays(loadmat(file, simplify_cells=True)))
    if not variables:
        raise ProSparError(f"{source.name} holds no arrays of numbers. Write a MATLAB table with writetable.")

    @contextmanager
    def opener() -> Iterator[list[Variable]]:
        yield variables

    return ArraysTable(source, options, wanted, "MATLAB", opener, ordered=True)
