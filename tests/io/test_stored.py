"""Binary formats, packed files and workbooks."""

import bz2
import lzma
import pickle
import sqlite3
import sys
import tracemalloc
import zipfile
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from scipy.io import netcdf_file, savemat

from prospar_lightning import ProSparError
from prospar_lightning.data.opener import Opener
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.written import excel
from tests.io.reading import CLEAN, FRAME, VALUES, read

X, Y = VALUES[:, :2], VALUES[:, 2]
LATITUDES, LONGITUDES = [10.0, 20.0], [1.0, 2.0, 3.0]
PACKED = np.array([[0, 2, -7], [4, 6, 8]], "i2")
ATTRIBUTES = {"_FillValue": np.int16(-7), "scale_factor": 0.5, "add_offset": 270.0}


def save_hdf5(path, header=b"", **arrays):
    with h5py.File(path, "w", userblock_size=512 if header else 0) as file:
        file.update(arrays)
    with Path(path).open("r+b") as file:
        file.write(header)


def save_zip(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


SAVERS = {
    "xz": lambda path: Path(path).write_bytes(lzma.compress(CLEAN.encode())),
    "bz2": lambda path: Path(path).write_bytes(bz2.compress(CLEAN.encode())),
    "zstd": lambda path: Path(path).write_bytes(pa.compress(CLEAN.encode(), "zstd", asbytes=True)),
    "zip": lambda path: save_zip(path, README="About", runs=CLEAN),
    "zipped Parquet": lambda path: save_zip(path, runs=FRAME.to_parquet()),
    "Feather": FRAME.to_feather,
    "named index": FRAME.set_index("a").to_parquet,
    "two named indexes": FRAME.set_index(["a", "b"]).to_parquet,
    "HDF5 arrays": lambda path: save_hdf5(path, a_target=Y, inputs=X, steps=7),
    "HDF5 records": lambda path: save_hdf5(path, **{"study/runs": FRAME.to_records(index=False)}),
    "MATLAB": lambda path: savemat(path, {"y": Y[:, None], "X": X, "note": "runs"}, appendmat=False),
    "MATLAB struct": lambda path: savemat(path, {"runs": FRAME.to_dict("list") | {"y": Y}}, appendmat=False),
    "MATLAB 7.3": lambda path: save_hdf5(path, b"MATLAB 7.3 MAT-file", X=X.T, y=Y[None]),
}


@pytest.mark.parametrize("kind", SAVERS)
def test_a_format_is_told_by_its_content(kind):
    SAVERS[kind]("runs")
    np.testing.assert_array_equal(read("runs")[1], VALUES)
    Path("runs").write_bytes(Path("runs").read_bytes()[:-25])
    with pytest.raises(ProSparError, match="runs"):
        read("runs")


def test_a_partition_column_is_an_input():
    FRAME.to_parquet("folder", partition_cols=["a"])
    Path("folder/_SUCCESS").touch()
    for source in ("folder", "folder/*/*.parquet"):
        names, values = read(source)
        assert names == ["a", "b", "y"]
        np.testing.assert_array_equal(values, VALUES[[2, 0, 1]])


def test_the_target_among_arrays_is_never_a_guess():
    np.savez("t.npz", drag=Y, design=X)
    assert read("t.npz")[0][-1] == "drag"
    save_hdf5("t.h5", drag=Y, speed=X[:, 0], angle=X[:, 1])
    with pytest.raises(ProSparError, match="does not show which is the target.*--data.target"):
        read("t.h5")
    np.testing.assert_array_equal(read("t.h5", {"target": "drag"})[1][:, -1], Y)
    np.savez("t.npz", X_train=X, y_train=Y, X_test=X[:2], y_test=Y[:2])
    with pytest.raises(ProSparError, match="--data.sheet"):
        read("t.npz")
    np.testing.assert_array_equal(read("t.npz", sheet="X_test,y_test")[1], VALUES[:2])


def save_netcdf3(path):
    with netcdf_file(path, "w") as file:
        for name, values in {"lat": LATITUDES, "lon": LONGITUDES}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "d", (name,))[:] = values
        field = file.createVariable("sst", "h", ("lat", "lon"))
        field[:] = PACKED
        for name, value in ATTRIBUTES.items():
            setattr(field, name, value)


def save_netcdf4(path):
    with h5py.File(path, "w") as file:
        file.update(lat=LATITUDES, lon=LONGITUDES, sst=PACKED)
        file["sst"].attrs.update(ATTRIBUTES)
        for axis, name in zip(file["sst"].dims, ("lat", "lon"), strict=True):
            file[name].make_scale(name)
            axis.attach_scale(file[name])


@pytest.mark.parametrize("save", [save_netcdf3, save_netcdf4])
@pytest.mark.parametrize("cells", [2**19, 6])
def test_a_gridded_variable_has_its_coordinates_as_inputs(save, cells, monkeypatch):
    monkeypatch.setattr("prospar_lightning.io.tables.base.BLOCK_CELLS", cells)
    save("t.nc")
    names, values = read("t.nc")
    assert names == ["lat", "lon", "sst"]
    assert values.tolist() == [[10, 1, 270], [10, 2, 271], [20, 1, 272], [20, 2, 273], [20, 3, 274]]


@pytest.mark.parametrize("oddity", ["a reference", "an axis without a scale"])
def test_hdf5_with_scales_need_not_be_netcdf(oddity):
    save_netcdf4("t.h5")
    with h5py.File("t.h5", "a") as file:
        for name in ATTRIBUTES:
            del file["sst"].attrs[name]
        if oddity == "a reference":
            file["sst"].attrs["along"] = file["lat"].ref
        else:
            file.create_dataset("other", (2, 5), "f4").dims[0].attach_scale(file["lat"])
    assert read("t.h5", {"target": "sst"})[1][-1].tolist() == [20, 3, 8]


def test_hdf5_is_read_a_block_at_a_time(monkeypatch):
    monkeypatch.setattr("prospar_lightning.io.tables.base.BLOCK_CELLS", 3000)
    rows = np.random.default_rng(0).random((200_000, 3))
    save_hdf5("t.h5", runs=rows)
    opener = Opener(ReadOptions())
    columns = opener.columns("t.h5")
    tracemalloc.start()
    total = sum(block.sum() for block in opener.blocks("t.h5", columns))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert total == pytest.approx(rows.sum())
    assert peak < rows.nbytes / 4


def test_a_missing_extra_is_named(monkeypatch):
    save_hdf5("t.h5", runs=VALUES)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ProSparError, match="extra 'hdf5'"):
        read("t.h5")


def test_what_cannot_be_read_is_named():
    with closing(sqlite3.connect("a")) as database:
        database.execute("create table runs (y)")
    Path("b").write_bytes(pickle.dumps({"y": [1.0]}))
    Path("c").write_text("<!DOCTYPE html>\n<title>404</title>")
    save_zip("d", one=CLEAN, two=CLEAN)
    for path, name in zip("abcd", ["SQLite", "a pickle", "a web page", "archive of one, two"], strict=True):
        with pytest.raises(ProSparError, match=f"{path} is .*{name}"):
            read(path)
    np.testing.assert_array_equal(read("d", sheet="two")[1], VALUES)


def test_merged_cells_count_in_each_row_and_notes_beside_the_table_in_none():
    book = openpyxl.Workbook()
    for row in [["a", "b", "y", None, "mean"], [1, 2, 3, None, 5], [None, 4, 5], [2, 6, 7], [3, 7, 9]]:
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active["XFD3"].font = openpyxl.styles.Font(bold=True)
    book.save("t.xlsx")
    assert read("t.xlsx")[1].tolist() == [[1, 2, 3], [1, 4, 5], [2, 6, 7], [3, 7, 9]]


def test_a_cell_far_out_is_refused_before_it_fills_the_memory():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = 1, 2
    book.save("t.xlsx")
    with pytest.raises(ProSparError, match="spans more than the limit"):
        read("t.xlsx")


def test_a_table_may_start_anywhere_in_a_sheet():
    FRAME.to_excel("t.xlsx", startrow=3, startcol=2, index=False)
    np.testing.assert_array_equal(read("t.xlsx")[1], VALUES)
    FRAME.assign(b=[1, "oops", 3]).to_excel("t.xlsx", startrow=3, startcol=2, index=False)
    with pytest.raises(ProSparError, match="row 6, column 'b'"):
        read("t.xlsx")


def test_an_opendocument_sheet_is_read():
    space = "urn:oasis:names:tc:opendocument:xmlns"
    cell = '<table:table-cell office:value-type="{0}" office:{1}value="{2}"/>'.format
    rows = [
        [cell("string", "string-", n) for n in "aby"],
        *([cell("float", "", v) for v in r] for r in VALUES),
    ]
    body = "".join(f"<table:table-row>{''.join(row)}</table:table-row>" for row in rows)
    content = (
        f'<office:document-content xmlns:office="{space}:office:1.0" xmlns:table="{space}:table:1.0">'
        f'<table:table table:name="runs">{body}</table:table></office:document-content>'
    )
    parts = {"content.xml": content, "META-INF/manifest.xml": "<manifest/>"}
    save_zip("t.ods", mimetype="application/vnd.oasis.opendocument.spreadsheet", **parts)
    np.testing.assert_array_equal(read("t.ods")[1], VALUES)


@pytest.mark.parametrize(
    "save", [np.savez, save_hdf5, lambda path, **arrays: savemat(path, arrays, appendmat=False)]
)
def test_an_array_with_a_vector_for_each_side_is_a_grid(save):
    x, t, z = np.arange(4.0), np.array([0.5, 1, 3]), np.array([7.0, 8])
    save("t.npz", u=np.asfortranarray(x[:, None, None] + 10 * t[:, None] + 100 * z), t=t, x=x, z=z)
    names, values = read("t.npz")
    assert names == ["x", "t", "z", "u"] and len(values) == 24
    np.testing.assert_array_equal(values[:, :3] @ [1, 10, 100], values[:, 3])
    save("t.npz", u=x[:3, None] + 10 * t, t=t, x=x[:3])
    with pytest.raises(ProSparError, match="order of its axes"):
        read("t.npz", {"target": "u"})
    names, values = read("t.npz", {"target": "u"}, sheet="x,t")
    np.testing.assert_array_equal(values[:, :2] @ [1, 10], values[:, 2])


def test_matlab_may_have_text_another_banner_and_unrelated_arrays():
    fuel = np.array(["gas ", "coal"] * 3)
    savemat("old.mat", {"fuel": fuel, "mass": np.arange(6.0), "y": np.ones(6), "cube": np.ones((2, 2, 2))})
    Path("old.mat").write_bytes(b"Written elsewhere" + Path("old.mat").read_bytes()[17:])
    save_hdf5(
        "new.mat", b"MATLAB 7.3", fuel=fuel.view("u4").reshape(6, 4).T, mass=[np.arange(6.0)], y=[np.ones(6)]
    )
    with h5py.File("new.mat", "a") as file:
        file["fuel"].attrs["MATLAB_class"] = np.bytes_("char")
    for path in ("old.mat", "new.mat"):
        assert read(path, {"target": "y", "categorical": ["fuel"]})[1][:2].tolist() == [[1, 0, 1], [0, 1, 1]]
    with pytest.raises(ProSparError, match=r"array cube of shape \(2, 2, 2\)"):
        read("old.mat")


def test_plain_hdf5_is_unpacked_too():
    save_hdf5("t.h5", x=[1.0, 2, 3], y=PACKED[1])
    with h5py.File("t.h5", "a") as file:
        file["y"].attrs.update(ATTRIBUTES)
    assert read("t.h5")[1].tolist() == [[1, 272], [2, 273], [3, 274]]


def test_a_workbook_past_the_limits_is_refused(monkeypatch):
    FRAME.assign(note="filler").to_excel("t.xlsx", index=False)
    with zipfile.ZipFile("t.xlsx") as book:
        parts = {name: book.read(name).replace(b"filler", b"x" * 2_000_000) for name in book.namelist()}
    save_zip("huge.xlsx", **parts)
    with pytest.raises(ProSparError, match="a cell longer than the limit"):
        read("huge.xlsx")
    monkeypatch.setattr(excel, "MAX_HELD_BYTES", 1000)
    with pytest.raises(ProSparError, match="more text than the limit"):
        read("t.xlsx")
