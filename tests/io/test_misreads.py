"""Ordinary files that are easy to misread: coordinates by their attributes, dates, names and Zarr stores."""

import logging
from datetime import date, timedelta
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparError
from prospar_lightning.io.tables.written import lines
from tests.io.reading import BODY, VALUES, read, read_text

RNG = np.random.default_rng(0)


def add(group, name, axes, **attributes):
    variable = group.createVariable(name, "f8", axes)
    variable[:] = RNG.random(variable.shape)
    variable.setncatts(attributes)


def test_coordinates_are_found_by_their_attributes():
    with netCDF4.Dataset("a.nc", "w") as file:
        file.createDimension("cast", 3)
        file.createDimension("level", 4)
        add(file, "oxygen", ["cast", "level"])
        add(file, "where_north", ["cast"], units="degree_N")
        add(file, "where_east", ["cast"], standard_name="longitude")
        add(file, "pressure", ["cast", "level"], axis="Z")
        add(file, "pressure_adjusted", ["cast", "level"], axis="Z")
    assert read("a.nc")[0] == ["where_north", "where_east", "pressure", "oxygen"]


@pytest.mark.parametrize("shared_dimensions", [True, False])
def test_coordinates_are_found_in_another_group(shared_dimensions):
    with netCDF4.Dataset("a.nc", "w") as file:
        science, places = file.createGroup("science"), file.createGroup("places")
        for group in [file] if shared_dimensions else [science, places]:
            group.createDimension("line", 3)
            group.createDimension("pixel", 4)
        add(science, "ozone", ["line", "pixel"])
        add(places, "lon", ["line", "pixel"], units="degrees_east")
        add(places, "lat", ["line", "pixel"], units="degrees_north")
    assert read("a.nc")[0] == ["places/lon", "places/lat", "science/ozone"]


def test_a_variable_with_its_dimension_s_name_is_a_coordinate_and_bare_indices_are_named(caplog):
    with netCDF4.Dataset("a.nc", "w") as file:
        for name in ("layer", "node", "run"):
            file.createDimension(name, 3)
        add(file, "layer", ["layer", "node"])
        add(file, "salt", ["run", "layer", "node"])
    assert read("a.nc")[0] == ["run", "layer", "salt"]
    assert "along run, so their bare indices are the inputs" in caplog.text


@given(
    start=st.dates(date(1975, 1, 1), date(2060, 1, 1)),
    form=st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%m/%d/%y %I:%M %p"]),
)
def test_a_column_of_dates_settles_its_own_order(start, form):
    days = [start + timedelta(days) for days in range(40)]
    _, values = read_text("when,y\n" + "".join(f"{day:{form}},{i % 7}.5\n" for i, day in enumerate(days)))
    assert values[:, 0].astype("M8[s]").astype("M8[D]").tolist() == days


def test_a_date_in_a_later_block_settles_the_earlier_ones(monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_CHARACTERS", 200)
    text = "when,y\n" + "".join(f"01/02/2024,{i}.5\n" for i in range(99))
    assert read_text(text + "02/13/2024,1\n")[1][0, 0] == pd.Timestamp("2024-01-02").timestamp()
    with pytest.raises(ProSparError, match="line 2.*'when' could have the day or the month first"):
        read_text(text)
    assert read_text(text, day_first=True)[1][0, 0] == pd.Timestamp("2024-02-01").timestamp()


@pytest.mark.parametrize("name", ["PointID", "nodeId", "OBJECTID"])
def test_numbers_of_points_are_left_out(name):
    assert read_text(f"{name},fluid,y\n304,3,1.5\n305,9,2.5\n309,4,2\n")[0] == ["fluid", "y"]


def test_an_input_that_counts_the_rows_is_pointed_out(caplog):
    caplog.set_level(logging.INFO)
    read_text("a,vertex,y\n0.5,304,1.5\n0.2,305,2.5\n0.7,306,2\n")
    assert "'vertex' counts the rows" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "/ SOME EXPORT\n/ -----\n/ a b y\n/==== ==== ====\nLine 10\n"
        + BODY.replace(",", " ").replace("\n", "\nTie 2\n", 1),
        "/ made by x\n/a,b,y\n" + BODY,
        '"a","b\n",y\n' + BODY,
    ],
)
def test_comments_after_a_slash_and_a_break_after_a_name(text):
    names, values = read_text(text)
    assert names == ["a", "b", "y"]
    np.testing.assert_array_equal(values, VALUES)


def test_a_name_may_hold_a_line_break_above_a_row_of_units():
    names, values = read_text('a,"tip\nspeed",y\nm,m/s,kg\n' + BODY)
    assert names == ["a", "tip\nspeed", "y"]
    np.testing.assert_array_equal(values, VALUES)


def test_a_name_with_a_comma_may_stand_in_a_list(prospar):
    Path("t.csv").write_text('"Depth, m",b,c,"Temp, C"\n' + BODY.replace("\n", ",1.5\n"))
    said = prospar("inspect", "t.csv", "--inputs=b,Depth, m", "--target=c,Temp, C")
    assert said.count(" input ") == said.count(" target ") == 2


def test_the_empty_column_after_a_trailing_comma_has_no_role(prospar):
    Path("t.csv").write_text("a,b,y,\n" + BODY.replace("\n", ",\n"))
    assert "weight" not in prospar("inspect", "t.csv")


def test_a_category_that_was_guarded_against_spreadsheets_is_the_same_category():
    _, values = read_text("mode,y\n-fast,1\n'-fast,2\nslow,3\nslow,5\n", {"categorical": ["mode"]})
    assert values[:, 0].tolist() == [0, 0, 1, 1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr_with_groups_a_valid_range_and_plain_arrays(version):
    field = xr.Dataset(
        {"rain": (["lat", "lon"], [[0.0, 1, 2], [3, 999, 5]], {"valid_range": [0, 100]})},
        {"lat": [1.0, 2], "lon": [0.0, 5, 6]},
    )
    field.to_zarr("a.zarr", group="daily", zarr_format=version, encoding={"rain": {"_FillValue": None}})
    names, values = read("a.zarr")
    assert names == ["daily/lat", "daily/lon", "daily/rain"]
    assert values[:, 2].tolist() == [0, 1, 2, 3, 5]
    zarr.save_array("b.zarr", VALUES, zarr_format=version)
    zarr.save_group("c.zarr", X=VALUES[:, :2], y=VALUES[:, 2], zarr_format=version)
    for name in ("b.zarr", "c.zarr"):
        np.testing.assert_array_equal(read(name)[1], VALUES)


def test_the_default_fill_value_of_zarr_hides_no_zeros():
    group = zarr.open_group("a.zarr", zarr_format=2)
    arrays = {"x": (["x"], [0.0, 1]), "y": (["y"], [0.0, 2]), "rain": (["x", "y"], [[0.0, 1], [2, 0]])}
    for name, (axes, values) in arrays.items():
        group.create_array(name, data=np.array(values), fill_value=0, attributes={"_ARRAY_DIMENSIONS": axes})
    assert read("a.zarr")[1].tolist() == [[0, 0, 0], [0, 2, 1], [1, 0, 2], [1, 2, 0]]
