"""The reader of GeoTIFF files and ESRI ASCII grids, which `tables/opening.py` calls.

rasterio reads them one window at a time. Each cell is a row, whose x and y are those of the cell's centre.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from prospar_lightning.errors import ProSparError, require_extra
from prospar_lightning.io import crs
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.fields import FieldTable
from prospar_lightning.io.tables.stored.variables import Box, Variable

# The name of the variable whose attributes describe a grid's coordinate reference system.
GRID_MAPPING = "crs"
# GDAL keeps this many bytes of decoded blocks. By default it would take a twentieth of the machine's memory.
CACHE_BYTES = 2**27
# The first bytes of a TIFF and of a BigTIFF file, in either byte order.
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The start of the header of an ESRI ASCII grid.
_ASCII_GRID = re.compile(rb"(?i)\s*n(cols|rows)\s+\d+\s+n(cols|rows)\s+\d+\s+[xy]ll")


def raster_driver(start: bytes) -> str | None:
    """Return the name of GDAL's driver for a file that starts with these bytes, if it is a raster."""
    if start.startswith(_TIFF):
        return "GTiff"
    return "AAIGrid" if _ASCII_GRID.match(start) else None


class RasterTable(FieldTable):
    """A GeoTIFF or ESRI ASCII grid, read as a table with a row for each pixel: its x, its y and its bands."""

    def __init__(self, source: Source, options: ReadOptions, wanted: Sequence[str], driver: str) -> None:
        require_extra("rasterio", "gis", source.name)
        with _opened(source.file, driver) as file:
            self.transform = file.transform
            if "complex" in file.dtypes[0]:
                raise ProSparError(
                    f"{source.name} holds complex numbers. Save their size or their real part."
                )
        kind = "GeoTIFF" if driver == "GTiff" else "ESRI ASCII grid"
        super().__init__(source, options, wanted, kind, partial(_variables, source.file, driver))
        if self.transform.is_identity:
            self.say("it is not georeferenced, so x and y only count its columns and rows")

    def _sort(self, coordinates: list[Variable], stored: set[str]) -> None:
        """Leave the coordinates unsorted, so that the column x comes before y, as is usual for maps."""


def gdal_settings() -> Any:
    """Return a context manager that limits GDAL's cache and has it read ASCII grids as float64.

    Enter it around each call to GDAL. It cannot last as long as a file is open, since several are open at
    once.
    """
    import rasterio

    return rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, AAIGRID_DATATYPE="Float64")


def _opened(path: Path, driver: str) -> Any:
    """Open a raster with rasterio, and return a context manager that gives the file and closes it.

    Only the named GDAL `driver` is tried, since some others would follow references to files or servers.
    """
    import rasterio

    with gdal_settings(), warnings.catch_warnings(action="ignore"):
        return closing(rasterio.open(path.absolute(), driver=driver))


@contextmanager
def _variables(path: Path, driver: str) -> Iterator[list[Variable]]:
    """Open a raster, and yield variables for x, y, the reference system if there is one, and each band."""
    with _opened(path, driver) as file:
        system = file.crs.to_wkt() if file.crs else None
        *of_axes, mapping = crs.as_cf(system)
        # In a rotated raster, x and y each depend on both the row and the column.
        is_turned = bool(file.transform.b or file.transform.d)
        axes = ("row", "column") if is_turned else ("y", "x")
        variables = []
        for position, name in enumerate("xy"):
            own = axes if is_turned else (name,)
            shape = tuple(file.shape[axes.index(axis)] for axis in own)
            read = partial(_centres, file.transform, position, is_turned)
            variables.append(Variable(name, shape, np.dtype(float), read, own, of_axes[position]))
        shared = {"coordinates": "x y"}
        if mapping:
            variables.append(Variable.constant(GRID_MAPPING, 0, mapping))
            shared["grid_mapping"] = GRID_MAPPING
        for band, name in _band_names(file).items():
            attributes = shared | ({"units": file.units[band - 1]} if file.units[band - 1] else {})
            read = partial(_band, file, band)
            chunks = tuple(map(min, file.block_shapes[band - 1], file.shape))
            variables.append(Variable(name, file.shape, np.dtype(float), read, axes, attributes, chunks))
        yield variables


def _band_names(file: Any) -> dict[int, str]:
    """Return each band's name by its number, leaving out one that only says which cells are transparent."""
    bands = [band for band in file.indexes if file.colorinterp[band - 1].name != "alpha"]
    given = [file.descriptions[band - 1] for band in bands]
    if all(given) and len({*given, "x", "y", GRID_MAPPING}) == len(bands) + 3:
        return dict(zip(bands, given, strict=True))
    return {band: "value" if len(bands) == 1 else f"band{band}" for band in bands}


def _centres(transform: Any, position: int, is_turned: bool, box: Box) -> np.ndarray:
    """Return the map's x (if `position` is 0) or y (if it is 1) at the centres of some pixels of a raster.

    `transform` is the raster's affine transform, and `box` holds the slices that select the pixels. If the
    raster is rotated (`is_turned`), there are two slices and the result is (rows, columns). Otherwise there
    is one, and the result is a vector along it.
    """
    by_column, by_row, origin = transform[3 * position : 3 * position + 3]
    sides = [np.arange(side.start, side.stop) + 0.5 for side in box]
    if is_turned:
        return origin + by_row * sides[0][:, None] + by_column * sides[1]
    return origin + (by_row if position else by_column) * sides[0]


def _band(file: Any, band: int, box: Box) -> np.ndarray:
    """Read the rows and columns that the two slices of `box` select from one band of an open raster.

    The band's scale and offset are applied, and pixels that have no data are NaN.
    """
    with gdal_settings():
        stored = file.read(band, window=tuple((side.start, side.stop) for side in box), masked=True)
    return stored.astype(np.float64).filled(np.nan) * file.scales[band - 1] + file.offsets[band - 1]
