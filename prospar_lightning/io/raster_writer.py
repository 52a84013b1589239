"""Writing predictions as a GeoTIFF, with a band for each result.

`surrogate/predictions.py` uses `raster_writer` when the output's name has one of the `ENDINGS`.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple

import numpy as np

from prospar_lightning.errors import ProSparError, require_extra
from prospar_lightning.files import atomic_path
from prospar_lightning.io.tables.base import Table
from prospar_lightning.io.tables.stored.fields import FieldTable
from prospar_lightning.io.tables.stored.rasters import RasterTable, gdal_settings

# The endings of an output's name that ask for a GeoTIFF.
ENDINGS = (".tif", ".tiff")
# Coordinates count as evenly spaced if they stray by less than this share of a cell, as rounded ones do.
UNEVENNESS = 0.02


class _Layout(NamedTuple):
    """The position and orientation with which a grid of predictions is written to a GeoTIFF."""

    transform: Any  # the affine map from the raster's column and row to x and y
    axes: tuple[int, int]  # the table's dimensions that become the raster's rows and its columns
    flipped: tuple[bool, bool]  # whether each of those dimensions is reversed in the raster


@contextmanager
def raster_writer(
    path: str, tables: list[Table], crs: str | None
) -> Iterator[Callable[[Mapping[str, Any], np.ndarray], None]]:
    """Yield a function that writes results to a GeoTIFF, on the grid of the one table in `tables`.

    The function takes a block of results by name, (n,) each, and the numbers (n,) of their cells, from 1.
    `crs` is the model's reference system, which is used if the table names none.
    """
    rasterio = require_extra("rasterio", "gis", f"--output {path}")
    table = tables[0] if len(tables) == 1 else None
    if not isinstance(table, FieldTable):
        raise ProSparError(
            f"--output {path} needs a grid. Give --grid, or one raster as --data.predict. Or write a .csv "
            f"file."
        )
    layout = _layout(table, path)
    height, width = (table.main.shape[axis] for axis in layout.axes)
    settings = {"crs": table.crs or crs, "transform": layout.transform, "dtype": "float64", "nodata": np.nan}
    storage = {"compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "if_safer"}
    with atomic_path(path) as temporary, ExitStack() as stack:
        file: Any = None

        def write(results: Mapping[str, Any], cells: np.ndarray) -> None:
            """Write a block of `results` to the GeoTIFF, each into the band of its name.

            `cells` (n,) holds each row's cell of the grid, numbered from 1 in row-major order. The first call
            creates the file and its bands.
            """
            nonlocal file
            if file is None:
                # GDAL must write no second file, since only this one gets its final name.
                with rasterio.Env(GDAL_PAM_ENABLED="NO"), warnings.catch_warnings(action="ignore"):
                    file = rasterio.open(
                        temporary.absolute(),
                        "w+",
                        "GTiff",
                        width,
                        height,
                        len(results),
                        **settings,
                        **storage,
                    )
                stack.enter_context(closing(file))
                file.descriptions = list(results)
            places = np.unravel_index(cells - 1, table.main.shape)
            rows, columns = (
                size - 1 - places[axis] if is_flipped else places[axis]
                for axis, is_flipped, size in zip(layout.axes, layout.flipped, (height, width), strict=True)
            )
            window = tuple((int(side.min()), int(side.max()) + 1) for side in (rows, columns))
            with gdal_settings():
                block = file.read(window=window)
                block[:, rows - window[0][0], columns - window[1][0]] = list(results.values())
                file.write(block, window=window)

        yield write


def _layout(table: FieldTable, path: str) -> _Layout:
    """Work out the position and orientation of the GeoTIFF that will hold predictions on a table's grid.

    A table that is a raster keeps its own. Any other grid is written with north at the top, and must have
    evenly spaced x and y. `path` names the output in messages.
    """
    from rasterio import Affine

    if isinstance(table, RasterTable):
        return _Layout(table.transform, (0, 1), (False, False))
    refusal = ProSparError(
        f"--output {path} needs evenly spaced x and y, with at least two values each, and one value of every "
        f"other input, but the grid is {' × '.join(table.axes)}. Fix the others with --grid, or write a .nc "
        f"file."
    )
    with table.opener() as found:
        variables = table.on_grid(found)
        sides = [variables[name] for name in table.place]
        if len(sides) != 2 or any(len(side.shape) != 1 for side in sides):
            raise refusal
        x, y = (side.whole().astype(np.float64) for side in sides)
    if min(len(x), len(y)) < 2 or len(x) * len(y) != table.rows:
        raise refusal
    for values in (x, y):
        even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
        if not np.abs(values - even).max() < UNEVENNESS * abs(step):
            raise refusal
    width, height = (np.ptp(values) / (len(values) - 1) for values in (x, y))
    transform = Affine(width, 0, x.min() - width / 2, 0, -height, y.max() + height / 2)
    x_axis, y_axis = (table.axes.index(side.dimensions[0]) for side in sides)
    return _Layout(transform, axes=(y_axis, x_axis), flipped=(bool(y[0] < y[-1]), bool(x[0] > x[-1])))
