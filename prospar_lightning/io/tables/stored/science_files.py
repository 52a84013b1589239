"""HDF5, NetCDF and MATLAB files, as lists of variables."""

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

HDF5 = b"\x89HDF\r\n\x1a\n"
CHUNK_CACHE_BYTES = 2**25
_PACKING = re.compile("_FillValue|missing_value|scale_factor|add_offset|valid_(range|min|max)|_Unsigned")


def opener_for(start: bytes) -> Callable[[Source, ReadOptions, Sequence[str]], Table] | None:
    if any(start[offset:].startswith(HDF5) for offset in (0, 512, 1024, 2048)):
        return _open_hdf5
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return _open_netcdf3
    return _open_matlab if start[124:128] in (b"\0\1IM", b"\1\0MI") and all(start[:4]) else None


def _open_netcdf3(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    from scipy.io import netcdf_file

    with warnings.catch_warnings(action="ignore"):
        netcdf_file(source.file, mmap=True).close()  # it fails on a file cut short, where netCDF4 reads zeros
    return FieldTable(source, options, wanted, "NetCDF", partial(netcdf_variables, source.file))


def _open_hdf5(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    h5py, matlab = require_extra("h5py", "hdf5", source.name), source.start(128)[124:] == b"\0\2IM"
    matlab |= source.start(6) == b"MATLAB"

    @contextmanager
    def datasets() -> Iterator[list["Dataset"]]:
        with h5py.File(source.file, "r", rdcc_nbytes=CHUNK_CACHE_BYTES, locking=False) as file:
            found: list[Dataset] = []
            file.visititems(lambda name, item: found.append(item))  # it follows no link to another file
            if any("pandas_type" in item.attrs for item in found):
                raise ProSparError(f"{source.name} is in pandas' own layout. Save the frame with to_parquet.")
            yield [
                i for i in found if isinstance(i, h5py.Dataset) and i.shape and not i.name.startswith("/#")
            ]

    with datasets() as sets:
        gridded = any(item.is_scale for item in sets)
        packed = {item.name[1:] for item in sets if any(map(_PACKING.fullmatch, item.attrs))}
        outside = next((item.name for item in sets if item.external or item.is_virtual), None)
        if not outside and (gridded or packed):  # netCDF4 does follow links
            outside = sets[0].file.visititems_links(
                lambda name, link: name if hasattr(link, "filename") else None
            )
    if outside:
        raise ProSparError(f"{source.name}: {outside} is kept in other files. Copy it in with h5repack.")
    if gridded:
        with suppress(
            AttributeError, KeyError, RuntimeError
        ):  # HDF5 allows axes and attributes that NetCDF does not
            return FieldTable(source, options, wanted, "NetCDF", partial(netcdf_variables, source.file))

    @contextmanager
    def opener() -> Iterator[list[Variable]]:
        with datasets() as sets, ExitStack() as stack:
            decoded = stack.enter_context(netcdf_variables(source.file)) if packed else []
            own = {v.name: v._replace(dimensions=()) for v in decoded if v.name in packed}
            yield _matlab_variables(sets) if matlab else [own.get(i.name[1:]) or _variable(i) for i in sets]

    if gridded:
        return FieldTable(source, options, wanted, "HDF5", opener)
    return open_arrays(source, options, wanted, "MATLAB" if matlab else "HDF5", opener, ordered=False)


def _variable(item: "Dataset") -> Variable:
    if (item.dtype.metadata or {}).get("vlen") in (str, bytes):
        return Variable(item.name[1:], item.shape, np.dtype(str), item.asstr(errors="replace").__getitem__)
    axes = tuple(s.name[1:] for s in ([item] if item.is_scale else [a[0] for a in item.dims if len(a)]))
    return Variable(item.name[1:], item.shape, item.dtype, item.__getitem__, axes, dict(item.attrs))


def _matlab_variables(sets: list["Dataset"]) -> list[Variable]:
    """MATLAB stores a matrix by columns, so HDF5 shows it transposed."""

    def variable(item: "Dataset") -> Variable:
        text, shape = item.attrs.get("MATLAB_class") == b"char", item.shape[::-1]

        def read(where: Box) -> np.ndarray:
            if text:
                return np.array(["".join(map(chr, row)).strip() for row in item[:, where[0]].T])
            return item[where][:, 0] if shape[:-1] == (1,) else item[..., where[0]].T.reshape(-1, *kept[1:])

        kept = shape[:1] if text else tuple(size for size in shape if size > 1)
        return Variable(
            item.name[1:], kept, np.dtype(str if text else complex if item.dtype.names else item.dtype), read
        )

    plain = [
        i for i in sets if i.attrs.get("MATLAB_class") != b"cell" and "MATLAB_object_decode" not in i.attrs
    ]
    return list(map(variable, plain))


def _open_matlab(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Before version 7.3 a file must be read whole."""
    from scipy.io import loadmat

    def arrays(content: dict[str, Any], prefix: str = "") -> Iterator[Variable]:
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
