"""A curve for each run, with more components than get members of their own."""

from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from prospar_lightning import ProSparRegressor, load
from prospar_lightning.auto.transforms import basis
from prospar_lightning.cli import main
from prospar_lightning.surrogate.report import page
from tests.helpers import exports, write_csv

TIME, NAMES = np.linspace(0, 1, 70), ["a", "b", *(f"p{i}" for i in range(70))]
X, NEW = np.split(np.random.default_rng(0).random((300, 2)), [100])


def front(x):
    return (1 + x[:, 1:]) * np.tanh((TIME - 0.2 - 0.6 * x[:, :1]) / 0.05)


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curves")
    write_csv(folder / "t.csv", np.hstack([X, front(X)]), NAMES)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(basis, "MAX_OWN", 3)
        main.run(
            [
                "fit",
                f"--data.train={folder}/t.csv",
                "--data.target=p*",
                f"--trainer.default_root_dir={folder}",
            ]
        )
    return folder / "model.ckpt"


def test_a_moving_front_is_predicted_as_by_one_gp_on_all_targets(fitted):
    model, rival = (
        load(fitted),
        GaussianProcessRegressor(ConstantKernel() * RBF([0.05, 2]), alpha=1e-7).fit(X, front(X)),
    )
    (lower, upper), error = model.interval(NEW), rmse(model.predict(NEW), front(NEW))
    assert model.description.shared_components > 12 and error < 1.25 * rmse(rival.predict(NEW), front(NEW))
    assert np.mean((lower < front(NEW)) & (front(NEW) < upper)) > 0.8
    assert 1 / 4 < model.stored.scores["rows, left out in turn"]["all targets"]["rmse"] / error < 4


@pytest.mark.usefixtures("coarse_searches")
def test_one_row_draws_and_gradients_agree_with_predictions(fitted):
    model, x = load(fitted), NEW[:2]
    mean, std = model.predict(x, True)
    np.testing.assert_allclose(model.predict(x[0], True), [mean[:1], std[:1]], rtol=1e-4, atol=1e-7)
    draws = model.sample(x, 3000, seed=0)
    np.testing.assert_allclose((draws.mean(0) - mean) / std, 0, atol=0.1)
    np.testing.assert_allclose(draws.std(0), std, rtol=0.08)
    step = np.array([1e-4, 0])
    np.testing.assert_allclose(
        model.gradient(x)[0][:, 0], (model.predict(x + step) - model.predict(x - step)) / 2e-4, atol=0.01
    )
    assert model.suggest(2).shape == model.suggest(2, "minimize", target="p30").shape == (2, 2)


@pytest.mark.usefixtures("coarse_searches")
def test_the_report_draws_curves(prospar, fitted, monkeypatch):
    monkeypatch.setattr(page, "TARGETS_OF_MANY", 1)
    prospar(
        "report",
        f"--ckpt_path={fitted}",
        f"--data.test={write_csv('t.csv', np.hstack([NEW, front(NEW)]), NAMES)}",
    )
    assert 'alt="Predicted curves"' in Path("report.html").read_text()


@exports
def test_shared_components_are_exported(prospar, fitted):
    prospar("export", f"--ckpt_path={fitted}")
    mean, _ = torch.export.load("model.pt2").module()(torch.tensor(NEW))
    np.testing.assert_allclose(mean, load(fitted).predict(NEW), atol=1e-6)


def test_runs_that_stop_early_do_no_harm():
    y, new = (np.cos((3 + 3 * x[:, :1]) * TIME) / (1 + x[:, 1:] * TIME) for x in (X[:60], NEW))
    y[30:][np.linspace(0.2, 0.9, 30)[:, None] < TIME] = np.nan
    all_runs, whole_runs = (ProSparRegressor().fit(X[:rows], y[:rows]).predict(NEW) for rows in (60, 30))
    assert rmse(all_runs, new) < 1.25 * rmse(whole_runs, new)
