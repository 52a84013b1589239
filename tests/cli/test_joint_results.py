"""The options of `predict` for limits and draws, and the report from held-out errors."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from prospar_lightning import ProSparError, ProSparRegressor, load
from tests.helpers import NAMES, surface, write_csv

X = surface(20, 3)[:, :2]


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("trainer", [[], ["--trainer.accelerator=cpu"]], ids=["alone", "trainer"])
def test_predict_writes_what_python_returns(prospar, trained, latent, trainer):
    path = trained / "run/model.ckpt"
    options = ["--above=3", "--below=3.5", "--draws=3", "--seed=4", f"--latent={latent}", *trainer]
    write_csv("new.csv", X, NAMES[:2])
    prospar("predict", f"--ckpt_path={path}", "--data.predict=new.csv", "--output=out.csv", *options)
    found = pd.read_csv("out.csv")
    model = load(path)
    assert list(found) == ["mean", "std", "lower", "upper", "probability", "draw_0", "draw_1", "draw_2"]
    np.testing.assert_allclose(found["std"], model.predict(X, True, latent=latent)[1], rtol=1e-6)
    expected = model.probability(X, above=3, below=3.5, latent=latent)
    np.testing.assert_allclose(found["probability"], expected, atol=1e-6)
    np.testing.assert_allclose(found.filter(like="draw").T, model.sample(X, 3, seed=4, latent=latent), 1e-6)


def test_draws_get_a_dimension_in_netcdf(prospar, trained):
    path = trained / "run/model.ckpt"
    coordinates = {"speed": [5100.0, 5500, 5900], "angle": [0.0, 0.5]}
    grid = xr.Dataset({"drag": (list(coordinates), np.zeros((3, 2)))}, coordinates)
    grid.to_netcdf("grid.nc")
    options = ["--output=out.nc", "--draws=4", "--latent=true", "--above=3"]
    prospar("predict", f"--ckpt_path={path}", "--data.predict=grid.nc", *options)
    with xr.open_dataset("out.nc") as found:
        assert found["draw"].dims == ("realization", "speed", "angle")
        np.testing.assert_allclose(found["draw"], load(path).sample_paths(4, seed=0)(grid), rtol=1e-6)
        expected = load(path).probability(grid, above=3, latent=True)
        np.testing.assert_allclose(found["probability"], expected, atol=1e-6)


@pytest.mark.usefixtures("coarse_searches")
def test_the_report_needs_no_test_rows(prospar, trained):
    prospar("report", f"--ckpt_path={trained}/run/model.ckpt", "--errors=errors.csv")
    assert "held out" in Path("report.html").read_text()
    errors = pd.read_csv("errors.csv")
    rows = pd.read_csv(trained / "train.csv").round(6)
    matched = errors.round(6).merge(rows, on=NAMES[:2])
    assert len(matched) == len(errors) > 200
    np.testing.assert_allclose(matched["observed"], matched["drag"], atol=2e-6)
    assert 0.92 < errors["observed"].between(errors["lower"], errors["upper"]).mean() < 0.98


def test_an_exact_gp_stores_errors_that_are_out_of_sample_for_each_target():
    table = surface(60, 0)
    y = pd.DataFrame({"drag": table[:, 2], "cost": 100 * table[:, 2] ** 2})
    model = ProSparRegressor().fit(table[:, :2], y).model_
    errors = pd.DataFrame(model.held_out_errors())
    for i, (name, values) in enumerate(y.items()):
        own = errors[errors["target"] == name]
        np.testing.assert_allclose(np.sort(own["observed"]), np.sort(values))
        in_sample = model.predict(own[model.inputs])[:, i]
        assert (own["observed"] - own["mean"]).std() > 1.1 * (own["observed"] - in_sample).std()


def test_no_errors_are_stored_if_rows_may_not_be(prospar):
    table = surface(300, 0)
    ProSparRegressor(store_rows=False, max_steps=5).fit(table[:, :2], table[:, 2]).save("model.ckpt")
    with pytest.raises(ProSparError, match="no held-out errors.*--data.test"):
        prospar("report", "--ckpt_path=model.ckpt")
