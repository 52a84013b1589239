"""NetCDF, Zarr and xarray: the CF conventions on the way in, and fields on the way out."""

import json
from dataclasses import replace
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from prospar_lightning import ProSparError, ProSparRegressor
from prospar_lightning.data.opener import Opener
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.reader import prediction_blocks
from prospar_lightning.io.tables.stored.fields import boxes
from prospar_lightning.surrogate.labelled_arrays import training_table
from tests.io.reading import read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def save(path, form="NETCDF4", **variables):
    """Each variable is its dimensions, its stored values, and perhaps attributes. __ marks a group."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, (axes, values, *more) in variables.items():
            values, attributes = np.asarray(values), dict(*more)
            for axis, size in zip(axes.split(), values.shape, strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            fill, chunks = attributes.pop("_FillValue", None), attributes.pop("chunks", None)
            item = file.createVariable(
                name.replace("__", "/"), values.dtype, axes.split(), fill_value=fill, chunksizes=chunks
            )
            item[...] = values
            item.setncatts(attributes)


def seconds(*dates):
    return np.array(dates, "M8[s]").astype(float).tolist()


@pytest.mark.parametrize(
    ("units", "calendar", "offset", "date"),
    [
        ("hours since 1900-01-01 00:00:00.0", "gregorian", 1_087_728, "2024-02-02"),
        ("minutes since 2020-05-01T12:00:00+02:00", "standard", 30, "2020-05-01T10:30"),
        ("hours since 1-1-1 00:00:0.0", "standard", 17_067_072, "1948-01-01"),
        ("days since 1850-01-01", "noleap", 365 * 151 + 59, "2001-03-01"),
        ("days since 1850-01-01", "360_day", 360 * 200, "2050-01-01"),
        ("months since 1960-01-01", "360_day", 24, "1962-01-01"),
    ],
)
def test_times_become_dates(units, calendar, offset, date):
    save(
        "t.nc",
        time=("time", [offset, offset + 1], {"units": units, "calendar": calendar}),
        v=("time", [1.0, 3]),
    )
    assert read("t.nc")[1][0, 0] == seconds(date)[0]


def test_a_time_without_a_calendar_date_stays_a_number():
    save("t.nc", time=("time", [4, 5], {"units": "days since launch"}), v=("time", [1.0, 3]))
    assert read("t.nc")[1][:, 0].tolist() == [4, 5]


def test_files_that_count_from_their_own_midnight_do_not_overlap_but_an_old_model_keeps_its_offsets():
    for day in (1, 2):
        units = {"units": f"hours since 2023-05-0{day}"}
        save(f"{day}.nc", "NETCDF3_CLASSIC", time=("time", [0.0, 12], units), v=("time", [1.0, day]))
    assert read("*.nc")[1][:, 0].tolist() == seconds(
        "2023-05-01", "2023-05-01T12", "2023-05-02", "2023-05-02T12"
    )
    old = replace(Opener(ReadOptions()).columns("1.nc"), dates=[])
    assert next(prediction_blocks("2.nc", ReadOptions(), old, [])).values.tolist() == [[0], [12]]


def test_scalar_coordinates_are_inputs_if_they_differ():
    for depth in (5.0, 9.0):
        save(f"{depth}.nc", x=("x", [1.0, 2]), depth=("", depth), v=("x", [3.0, 7], {"coordinates": "depth"}))
    assert read("5.0.nc")[0] == ["x", "v"]
    assert read("*.nc")[1].tolist() == [[5, 1, 3], [5, 2, 7], [9, 1, 3], [9, 2, 7]]


@pytest.mark.parametrize(
    "link",
    [("site", [1, 0, 3], {"sample_dimension": "obs"}), ("obs", [0, 2, 2, 2], {"instance_dimension": "site"})],
)
def test_the_samples_of_a_ragged_array_get_their_stations_place(link):
    save("t.nc", link=link, lat=("site", [10.0, 20, 30]), v=("obs", [1.0, 2, 3, 4], {"coordinates": "lat"}))
    assert read("t.nc")[1].tolist() == [[10, 1], [30, 2], [30, 3], [30, 4]]


def test_coordinates_are_found_from_within_a_group():
    place = np.array([[1.0, 2], [3, 5]])
    save(
        "t.nc",
        lon=("y x", -place),
        swath__lat=("y x", place),
        swath__v=("y x", place**2, {"coordinates": "lat lon"}),
    )
    names, values = read("t.nc")
    assert names == ["lon", "swath/lat", "swath/v"] and values[-1].tolist() == [-5, 5, 25]


@pytest.mark.parametrize(
    ("stored", "attributes", "meant"),
    [
        (np.array([0, 5], "i2"), {"missing_value": 1e20}, [0, 5]),
        (
            np.array([-7, -2, 1], "i2"),
            {"_Unsigned": "true", "valid_range": np.array([0, -6], "i2")},
            [65529, 1],
        ),
        (
            np.array([-900, 900, 32766], "i2"),
            {"scale_factor": 0.1, "add_offset": 250.0, "valid_range": [150.0, 350.0]},
            [160, 340],
        ),
        *(
            (np.array([4, netCDF4.default_fillvals[kind]], kind), {}, [4])
            for kind in ("i8", "u4", "u8", "f4")
        ),
    ],
)
def test_fill_values_and_ranges(stored, attributes, meant):
    save("t.nc", x=("x", np.arange(len(stored))), v=("x", stored, attributes))
    assert read("t.nc")[1][:, 1] == pytest.approx(meant)


def test_a_text_dimension_is_a_category_and_an_empty_variable_is_left_out():
    names = np.array(["up", "east"], "S4").view("S1").reshape(2, 4)
    save(
        "t.nc",
        "NETCDF3_CLASSIC",
        part=("part letters", names),
        z=("z", [1.0, 2]),
        v=("part z", [[1.0, 5], [3, 4]]),
    )
    assert read("t.nc")[1].tolist() == [[1, 1, 1], [1, 2, 5], [0, 1, 3], [0, 2, 4]]
    save("t.nc", z=("z", [1.0, 2]), flag=("z", [-1, -1], {"_FillValue": -1}), v=("z", [3.0, 1]))
    assert read("t.nc", {"target": "v"})[0] == ["z", "v"]


def test_what_netcdf4_would_read_wrongly_is_refused():
    save("t.nc", "NETCDF3_CLASSIC", x=("x", np.arange(50.0)), v=("x", np.ones(50)))
    Path("t.nc").write_bytes(Path("t.nc").read_bytes()[:-16])
    with pytest.raises(ProSparError, match="Cannot read t.nc"):
        read("t.nc")
    save("t.nc", x=("x", [1.0, 2]), v=("x", [3.0, 1]))
    with h5py.File("t.nc", "a") as file:
        file["w"] = h5py.ExternalLink("other.nc", "/v")
    with pytest.raises(ProSparError, match="w is kept in other files"):
        read("t.nc")


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(1, 7), st.integers(1, 9)), min_size=1, max_size=3), st.integers(1, 60))
def test_boxes_hold_each_cell_once(axes, most):
    shape, chunk = zip(*axes, strict=True)
    cells = np.arange(np.prod(shape)).reshape(shape)
    in_order = [cells[box].ravel() for box in boxes(shape, most)]
    assert np.concatenate(in_order).tolist() == cells.ravel().tolist() and max(map(len, in_order)) <= most
    by_chunks = list(boxes(shape, most, chunk))
    assert sorted(np.concatenate([cells[box].ravel() for box in by_chunks])) == cells.ravel().tolist()
    assert all(side.start % size == 0 for box in by_chunks for side, size in zip(box, chunk, strict=True))


def test_chunks_are_learned_in_their_order_and_predicted_in_the_grids(monkeypatch):
    monkeypatch.setattr("prospar_lightning.io.tables.base.BLOCK_CELLS", 15)
    save("t.nc", v=("a b", np.arange(24.0).reshape(4, 6), {"chunks": (3, 2)}))
    _, values = read("t.nc")
    assert values[:3, 2].tolist() == [0, 1, 6] and sorted(values[:, 2]) == list(range(24))
    np.testing.assert_array_equal(values[:, :2] @ [6, 1], values[:, 2])
    blocks = prediction_blocks("t.nc", ReadOptions(), Opener(ReadOptions()).columns("t.nc"), [])
    assert np.concatenate([block.values @ [6, 1] for block in blocks]).tolist() == list(range(24))


@pytest.fixture(scope="module")
def field():
    """The truth, and the same with gaps."""
    days, x = pd.date_range("2024-01-01", periods=8), np.linspace(0, 3, 9)
    truth = xr.DataArray(
        np.sin(x) + np.arange(8)[:, None] / 9, {"time": days, "x": x}, name="sst", attrs={"units": "K"}
    )
    return truth, truth.where(np.arange(72).reshape(8, 9) % 7 != 3)


@pytest.mark.parametrize("form", [2, 3])
def test_zarr_is_read_as_netcdf_is(field, form):
    field[1].to_netcdf("t.nc")
    field[1].to_zarr("t.zarr", zarr_format=form)
    assert read("t.zarr")[0] == ["time", "x", "sst"]
    np.testing.assert_array_equal(read("t.zarr")[1], read("t.nc")[1])


def test_pickled_zarr_is_refused(field):
    field[1].to_zarr("t.zarr", zarr_format=2)
    about = Path("t.zarr/sst/.zarray")
    about.write_text(json.dumps(json.loads(about.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(ProSparError, match="sst is pickled"):
        read("t.zarr")


def test_a_field_comes_out_on_its_grid_with_its_gaps_filled(field, prospar):
    truth, gappy = field
    estimator = ProSparRegressor().fit(gappy)
    mean, std = estimator.predict(gappy.T.to_dataset(), return_std=True)
    assert mean.dims == std.dims == ("x", "time") and abs(mean - truth).max() < 0.01
    assert (ProSparRegressor().fit(gappy.to_dataset(), "sst").predict(gappy) == mean).all()
    estimator.save("m.ckpt")
    gappy.assign_coords(depth=2.0).to_netcdf("t.nc")
    prospar("predict", "--ckpt_path=m.ckpt", "--data.predict=t.nc", "--output=out.nc")
    out = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(out["sst"].drop_vars("depth"), gappy.fillna(mean))
    xr.testing.assert_allclose(out["std"].drop_vars("depth"), std.T, atol=1e-6)
    assert out["upper"].units == "K" and out["mean"].depth == 2
    gappy.to_dataframe().to_csv("t.csv")
    with pytest.raises(ProSparError, match="needs one gridded file"):
        prospar("predict", "--ckpt_path=m.ckpt", "--data.predict=t.csv", "--output=out.nc")


def test_a_models_calendar_gives_the_same_dates_in_xarray_as_in_a_file(field):
    days = xr.date_range("2050-02-27", periods=8, calendar="360_day", use_cftime=True)
    (data := field[0].assign_coords(time=days)).to_netcdf("t.nc")
    np.testing.assert_allclose(
        training_table(data, None)[0]["time"].to_numpy("M8[s]").astype(float),
        read("t.nc")[1][:, 0],
        atol=1,
        rtol=0,
    )
