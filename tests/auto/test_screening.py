"""A few wrong rows are named and get no weight. Real features are left alone."""

from pathlib import Path

import numpy as np
import pytest
import torch

from prospar_lightning import ProSparRegressor, load
from prospar_lightning.auto import screening
from prospar_lightning.data import datasets
from prospar_lightning.gp.exact.outliers import _robust_leave_one_out, wrong_rows
from prospar_lightning.gp.observations import Observations
from tests.helpers import NOISE, surface, truth, write_csv

NEW = surface(500, 9)[:, :2]


def found(x, y):
    rows = Observations(*map(torch.tensor, (x, y, 0 * y)))
    return sorted(wrong_rows(rows, [0] * x.shape[1])[0].tolist())


def error(model):
    return np.sqrt(np.mean((model.predict(NEW) - truth(NEW)) ** 2))


def spoiled(rows, count, seed=0):
    table = surface(rows, seed)
    table[np.arange(count) * (rows // count), 2] *= 10
    return table


@pytest.mark.parametrize("rows", [150, 5000])
@pytest.mark.parametrize(
    "change", [lambda y: 10 * y, lambda y: y / 10, lambda y: y + 1.5, lambda y: 1e12 * y]
)
def test_wrong_rows_are_found(rows, change):
    table, wrong = surface(rows, 0), list(range(0, rows, 40))
    table[wrong, 2] = change(table[wrong, 2])
    assert found(table[:, :2], table[:, 2]) == wrong


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "feature", ["peak", "resonance", "shock", "heavy tails", "rare setting", "rare events"]
)
def test_real_features_are_kept(feature, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((300, 2))
    y = np.sin(4 * x[:, 0]) + rng.normal(0, 0.02, 300)
    if feature == "peak":
        y += 5 * np.exp(-np.sum((x - 0.5) ** 2, axis=1) / (2 * 0.03**2))
    elif feature == "resonance":
        y += 5 * np.exp(-((x[:, 0] - 0.5) ** 2) / (2 * 0.006**2))
    elif feature == "shock":
        y += 4 * (x.sum(axis=1) > 1.2)
    elif feature == "heavy tails":
        y += 0.1 * rng.standard_t(3, 300)
    elif feature == "rare setting":
        x, y = np.column_stack([x, np.arange(300) < 5]), np.where(np.arange(300) < 5, 3 * y + 2, y)
    else:
        y = 1.0 * (rng.random(300) < 0.03)
    assert found(x, y) == []


@pytest.mark.parametrize("seed", range(3))
def test_rows_without_a_twin_are_not_wrong_for_that(seed):
    rng = np.random.default_rng(seed)
    lat, lon = (axis.ravel() for axis in np.meshgrid(np.linspace(-1.4, 1.4, 12), np.arange(20) * np.pi / 10))
    x = np.column_stack([np.sin(lat), np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon)])
    kept = rng.permutation(240)[:190]
    assert found(x[kept], (np.cos(lat) * (1 + 0.3 * np.cos(2 * lon)))[kept]) == []
    x = rng.random((100, 2))[np.r_[:100, :92]]
    assert found(x, truth(x)) == []


def test_a_doubted_row_no_longer_informs_the_others():
    x = torch.linspace(0, 1, 30, dtype=torch.float64)
    covariance, y = (-((x[:, None] - x) ** 2) / 0.2).exp() + 1e-3 * torch.eye(30), x.sin()
    y = y + 0.01 * (-1) ** torch.arange(30) + 50 * (torch.arange(30) == 7)
    errors, _ = _robust_leave_one_out(covariance[None], y[None])
    for row in (6, 7, 20):
        given = [other for other in range(30) if other not in (7, row)]
        mean = covariance[row, given] @ covariance[given][:, given].inverse() @ y[given]
        assert float(errors[0, row]) == pytest.approx(float(y[row] - mean), abs=1e-4)


def test_fit_and_the_report_name_the_lines(prospar):
    table = spoiled(150, 3)
    write_csv("<a>.csv", table[:60]), write_csv("b.csv", table[60:])
    said = prospar("fit", "--data.train=*.csv", "--trainer.default_root_dir=run")
    prospar("report", "--ckpt_path=run/model.ckpt", "--data.test=b.csv")
    assert all(place in said for place in ("<a>.csv, line 2: 'drag'", "<a>.csv, line 52", "b.csv, line 42"))
    assert "&lt;a&gt;.csv, line 52" in Path("report.html").read_text()
    clean = np.delete(table, [0, 50, 100], axis=0)
    assert error(load("run/model.ckpt")) < 1.1 * error(ProSparRegressor().fit(clean[:, :2], clean[:, 2]))


def test_the_estimator_names_positions_and_can_be_told_to_trust_all_rows(caplog):
    table = spoiled(100, 2)
    assert error(ProSparRegressor(screen_rows=False).fit(table[:, :2], table[:, 2])) > 5 * NOISE
    assert not caplog.text
    assert error(ProSparRegressor().fit(table[:, :2], table[:, 2])) < NOISE
    assert "Row 50 (from 0)" in caplog.text


@pytest.mark.parametrize("recipe", ["deep", "axes", "nearest"])
def test_no_member_learns_them_even_beyond_the_sample(prospar, monkeypatch, recipe):
    for module in (datasets, screening):
        monkeypatch.setattr(module, "sample_rows", lambda width: 1000)
    write_csv("t.csv", spoiled(2000, 40))
    prospar("shard", "t.csv", "--output=s")
    said = prospar(
        "fit",
        "--data.train=s",
        f"--model.recipe={recipe}",
        "--trainer.max_steps=150",
        "--data.batch_size=128",
    )
    assert "40 row(s)" in said and "The row with speed = " in said
    assert error(load("runs/s/model.ckpt")) < 1.2 * NOISE
