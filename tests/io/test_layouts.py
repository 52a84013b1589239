"""Text as simulators and instruments write it."""

import logging
from pathlib import Path

import numpy as np
import pytest

from prospar_lightning import ProSparError
from prospar_lightning.io.columns import Columns
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.reader import prediction_blocks
from tests.io.reading import BODY, CLEAN, VALUES, read_text

SPACED = BODY.replace(",", " ")
ROWS = SPACED.splitlines(keepends=True)
NAMED, UNNAMED = ["a", "b", "y"], ["column1", "column2", "column3"]
BY_VARIABLE = "\n".join(" ".join(map(str, column)) for column in VALUES.T)
THERMO = "Per MPI rank memory allocation (min/avg/max) = 3.1 | 3.1 | 3.1 Mbytes\n a b y\n"

LAYOUTS = {
    "a comment one word short": ("# tunnel runs\n" + SPACED, UNNAMED),
    "prose of the right length": ("# written by hand\n" + SPACED, UNNAMED),
    "a title above names in a comment": ("# Tunnel runs of May\n# a b y\n" + SPACED, NAMED),
    "units under names in a comment": ("# a b y\n# [m] [s] [N]\n" + SPACED, NAMED),
    "units beside names": ("# a (m) b (m/s) y (N)\n" + SPACED, ["a (m)", "b (m/s)", "y (N)"]),
    "names with spaces": (
        "wind speed   angle   drag force\n" + SPACED,
        ["wind speed", "angle", "drag force"],
    ),
    "names cut otherwise than rows": ("# a b y\n" + BODY, NAMED),
    "settings under names of their own": ("Site,Lat,Lon\nPier,1.5,2.5\n" + CLEAN, NAMED),
    "trailing comments": (
        "a b y\n" + ROWS[0].replace("\n", "  # restarted 2 times\n") + "".join(ROWS[1:]),
        NAMED,
    ),
    "a footer": (CLEAN + "End of data\n", NAMED),
    "tabs among spaces": ("a b y\n" + SPACED.replace(" ", "\t", 3), NAMED),
    "percentages": ("a,b,y\n" + BODY.replace("\n", "%\n"), NAMED),
    "a counter": ("obs,a,b,y\n" + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.split(), 1)), NAMED),
    "OpenFOAM": (
        "# Forces\n# CofR : (0 0 0)\n# a b y\n"
        + "".join(row.replace(" ", " (", 1).replace("\n", ")\n") for row in ROWS),
        NAMED,
    ),
    "XFOIL": (
        " XFOIL  Version 6.99\n\n Mach = 0.000  Re = 1.000 e 6\n\n  a  b  y\n ---- ---- ----\n" + SPACED,
        NAMED,
    ),
    "COMSOL": (
        "% Model: wing.mph\n% Dimension: 2\n% Nodes: 3\n% a      b      y (N)\n" + SPACED,
        ["a", "b", "y (N)"],
    ),
    "Fluent report": ('"lift-rfile"\n"Iteration" "lift etc.."\n("a" "b" "y")\n' + SPACED, NAMED),
    "Tecplot zones": (
        f'TITLE = "t"\nVARIABLES = "a", "b"\n"y"\nZONE I=2\n{ROWS[0]}{ROWS[1]}ZONE T="2"\n{ROWS[2]}',
        NAMED,
    ),
    "Tecplot by variable": (f"VARIABLES = a b y\nZONE I=3, DATAPACKING=BLOCK\n{BY_VARIABLE}\n", NAMED),
    "Tecplot mesh": (f"VARIABLES = a b y\nZONE N=3, E=1, F=FEPOINT, ET=TRIANGLE\n{SPACED}1 2 3\n", NAMED),
    "GROMACS": (
        '# gmx energy\n@ title "E"\n@ xaxis label "a"\n@ s0 legend "b"\n@ s1 legend "y"\n' + SPACED + "&\n",
        NAMED,
    ),
    "LAMMPS log": (
        f"units lj\nrun 2\n{THERMO}{ROWS[0]}WARNING: 1 2\n{ROWS[1]}Loop time of 1\n1 2 3\n{THERMO}{ROWS[2]}",
        NAMED,
    ),
    "GSLIB": ("Cores\n3\na\nb\ny\n" + SPACED, NAMED),
    "ARFF": (
        "% runs\n@relation r\n@attribute a real\n@attribute 'b' real\n@attribute y real\n@data\n" + BODY,
        NAMED,
    ),
    "JSON Lines": (
        "".join(f'{{"p": {{"a": {a}, "b": {b}}}, "y": {y}}}\n' for a, b, y in VALUES),
        ["p.a", "p.b", "y"],
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_their_names_and_all_their_rows(layout):
    content, names = LAYOUTS[layout]
    found, values = read_text(content)
    assert found == names
    np.testing.assert_array_equal(values, VALUES)


def test_a_dump_gets_its_time_step_as_a_column():
    frames = (f"ITEM: TIMESTEP\n{t}\nITEM: BOX BOUNDS pp\n0 1\nITEM: ATOMS x v\n{t}.5 2\n" for t in (0, 7))
    names, values = read_text("".join(frames))
    assert (names, values.tolist()) == (["timestep", "x", "v"], [[0, 0.5, 2], [7, 7.5, 2]])


def test_words_and_fortran_become_numbers():
    _, values = read_text("on,a,y\nTrue,1.2345-105,1\nfalse,2,2\nTRUE,****,3\n", drop_missing=True)
    assert values.tolist() == [[1, 1.2345e-105, 1], [0, 2, 2]]


def runs(rows=20):
    return np.random.default_rng(0).uniform(1, 9, (rows, 3)).round(4)


def as_csv(values, header="a,b,y\n"):
    return header + "".join(",".join(map(str, row)) + "\n" for row in np.asarray(values).tolist())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("5\n", "5 ± 0.05\n").replace("7\n", "7 ± 1\n"),
            "'y', may be the target.*--data.target",
        ),
        ("a,b,y\n1,2,3+4i\n2,3,5-1i\n", "complex numbers"),
        ("# Tunnel lift results\n# a b y\n# c d e\n" + SPACED, "--data.header_row"),
        (as_csv(runs(), "400,500,600\n"), "could be names or data"),
        (as_csv([*runs(), runs().mean(0).round(4)]), "line 22 holds the mean"),
        (as_csv([*runs(), runs().sum(0)]), "line 22 holds the sum"),
        (as_csv([*runs(), runs().max(0)]), "line 22 holds the maximum"),
        (f"VARIABLES = a b y\nZONE I=4\n{SPACED}", "line 2: this zone ends"),
        (f"{THERMO}{SPACED}Loop time\n{THERMO.replace(' y', ' z')}{SPACED}", "--data.sheet"),
        ('{"a": 1, "y": 2}\n{"a": 2,\n', "line 2 is not a whole JSON object"),
    ],
    ids=lambda value: repr(value)[:25],
)
def test_what_could_be_misread_is_refused(content, message):
    with pytest.raises(ProSparError, match=f"{message}.*prospar inspect t.csv"):
        read_text(content)


def test_numbers_as_names():
    assert read_text(as_csv(runs(), "0,1,target\n"))[0] == ["0", "1", "target"]
    assert read_text(as_csv(runs(), "400,500,600\n"), header_row=1)[0] == ["400", "500", "600"]
    assert len(read_text(as_csv(runs(), "400,500,600\n"), header_row=0)[1]) == 21
    with pytest.raises(ProSparError, match="has 2 name.*3 cells"):
        read_text("# tunnel runs\n" + SPACED, header_row=1)


def test_the_centre_of_a_design_is_no_summary():
    corners = [[a, b, a + b] for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b]
    assert len(read_text(as_csv([*corners, [0, 0, 0]]))[1]) == 9


def test_a_model_without_names_finds_its_columns_by_position_and_says_so(caplog):
    Path("t.csv").write_text("# a (m) b (s) y (N)\n" + SPACED)
    columns = Columns(UNNAMED[:2], UNNAMED[2], source=UNNAMED, named=False)
    with caplog.at_level(logging.INFO):
        (block,) = prediction_blocks("t.csv", ReadOptions(), columns, [])
    np.testing.assert_array_equal(block.values, VALUES[:, :2])
    assert "a (m) as column1" in caplog.text


@pytest.mark.parametrize("code", [-9999, -999.25, 9999.9, 1e31, -1e30, 9.96921e36, -99.99, -32768])
def test_codes_stop_the_run_until_they_are_declared(code):
    values = runs()
    values[[4, 9], 1] = code
    with pytest.raises(ProSparError, match="line 6.*column 'b'.*--data.missing_values"):
        read_text(as_csv(values))
    with pytest.raises(ProSparError, match="line 6, column 'b'.*--data.drop_missing"):
        read_text(as_csv(values), missing_values=code)
    kept = read_text(as_csv(values), missing_values=f"lost,{code}", drop_missing=True)[1]
    np.testing.assert_array_equal(kept, np.delete(values, [4, 9], axis=0))
    np.testing.assert_array_equal(read_text(as_csv(values), missing_values="none")[1], values)


@pytest.mark.parametrize(
    "column",
    [
        [-12000, -9999, -500, 30],
        [940, 972, 985, 999],
        [-999, -900, -700, -200],
        [9, 99, 999, 9999],
        [1e29, 1e30, 1e31, 1e28],
    ],
)
def test_a_real_value_that_looks_like_a_code_is_kept(column):
    values = np.column_stack([runs(4)[:, :2], column])
    np.testing.assert_array_equal(read_text(as_csv(values))[1], values)


def test_a_baseline_run_among_counts_is_no_summary():
    counts = [[i, i % 2, 1 + i % 3] for i in range(1, 12)]
    assert len(read_text(as_csv([*counts, [1, 0, 1]]))[1]) == 12
