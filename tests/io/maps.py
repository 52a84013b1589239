"""Writes small rasters and layers of points for the tests."""

import numpy as np
import pyogrio.raw
import rasterio
import shapely

UTM = "EPSG:32633"
TRANSFORM = rasterio.Affine(25, 0, 500_000, 0, -20, 5_000_120)
# The centres of the cells of a raster of 6 rows and 8 columns with that transform.
EAST, NORTH = np.meshgrid(500_012.5 + 25 * np.arange(8), 5_000_110.0 - 20 * np.arange(6))


def height(x, y):
    return 200 + 10 * np.sin((x - 500_000) / 70) + (y - 5_000_000) / 9


def write_raster(path, bands, driver="GTiff", crs=UTM, transform=TRANSFORM, names=None, **options):
    count, rows, columns = bands.shape
    with rasterio.open(
        path, "w", driver, columns, rows, count, crs, transform, bands.dtype, **options
    ) as file:
        file.write(bands)
        if names:
            file.descriptions = names
    return str(path)


def write_shapes(path, shapes, attributes, crs=UTM, kind="Point", **options):
    values = list(map(np.asarray, attributes.values()))
    pyogrio.raw.write(
        path, shapely.to_wkb(shapes), values, list(attributes), geometry_type=kind, crs=crs, **options
    )
    return str(path)
