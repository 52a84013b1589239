"""prospar inspect, and the standard streams."""

import subprocess
import sys
from pathlib import Path

import pytest

from prospar_lightning import ProSparError
from tests.helpers import PROSPAR, run_process

TABLE = "Tunnel runs\nid,alloy,speed,drag\n1,steel,2.5,7\n2,brass,,8\n3,steel,4.5,9.5\n"


def test_each_column_has_its_role_range_and_gaps(prospar):
    Path("t.csv").write_text(TABLE)
    said = [
        " ".join(line.split()) for line in prospar("inspect", "t.csv", "--data.drop_missing=true").split("\n")
    ]
    assert {
        "Names: line 2. Rows: 3.",
        "id left out: row labels 0 1 to 3",
        "alloy left out: text 0 steel, brass",
        "speed input none 1 2.5 to 4.5",
        "drag target none 0 7 to 9.5",
    } <= set(said)


def test_it_shows_the_table_and_then_what_would_stop_a_fit(prospar, caplog):
    Path("t.csv").write_text(TABLE)
    with pytest.raises(ProSparError, match="line 4, column 'speed'") as refusal:
        prospar("inspect", "t.csv", "--data.categorical=alloy")
    assert "input, a category" in caplog.text
    assert "prospar inspect" not in str(refusal.value)


def test_it_needs_no_torch():
    Path("t.csv").write_text("a,y\n1,-1e31\n2,3\n")
    arguments = ["inspect", "t.csv", "--data.missing_values", "-1e31", "--data.drop_missing", "true"]
    code = f"import sys; from prospar_lightning.cli.main import run; run({arguments}); print(*sys.modules)"
    assert not {"torch", "numba", "lightning"} & set(run_process(sys.executable, "-c", code).split())


def test_predict_works_in_a_pipeline(trained, prospar):
    options = ["predict", f"--ckpt_path={trained}/run/model.ckpt"]
    prospar(*options, f"--data.predict={trained}/test.csv", "--output=file.csv")
    piped = run_process(
        *PROSPAR, *options, "--data.predict", "-", "--output", "-", input=(trained / "test.csv").read_text()
    )
    assert piped == Path("file.csv").read_text()


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("arguments", [["--help"], ["inspect", "t.csv"]])
def test_a_full_standard_output_gives_one_line(arguments):
    Path("t.csv").write_text("a,y\n1,2\n2,3\n")
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*PROSPAR, *arguments], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1
    assert "No space left" in done.stderr


def test_a_column_without_a_name_is_not_called_the_weight(prospar):
    Path("t.csv").write_text("speed,drag,\n" + "".join(f"{i * i / 7},{i % 5 / 3},\n" for i in range(20)))
    (line,) = [line for line in prospar("inspect", "t.csv").splitlines() if "(no name)" in line]
    assert "left out" in line


def test_an_error_in_the_first_block_of_rows_is_reported(prospar):
    Path("t.csv").write_text("run,a,y\nu,1,2\nv,2,3\nTotal,3,5\n")
    with pytest.raises(ProSparError, match="'Total' looks like a summary"):
        prospar("inspect", "t.csv")
