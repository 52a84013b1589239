"""Categories and dates as inputs."""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.cli import main
from prospar_lightning.io.tables.dates import as_dates, to_seconds
from tests.helpers import exports, run_process
from tests.surrogate.test_outputs import ONNX_USER

ALLOYS = {"steel": 1.0, "Brass": 2.0, "=1+1": 2.1, "<b>tin</b>": 4.0}
OPTIONS = ["--data.categorical=alloy,mesh", "--data.dates=day"]


def table(rows, seed, alloys=ALLOYS):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"alloy": rng.choice(list(alloys), rows), "load": rng.random(rows)})
    days, frame["mesh"] = rng.integers(100, size=rows), rng.choice([7, 3, 5], rows)
    frame["day"] = (np.datetime64("2024-01-01") + days).astype(str)
    strain = np.sin(frame["alloy"].map(alloys) * frame["load"]) + 0.5 * (frame["mesh"] == 5) + days / 100
    return frame.assign(strain=rng.normal(strain, 0.02))


def rmse(model, frame):
    return np.sqrt(np.mean((model.predict(frame) - frame["strain"]) ** 2))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("categories")
    table(150, 0).to_csv(folder / "t.csv", index=False)
    main.run(["fit", f"--data.train={folder}/t.csv", f"--trainer.default_root_dir={folder}", *OPTIONS])
    return folder / "model.ckpt"


def test_they_are_left_out_unless_asked_for_and_the_line_names_the_option(prospar):
    table(50, 0).to_csv("t.csv", index=False)
    said = prospar("shard", "t.csv", "--output=s")
    assert "Inputs: load, mesh." in said and "--data.categorical" in said and "--data.dates" in said


def test_levels_and_dates_are_matched_in_any_form(fitted):
    model, frame = load(fitted), table(300, 1)
    assert rmse(model, frame) < 0.06
    expected = model.predict(frame)
    typed = frame.assign(
        alloy=frame["alloy"].astype("category"), mesh=frame["mesh"] * 1.0, day=pd.to_datetime(frame["day"])
    )
    for X in (typed, frame[model.inputs].to_numpy(), pa.Table.from_pandas(typed)):
        np.testing.assert_allclose(model.predict(X), expected)
    np.testing.assert_allclose(model.predict(frame.iloc[0]), expected[:1])


@pytest.mark.parametrize("recipe", ["deep", "turned"])
def test_trained_members_learn_levels_from_shards(prospar, recipe):
    table(1500, 0).to_csv("t.csv", index=False)
    prospar("shard", "t.csv", "--output=s", *OPTIONS)
    prospar(
        "fit",
        "--data.train=s",
        f"--model.recipe={recipe}",
        "--trainer.max_steps=300",
        "--data.batch_size=256",
    )
    # Shards with fewer levels number them differently.
    fewer = table(200, 1, {name: ALLOYS[name] for name in ("steel", "Brass")})
    fewer.to_csv("fewer.csv", index=False)
    prospar("shard", "fewer.csv", "--output=fewer", *OPTIONS)
    error = rmse(load("runs/s/model.ckpt"), fewer)
    assert error < 0.1 and f"{error:.4g}" in prospar(
        "test", "--ckpt_path=runs/s/model.ckpt", "--data.test=fewer"
    )


def test_an_unseen_level_warns_and_gets_wide_error_bars(prospar, fitted):
    frame = table(3, 1).assign(alloy=["steel", "stel", "gold"])
    with pytest.warns(UserWarning, match="not seen 'stel', 'gold'.*'stel' a misspelling of 'steel'"):
        _, std = load(fitted).predict(frame, return_std=True)
    assert std[0] < 0.1 and (std[1:] > 0.9 * table(150, 0)["strain"].std()).all()
    frame.to_csv("new.csv", index=False)
    assert "misspelling of 'steel'" in prospar("predict", f"--ckpt_path={fitted}", "--data.predict=new.csv")


def test_a_warm_start_takes_on_new_levels(prospar, fitted):
    frame = table(200, 0, ALLOYS | {"gold": 3.0})
    frame.to_csv("more.csv", index=False)
    prospar("fit", "--data.train=more.csv", f"--model.warm_start={fitted}")
    assert rmse(load("runs/more/model.ckpt"), table(100, 1, {"gold": 3.0})) < 0.08


@pytest.mark.usefixtures("coarse_searches")
def test_level_names_stay_text(prospar, fitted):
    prospar(
        "suggest",
        f"--ckpt_path={fitted}",
        "--count=12",
        "--bounds=alloy==1+1|steel,day=2024-02-01..2024-02-03",
    )
    written = pd.read_csv("next.csv")
    assert set(written["alloy"]) == {"'=1+1", "steel"} and set(written["mesh"]) <= {3, 5, 7}
    assert set(written["day"]) <= {"2024-02-01", "2024-02-02", "2024-02-03"}
    prospar("report", f"--ckpt_path={fitted}", f"--data.test={fitted.parent}/t.csv")
    assert "<b>" not in Path("report.html").read_text()


@exports
def test_onnx_takes_levels_by_position(prospar, fitted):
    prospar("export", f"--ckpt_path={fitted}", "--output=m.onnx")
    x = [[3.0, 0.4, 1.0, datetime(2024, 2, 1, tzinfo=UTC).timestamp()]]
    columns, found, _ = json.loads(run_process(sys.executable, "-c", ONNX_USER, "m.onnx", json.dumps(x)))
    row = [columns["levels"]["alloy"][3], 0.4, columns["levels"]["mesh"][1], "2024-02-01"]
    np.testing.assert_allclose(found, load(fitted).predict([row], return_std=True), rtol=1e-5)


def test_related_levels_teach_each_other():
    rng = np.random.default_rng(0)
    hidden, level, u = rng.random(30), rng.integers(30, size=1240), rng.random(1240)
    y = rng.normal(np.sin((2 + 4 * hidden[level]) * u), 0.03)
    frame = pd.DataFrame({"u": u, "level": [f"L{i}" for i in level]})
    errors = [
        np.sqrt(np.mean((ProSparRegressor().fit(x[:240], y[:240]).predict(x[240:]) - y[240:]) ** 2))
        for x in (frame, np.column_stack([u, np.eye(30)[level]]))
    ]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"alloy": [f"n{i}" for i in range(40)]}, OPTIONS, "'alloy', has 40 categories in 40 rows"),
        ({"day": "01/02/2024"}, OPTIONS, "line 2, column 'day'.*year first"),
        ({}, ["--data.categorical=strain", "--data.target=strain"], "names the target"),
        ({}, ["--data.categorical=alloy", "--data.inputs=load"], "no input"),
        ({}, ["--data.inputs=load,alloy"], "--data.categorical"),
    ],
)
def test_bad_columns_are_refused(prospar, change, options, message):
    table(40, 0).assign(**change).to_csv("t.csv", index=False)
    with pytest.raises(ProSparError, match=message):
        prospar("fit", "--data.train=t.csv", *options)


@given(
    moment=st.datetimes(datetime(1900, 1, 1), datetime(2200, 1, 1)).map(lambda m: m.replace(microsecond=0))
)
def test_dates_are_read_in_each_form_and_written_back(moment):
    seconds = moment.replace(tzinfo=UTC).timestamp()
    forms = [
        moment.isoformat(),
        f"{moment:%Y/%m/%d %H:%M:%S}",
        f"{moment.isoformat()}Z",
        *as_dates(np.array([seconds])),
    ]
    for cells in [pa.array([moment]), *(pa.array([form]) for form in forms)]:
        assert to_seconds(cells)[0] == seconds
    assert to_seconds(pa.array([f"{moment.isoformat()}+02:00", "9:30", ""]))[0][:2].tolist() == [
        seconds - 7200,
        34_200,
    ]


@pytest.mark.parametrize("typed", ["STEEL", "steel."])
def test_levels_that_look_alike_are_pointed_out(prospar, typed):
    table(40, 0, {"steel": 1.0, typed: 1.0}).to_csv("t.csv", index=False)
    assert "count as two categories" in prospar("shard", "t.csv", "--output=s", *OPTIONS)


def test_a_category_has_no_lengthscale_and_a_dates_is_in_seconds(fitted):
    model = load(fitted)
    found = pd.DataFrame(model.lengthscales(table(5, 1)), columns=model.inputs)
    assert found[["alloy", "mesh"]].isna().all(axis=None)
    assert (found["load"] > 0.1).all() and (found["day"] > 10 * 86_400).all()
