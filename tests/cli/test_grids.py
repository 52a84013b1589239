"""`prospar predict --grid`, with each map read back by GDAL and xarray."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

from prospar_lightning import ProSparError, load
from prospar_lightning.cli import main
from prospar_lightning.io.tables import base
from tests.io.maps import EAST, NORTH, TRANSFORM, UTM, height, write_raster, write_shapes

GRID = "x=500012.5..500190:25,y=5000010..5000110:20,depth=2"
CELLS = np.column_stack([EAST.ravel(), NORTH.ravel(), np.full(48, 2)])


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("map")
    x, y, depth = (
        np.random.default_rng(0).uniform([500_000, 5_000_000, 0], [500_200, 5_000_120, 4], (60, 3)).T
    )
    points = write_shapes(
        folder / "a.gpkg", shapely.points(x, y), {"depth": depth, "zinc": height(x, y) + depth}
    )
    main.run(["fit", f"--data.train={points}", f"--trainer.default_root_dir={folder}/run"])
    return folder / "run/model.ckpt"


@pytest.fixture
def predict(prospar, checkpoint, monkeypatch):
    monkeypatch.setattr(base, "BLOCK_CELLS", 80)  # A map then takes several blocks.
    return lambda *options: prospar("predict", f"--ckpt_path={checkpoint}", *options)


@pytest.mark.parametrize("grid", [GRID, "cells.tif,depth=2"])
@pytest.mark.parametrize("more", [[], ["--trainer.accelerator=cpu"]], ids=["alone", "trainer"])
def test_a_geotiff_has_a_band_for_each_result(predict, checkpoint, grid, more):
    write_raster("cells.tif", np.full((1, 6, 8), np.nan))
    predict(f"--grid={grid}", "--output=map.tif", "--above=210", "--draws=2", "--latent=true", *more)
    model = load(checkpoint)
    with rasterio.open("map.tif") as file:
        assert file.descriptions == ("mean", "std", "lower", "upper", "probability", "draw_0", "draw_1")
        assert (file.crs, file.transform) == (UTM, TRANSFORM)
        bands = file.read().reshape(7, -1)
    np.testing.assert_allclose(bands[0], model.predict(CELLS))
    np.testing.assert_allclose(bands[4], model.probability(CELLS, above=210, latent=True), atol=1e-4)
    np.testing.assert_allclose(bands[5:], model.sample_paths(2, seed=0)(CELLS))


@pytest.mark.parametrize("grid", [GRID, "cells.tif,depth=2"])
def test_netcdf_lies_where_gdal_and_xarray_expect_it(predict, checkpoint, grid):
    write_raster("cells.tif", EAST[None])
    predict(f"--grid={grid}", "--output=map.nc")
    expected = load(checkpoint).predict(CELLS).reshape(6, 8)
    with xr.open_dataset("map.nc", decode_coords="all") as found:
        np.testing.assert_allclose(found["mean"].sel(x=EAST[0], y=NORTH[:, 0]), expected)
        assert pyproj.CRS.from_cf(found["mean"].crs.attrs) == UTM
        assert found["depth"] == 2
    with rasterio.open("netcdf:map.nc:mean") as file:
        assert (file.crs, file.transform) == (UTM, TRANSFORM)
        np.testing.assert_allclose(file.read(1), expected)


def test_a_table_begins_with_the_coordinates(predict, checkpoint):
    predict("--grid=depth=0..4:2,x=500100,y=5000100..5000000:50", "--output=map.csv")
    found = pd.read_csv("map.csv")
    assert len(found.drop_duplicates(["depth", "y"])) == len(found) == 9
    np.testing.assert_allclose(found["mean"], load(checkpoint).predict(found))


def test_points_and_rasters_in_another_system_are_transformed(predict, checkpoint):
    to_degrees = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True)
    lon, lat = to_degrees.transform(*CELLS[:, :2].T)
    write_shapes("new.geojson", shapely.points(lon, lat), {"depth": CELLS[:, 2]}, crs="EPSG:4326")
    pd.DataFrame({"lat": lat, "lon": lon, "depth": 2}).to_csv("new.csv", index=False)
    for source in (["--data.predict=new.geojson"], ["--data.predict=new.csv", "--data.crs=EPSG:4326"]):
        assert "transformed from" in predict(*source, "--output=out.csv")
        np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], load(checkpoint).predict(CELLS), atol=0.01)

    in_degrees = rasterio.Affine(1e-4, 0, lon.min(), 0, -1e-4, lat.max())
    write_raster("cells.tif", np.full((1, 4, 5), 3.0), crs="EPSG:4326", transform=in_degrees, names=["depth"])
    predict("--grid=cells.tif", "--output=map.tif")
    with rasterio.open("map.tif") as file:
        assert (file.crs, file.transform) == ("EPSG:4326", in_degrees)
        place = to_degrees.transform(*file.xy(3, 1), direction="INVERSE")
        assert file.read(1)[3, 1] == pytest.approx(load(checkpoint).predict([*place, 3])[0])


def test_a_field_keeps_its_mapping_its_bounds_and_what_is_carried(predict):
    described = {"grid_mapping": "utm", "cell_methods": "area: mean", "coordinates": "depth"}
    xr.Dataset(
        {
            "zinc": (["y", "x"], height(EAST, NORTH), described),
            "Cover": (["y", "x"], EAST % 3),
            "x_edges": (["x", "side"], EAST[0, :, None] + [-12.5, 12.5]),
            "utm": ([], 0, pyproj.CRS(UTM).to_cf()),
            "depth": ([], 2.0),
        },
        {"x": ("x", EAST[0], {"axis": "X", "bounds": "x_edges"}), "y": ("y", NORTH[:, 0], {"axis": "Y"})},
    ).to_netcdf("field.nc")
    predict("--data.predict=field.nc", "--output=out.nc", "--data.carry=cover")
    with xr.open_dataset("out.nc") as found:
        assert found["mean"].attrs["cell_methods"] == "area: mean"
        assert pyproj.CRS.from_cf(found[found["std"].attrs["grid_mapping"]].attrs) == UTM
        np.testing.assert_array_equal(found[found["x"].attrs["bounds"]][:, 0], EAST[0] - 12.5)
        np.testing.assert_array_equal(found["Cover"], EAST % 3)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("x=0..1e6:0.01,y=0..1e6:0.01,depth=1", "1e\\+16 cells, and the limit is 1,000,000,000"),
        ("x=0..1e300:1e-300,y=0,depth=1", "the limit"),
        ("x=0..9:1,y=0..9:1", "no value for depth"),
        ("x=0..9,y=0..9:1,depth=1", "'x' as '0..9'"),
        ("x=0..9:0,y=0..9:1,depth=1", "step above 0"),
        ("x=0..9:1,y=0..9:1,dept=1", "Did you mean 'depth'"),
        ("x=0..9:1,y=0..9:1,depth=0..4:1", "one value of every other input"),
        ("absent.tif", "does not exist"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(predict, grid, message):
    with pytest.raises(ProSparError, match=message):
        predict(f"--grid={grid}", "--output=map.tif")
    assert not list(Path().iterdir())
