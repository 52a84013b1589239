"""Codes for missing values, leaks, and ordinary layouts that could be taken for something else."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from prospar_lightning import ProSparError
from prospar_lightning.io.tables.dates import to_seconds
from tests.io.reading import BODY, VALUES, read_text

RNG = np.random.default_rng(0)
A, B, C = RNG.uniform(1, 3, (3, 30)).round(2)


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.parametrize("code", [-200, 99, -50, -1e5])
def test_a_repeated_round_value_far_from_the_rest_is_a_code(code):
    with pytest.raises(ProSparError, match=f"line 2: {code:g} in column 'y' looks like a code"):
        read_text(table(a=A, y=np.where(np.arange(30) % 6, B, code)))


@pytest.mark.parametrize(
    "values",
    [
        np.where(A < 2, 0, 500 + B),
        np.minimum(40 * B, 99),
        np.resize([1, 2, 5, 100], 30),
        np.resize(np.arange(-100, 1400, 100), 30),
        np.resize(10.0 ** np.arange(10), 30),
    ],
)
def test_a_zero_a_limit_or_a_level_is_no_code(values, caplog):
    assert len(read_text(table(a=values, y=C))[1]) == 30 and "code" not in caplog.text


@pytest.mark.parametrize(
    ("y", "warning"),
    [
        (np.where(np.arange(30) % 6, B + C, 3600), "3600 in column 'y' looks like a code"),
        (np.full(30, -99), "'y' is -99 throughout"),
        (B, "input 'b' is a copy of the target"),
        (((A + C) / 2).round(3), "inputs 'a', 'c' average to the target"),
        (A + C, None),
        (np.r_[B[:-1], 2.5], None),
    ],
)
def test_a_target_that_says_nothing_new_gets_a_warning(y, warning, caplog):
    read_text(table(a=A, b=B, c=C, y=y))
    assert warning in caplog.text if warning else "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("In,,Out\nT,p,T\n" + BODY, ["In T", "p", "Out T"]),
        ("In,In,Out\nT,p,T\n" + BODY, ["In T", "p", "Out T"]),
        ("#MM DIR SPD\n#mo degT m/s\n" + BODY.replace(",", " "), ["MM", "DIR", "SPD"]),
        ("a,b,y,flag\n5n,8n,8n,1s\n" + BODY.replace("\n", ",*\n"), ["a", "b", "y"]),
        ("a,b,y\n" + BODY + "Notes:,,\n,dried for,two days\n", ["a", "b", "y"]),
        (
            "# Time\tfx fy\n" + "".join(f"{a}\t({b} {y})\n" for a, b, y in VALUES),
            ["Time", "fx", "fy"],
        ),
    ],
)
def test_ordinary_layouts(text, names):
    found, values = read_text(text)
    assert found == names and values.tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("温度,压力,抗拉强度", "gbk"),
        ("температура,давление,прочность", "cp1251"),
        ("온도,압력,인장강도", "cp949"),
        ("温度,圧力,引張り強さ", "cp932"),
    ],
)
def test_other_code_pages(header, encoding):
    assert read_text(f"{header}\n{BODY}".encode(encoding))[0] == header.split(",")


def test_the_dates_of_a_series_are_its_input():
    series = pd.Series(A, pd.date_range("1970-01-01", periods=30), name="flow")
    assert read_text(series.to_csv())[1][:2, 0].tolist() == [0, 86400]


def test_a_date_is_read_if_it_has_one_meaning():
    clear = [
        "13 Mar 2024",
        "Mar 13, 2024",
        "13-Mar-2024",
        "13MAR2024",
        "13/03/2024",
        "3/13/2024",
        "20240313",
        "2024.03.13",
        "March 13 2024 12:00 AM",
    ]
    assert to_seconds(pa.array(clear))[0].tolist() == [pd.Timestamp("2024-03-13").timestamp()] * len(clear)
    doubtful = ["01/02/2024", "13 Mar 24", "Mar 13", "13 Mar 2024 10:00 CST", "may", "12", "2024.5"]
    assert len(to_seconds(pa.array(doubtful))[1]) == len(doubtful)
