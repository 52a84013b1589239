"""Reading rasters and layers of points."""

import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from prospar_lightning import ProSparError
from prospar_lightning.io.tables import base
from tests.io.maps import EAST, NORTH, UTM, height, write_raster, write_shapes
from tests.io.reading import read

ROWS = np.column_stack([EAST.ravel(), NORTH.ravel(), height(EAST, NORTH).ravel().round(3)])
POINTS = shapely.points(ROWS[:, :2])


@pytest.mark.parametrize(("name", "driver"), [("a.tif", "GTiff"), ("a.asc", "AAIGrid")])
def test_each_cell_is_a_row_at_its_centre(name, driver):
    band = ROWS[:, 2].reshape(1, 6, 8).copy()
    band[0, 0, :3] = -9999
    names, values = read(write_raster(name, band, driver, nodata=-9999))
    assert names == ["x", "y", "value"]
    np.testing.assert_allclose(values, ROWS[3:], rtol=1e-12)


@settings(max_examples=8)
@given(angle=st.sampled_from([0, 30, 90]), tiled=st.booleans(), rows=st.integers(2, 40))
def test_a_raster_in_windows_is_where_gdal_says(monkeypatch, angle, tiled, rows):
    monkeypatch.setattr(base, "BLOCK_CELLS", 300)
    transform = (
        rasterio.Affine.translation(100, 900) * rasterio.Affine.rotation(angle) * rasterio.Affine.scale(2, -3)
    )
    numbers = np.arange(rows * 35, dtype=np.int16).reshape(1, rows, 35)
    blocks = {"tiled": True, "blockxsize": 16, "blockysize": 16} if tiled else {}
    with rasterio.open(write_raster("a.tif", numbers, transform=transform, **blocks), "r+") as file:
        file.scales, file.offsets = [0.5], [7]
        expected = np.column_stack([*file.xy(*np.divmod(numbers.ravel(), 35)), numbers.ravel() / 2 + 7])
    _, values = read("a.tif")
    np.testing.assert_allclose(values[values[:, 2].argsort()], expected, atol=1e-9)


def test_bands_are_chosen_by_name():
    write_raster("a.tif", np.stack([height(EAST, NORTH), EAST % 7]), names=["zinc", "slope"])
    with pytest.raises(ProSparError, match="--data.target"):
        read("a.tif")
    assert read("a.tif", {"target": "zinc"})[0] == ["x", "y", "zinc"]
    assert read("a.tif", {"target": "zinc", "inputs": ["x", "slope"]})[0] == ["x", "slope", "zinc"]


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson", "a.shp", "a.zip"])
def test_each_point_is_a_row(name):
    attributes = {
        "zinc": ROWS[:, 2],
        "site": np.array(["pond"] * 48, object),
        "x": EAST.ravel(),
        "y": NORTH.ravel(),
    }
    write_shapes(name.replace("zip", "shp"), POINTS, attributes)
    if name == "a.zip":
        parts = list(Path().glob("a.*"))
        with zipfile.ZipFile(name, "w") as archive:
            for part in parts:
                archive.write(part, f"survey/{part}")
    names, values = read(name)
    assert names == ["x", "y", "zinc"]
    np.testing.assert_allclose(values, ROWS, rtol=1e-12)


def test_layers_heights_and_shapes_that_are_no_points():
    write_shapes("a.gpkg", shapely.points(ROWS), {}, kind="Point Z", layer="soundings")
    write_shapes("a.gpkg", shapely.buffer(POINTS, 1), {"zinc": ROWS[:, 2]}, kind="Polygon", layer="plots")
    np.testing.assert_allclose(read("a.gpkg")[1], ROWS)
    with pytest.raises(ProSparError, match="feature 1, is a Polygon"):
        read("a.gpkg", sheet="plots")
    write_shapes("a.gpkg", POINTS, {"zinc": ROWS[:, 2]}, layer="samples")
    with pytest.raises(ProSparError, match="soundings.*samples.*--data.sheet"):
        read("a.gpkg")


def test_a_link_to_a_reference_system_is_not_followed():
    link = {"type": "link", "properties": {"href": "system.wkt"}}
    Path("a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [], "crs": link}))
    with pytest.raises(ProSparError, match="links are not followed"):
        read("a.geojson")


@pytest.mark.parametrize(("module", "name"), [("rasterio", "a.tif"), ("pyogrio", "a.gpkg")])
def test_a_missing_extra_is_named(monkeypatch, module, name):
    write_raster("a.tif", EAST[None])
    write_shapes("a.gpkg", POINTS, {"zinc": ROWS[:, 2]})
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ProSparError, match=r"pip install '\.\[gis\]'"):
        read(name)


def test_shards_keep_the_reference_system(prospar):
    prospar("shard", write_shapes("a.gpkg", POINTS, {"zinc": ROWS[:, 2]}), "--output=shards")
    manifest = json.loads(Path("shards/manifest.json").read_text())
    assert [manifest["format_version"], manifest["columns"]["crs"]] == [4, UTM]
