import csv
import gzip
import logging
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparError
from prospar_lightning.io.columns import Columns, locate
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.opening import open_table
from prospar_lightning.io.tables.reader import read_blocks
from prospar_lightning.io.tables.roles import Roles, choose_columns
from prospar_lightning.io.tables.writer import table_writer
from prospar_lightning.io.tables.written import lines as text
from tests.io.reading import BODY, CLEAN, FRAME, VALUES, read, read_text

FORMS = {
    "gzip": gzip.compress(CLEAN.encode()),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "cp1252 title": ("Température\n" + CLEAN).encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "titles": "Drag runs, batch 7\nexported today\n\n" + CLEAN,
    "padded title": "Drag runs,,\n,,\n" + CLEAN + ",,\n",
    "units": "a,b,y\n[m],(s),-\n" + BODY,
    "no units": "a,b,y\n-,-,-\n" + BODY,
    "bare units": "a,b,y\nm,m/s^2,kg\n" + BODY,
    "comments": '# 5" nozzle\n' + CLEAN.replace("\n2", "\n#9,9,9\n2"),
    "header in a comment": "# a b y\n" + BODY.replace(",", " "),
    "repeated header": CLEAN.replace("\n2", "\na,b,y\n2"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters below the header": "a,b,y\n" + BODY.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", " , "),
    "R": '"a" "b" "y"\n"1" 1.5 -0.002 30.25\n"2" 2.25 0.001 1234.5\n"3" -3.5 0.25 7\n',
    "Fortran": " a  b  y\n 1.5D0 -2.0D-3 30.25\n +2.25 1.0d-03 1234.5\n -3.5 .25 7.\n",
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-", "−"),
    "German thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "tabs, and labels with numbers": FRAME.assign(z=["run 1", "run 2", "run 3"]).to_csv(
        sep="\t", index=False
    ),
    "empty column": FRAME.assign(z="")[[*"azby"]].to_csv(index=False),
    "pandas index": FRAME.to_csv(),
    "pandas index saved twice": FRAME.reset_index(names="Unnamed: 0").to_csv(),
    "row labels": FRAME.reset_index(names="run_id").to_csv(index=False),
    "text column": FRAME.assign(label=["#1", 'two\n"lines"', "c,d"])[["label", *"aby"]].to_csv(index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms_give_the_clean_result(form):
    names, values = read_text(FORMS[form])
    assert names == ["a", "b", "y"]
    np.testing.assert_array_equal(values, VALUES)


@given(
    data=st.data(),
    width=st.integers(2, 5),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    header=st.booleans(),
    quoted=st.booleans(),
    chunk=st.sampled_from([300, 2**20]),
)
def test_any_dialect_round_trips(monkeypatch, data, width, dialect, encoding, newline, header, quoted, chunk):
    monkeypatch.setattr(text, "CHUNK_CHARACTERS", chunk)
    row = st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=width, max_size=width)
    values = np.array([[0.5] * width, *data.draw(st.lists(row, max_size=30))])
    names = [f"é{i}" for i in range(width)]
    rows = [names] * header + [[repr(v).replace(".", dialect[1]) for v in row] for row in values.tolist()]
    lines = [dialect[0].join(f'"{cell}"' if quoted else cell for cell in row) for row in rows]
    for _ in range(data.draw(st.integers(0, 3))):
        lines.insert(data.draw(st.integers(0, len(lines))), data.draw(st.sampled_from(["", "# 7"])))
    found, parsed = read_text(newline.join(lines).encode(encoding), missing_values="none")
    np.testing.assert_array_equal(parsed, values)
    assert (found == names) == header


def test_numbers_whose_squares_overflow_make_no_row_a_summary():
    values = np.random.default_rng(0).random((12, 3)) * 1e200
    lines = [",".join(map(repr, row)) for row in values.tolist()]
    np.testing.assert_array_equal(read_text("\n".join(lines).encode(), missing_values="none")[1], values)


def save_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("runs")
    for row in [["Drag runs"], [], list("aby"), *VALUES.tolist()]:
        sheet.append(row)
    book.save(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("t.parquet", FRAME.set_axis([5, 9, 2]).rename_axis("id").to_parquet),
        ("t.parquet", FRAME.assign(when=pd.Timestamp(0))[["when", *"aby"]].to_parquet),
        ("t.npy", lambda path: np.save(path, VALUES.astype(">f8"))),
        ("t.npy", lambda path: np.save(path, np.asfortranarray(VALUES))),
        ("t.npy", lambda path: np.save(path, FRAME.to_records(index=False))),
        ("t.npz", lambda path: np.savez_compressed(path, y=VALUES[:, 2], X=VALUES[:, :2])),
        ("t.xlsx", save_workbook),
    ],
)
def test_binary_formats(name, save):
    save(name)
    np.testing.assert_array_equal(read(name)[1], VALUES)
    Path(name).write_bytes(Path(name).read_bytes()[:-30])
    with pytest.raises(ProSparError, match=name):
        read(name)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b,y\n", "no rows"),
        (CLEAN.replace("0.001", "oops"), "line 3, column 'b': 'oops' is not a number"),
        (CLEAN.replace("-0.002", "oops"), "line 2, column 'b'"),
        (CLEAN.replace("1.5,-0.002", "x,z"), "lines 1 and 2|line 2"),
        (CLEAN.replace("\n2.25", "\n\n#N/A"), "line 4, column 'a'.*drop_missing"),
        (CLEAN.replace("0.001", "inf"), "line 3, column 'b'"),
        (CLEAN.replace("0.001", ""), "line 3, column 'b': an empty cell"),
        (CLEAN.replace("0.001,", ""), "line 3: 2 cells"),
        (CLEAN.replace("1.5,", ""), "line 2: 2 cells"),
        (CLEAN.replace("0.001", "0,001"), "line 3: 4 cells"),
        (CLEAN.replace("0.001", '"0.001'), "line 3: a quote"),
        (CLEAN.replace("b", "a"), "2 columns called 'a'"),
        ("a,b,y\nfirst,second,third\n" + BODY, "--data.header_row"),
        ("a\ty\n1,234\t5\n2,345\t6\n", "--data.decimal"),
        ("a;y\n1,5;5\n2.5;6\n3,5;7\n", "line 3.*--data.decimal"),
        ("a,y\n1,u\n2,v\n", "at least one input and a target"),
        ("a,b,y\n1,2,5%\n2,3,0.06\n", "line 2, column 'y': '5%' is written otherwise"),
        ("run,a,y\nu,1,2\nv,2,3\nTotal,3,5\n", "line 4: 'Total' looks like a summary"),
        ("1," * 10_001 + "1\n", "limit is 10,000"),
        ("1" * 1_100_000, "line 1: longer than"),
        (b"\x89PNG\0\0\0" + bytes(range(256)), "not a table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "Cannot read"),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_bad_tables_are_refused_with_the_place(content, message):
    with pytest.raises(ProSparError, match=f"(?=.*t.csv).*({message})"):
        read_text(content)


def test_options_settle_ambiguity():
    ambiguous = "a\ty\n1,234\t5\n"
    assert read_text(ambiguous, decimal=",")[1][0, 0] == 1.234
    assert read_text(ambiguous, decimal=".")[1][0, 0] == 1234
    assert read_text("a,b,y\nm,s,kg\n" + BODY, header_row=1)[0] == ["a", "b", "y"]
    assert read_text(CLEAN.replace("a", "ж").encode("cp1251"), encoding="cp1251")[0][0] == "ж"
    assert read_text(CLEAN, {"inputs": ["Y"], "target": "a"})[0] == ["y", "a"]


def test_dropped_rows_are_counted(caplog):
    with caplog.at_level(logging.INFO):
        np.testing.assert_array_equal(
            read_text(CLEAN.replace("0.001", "NA"), drop_missing=True)[1], VALUES[::2]
        )
    assert "dropped 1 of 3" in caplog.text


def test_objects_are_never_unpickled():
    np.save("t.npy", np.array([[{}, 1]], object))
    with pytest.raises(ProSparError, match="object"):
        read("t.npy")


def test_names_match_loosely_but_never_steal():
    assert locate(["Wind speed", "T", "t"], ["t", " wind_SPEED", "T"], "f") == [1, 2, 0]
    with pytest.raises(ProSparError, match="no column 'T'"):
        locate(["T", "t"], ["t", "x"], "f")


def test_files_whose_columns_disagree():
    FRAME.to_csv("1.csv", index=False)
    FRAME.assign(c=1.5).to_csv("2.csv", index=False)
    for names in (["1.csv", "2.csv"], ["2.csv", "1.csv"]):
        with pytest.raises(ProSparError, match=f"{names[1]} has"):
            choose_columns([open_table(Path(name), ReadOptions()) for name in names], Roles())


def test_one_column_with_decimal_commas():
    Path("t.csv").write_text("a\n1,5\n2,25\n")
    (block,) = read_blocks(open_table(Path("t.csv"), ReadOptions()), Columns(["a"], "y"), with_target=False)
    assert block.values.tolist() == [[1.5], [2.25]]


@pytest.mark.parametrize("name", ["out.csv.gz", "OUT.CSV.GZ"])
def test_a_table_is_compressed_whatever_the_case_of_its_ending(name):
    with table_writer(name) as append:
        append({"mean": [1.5]})
    assert gzip.decompress(Path(name).read_bytes()).split()[-1] == b"1.5"


def test_written_text_stays_text_and_a_failure_leaves_nothing():
    with table_writer("out.csv") as append:
        append({"=id": ["=1+1", "@x", "-5", "007", "a,b"], "mean": [-1.5] * 5})
    with Path("out.csv").open() as file:
        assert [row[0] for row in csv.reader(file)] == ["'=id", "'=1+1", "'@x", "-5", "007", "a,b"]
    before = Path("out.csv").read_bytes()
    with pytest.raises(ProSparError, match="out.csv.*No space"), table_writer("out.csv") as append:
        append({"a": [1.0]})
        raise OSError(28, "full")
    assert [path.read_bytes() for path in Path().iterdir()] == [before]
