"""The scale that a fit chooses for a target, and targets that are angles."""

import json
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import circmean

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.auto.transforms.angles import direction, variance_of_direction
from prospar_lightning.cli import main
from prospar_lightning.gp.scores import score_all
from prospar_lightning.gp.warps import LOGARITHM, Warp
from scripts.compare import structure
from scripts.compare.textbook import sobol_g
from tests.helpers import exports, run_process, shorten_starts
from tests.surrogate.test_outputs import ONNX_USER


def test_a_lognormal_target_is_fitted_as_if_its_logarithm_had_been_asked_for():
    case = structure.concentrations(np.random.default_rng(0))
    chosen, asked = case.fitted(), case.fitted(log_target=True)
    x = case.x_test[:20]
    for ours, theirs in zip(
        chosen.predict(x, return_cov=True), asked.predict(x, return_cov=True), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert "modelled by its logarithm" in chosen.model_.findings[0]
    assert not any("logarithm" in sentence for sentence in asked.model_.findings)
    # A test row need not respect a bound that the user never declared.
    scores = score_all(chosen.model_.predictive(torch.tensor(x[:2])), torch.tensor([0.0, -1.0]).double())
    assert np.isfinite([scores["rmse"], scores["crps"], scores["nlpd"]]).all()


def test_a_target_that_is_often_zero_is_never_predicted_negative():
    case = structure.showers(np.random.default_rng(0))
    model = case.fitted().model_
    assert model.interval(case.x_test)[0].min() == 0 <= model.predict(case.x_test).min()
    assert "never negative" in model.findings[0]


@pytest.mark.parametrize("make", [structure.concentrations, structure.showers])
def test_the_choice_can_be_switched_off(make, monkeypatch):
    shorten_starts(monkeypatch)
    model = make(np.random.default_rng(0)).fitted(transform_target=False).model_
    assert model.description.transforms.warps == [Warp()]


def test_the_logarithm_is_not_chosen_for_additive_noise_or_for_values_very_near_zero():
    rng = np.random.default_rng(0)
    x = rng.random((100, 18))
    for inputs, y in (x[:, :1], 1 + 9 * x[:, 0] + rng.normal(0, 0.3, 100)), (x, sobol_g(x)):
        assert ProSparRegressor().fit(inputs, y).model_.description.transforms.warps == [Warp()]


def test_a_warm_start_begins_afresh_if_new_rows_leave_the_chosen_scale():
    case = structure.concentrations(np.random.default_rng(0))
    estimator = case.fitted(recipe="single", max_steps=5, warm_start=True)
    assert estimator.model_.description.transforms.warps == [LOGARITHM]
    estimator.fit(case.x, case.y - 1)
    assert np.isfinite(estimator.predict(case.x)).all() and estimator.model_.description.transforms.warps == [
        Warp()
    ]


@given(centre=st.floats(-1000, 1000), spread=st.floats(0.01, 1.2), start=st.sampled_from([0.0, -180.0]))
def test_a_direction_has_the_mean_and_the_variance_of_a_wrapped_normal(centre, spread, start):
    noise = np.random.default_rng(0).normal(size=10_000)
    radians = torch.tensor(np.radians(centre) + spread * np.append(noise, -noise))
    warp, cosine, sine = Warp(period=360.0, start=start), radians.cos(), radians.sin()
    mean = float(direction(warp, cosine.mean(), sine.mean()))
    assert start <= mean <= start + 360
    assert (mean - np.degrees(circmean(radians)) + 180) % 360 == pytest.approx(180)
    variance = variance_of_direction(warp, cosine.mean(), sine.mean(), cosine.var() + sine.var())
    assert float(variance.sqrt()) == pytest.approx(np.degrees(spread), rel=0.03)


def wind(seed, rows=120):
    case = structure.whirl(np.random.default_rng(seed))
    x = case.x[:rows]
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "heading": case.y[:rows], "speed": np.sin(3 * x[:, 0])})


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    """A model of an angle and of a plain target, by way of shards."""
    folder = tmp_path_factory.mktemp("wind")
    wind(0).to_csv(folder / "t.csv", index=False)
    options = ["--data.target=heading,speed", "--data.periodic=heading=360"]
    main.run(["shard", f"{folder}/t.csv", f"--output={folder}/s", *options])
    main.run(["fit", f"--data.train={folder}/s", f"--trainer.default_root_dir={folder}"])
    assert json.loads((folder / "s/manifest.json").read_text())["format_version"] == 4
    return folder / "model.ckpt"


@pytest.mark.usefixtures("coarse_searches")
def test_the_commands_measure_an_angles_errors_the_shorter_way_round(prospar, checkpoint):
    wind(1).to_csv("test.csv", index=False)
    assert 6 < load(checkpoint).stored.scores["rows, left out in turn"]["heading"]["rmse"] < 11
    table = prospar("test", f"--ckpt_path={checkpoint}", "--data.test=test.csv")
    rmse, *_, coverage = next(line for line in table.splitlines() if line.startswith("  heading")).split()[1:]
    assert 6 < float(rmse) < 11 and float(coverage) > 0.88
    prospar("predict", f"--ckpt_path={checkpoint}", "--data.predict=test.csv")
    written = pd.read_csv("predictions.csv")
    assert written["heading_mean"].between(0, 360).all() and written["heading_lower"].min() < 0
    prospar("report", f"--ckpt_path={checkpoint}", "--data.test=test.csv", "--output=r.html")
    assert "<h1>heading</h1>" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("latent", [False, True])
def test_an_angles_draws_and_covariance_agree_with_its_error_bars(checkpoint, latent):
    model, x = load(checkpoint), np.array([[0.8, 0.2], [0.82, 0.2], [0.3, 0.7]])
    mean, std = model.predict(x, True, latent=latent)
    _, covariance = model.predict(x, return_cov=True, latent=latent)
    np.testing.assert_allclose(np.diagonal(covariance).T, std**2, rtol=1e-6)
    draws = model.sample(x, 4000, seed=0, latent=latent)[:, :, 0]
    np.testing.assert_allclose(draws.mean(axis=0), mean[:, 0], atol=0.1 * std[:, 0].max())
    np.testing.assert_allclose(np.cov(draws.T), covariance[:, :, 0], atol=0.1 * std[:, 0].max() ** 2)
    np.testing.assert_allclose(model.predict(x[0], True, latent=latent), [mean[:1], std[:1]])


@pytest.mark.usefixtures("coarse_searches")
def test_an_angle_has_gradients_and_length_scales_but_no_minimum(checkpoint):
    model, x = load(checkpoint), np.array([[0.4, 0.2]])
    differences = (model.predict(x + [1e-5, 0]) - model.predict(x - [1e-5, 0])) / 2e-5
    np.testing.assert_allclose(model.gradient(x)[0][:, 0], differences, rtol=1e-3)
    assert model.lengthscales(x).shape == (1, 2, 2) and model.suggest(2, target="heading").shape == (2, 2)
    with pytest.raises(ProSparError, match="'heading' is an angle"):
        model.suggest(2, "minimize", target="heading")


@exports
def test_an_angle_is_exported_with_all_its_digits(prospar, checkpoint):
    x = wind(1, 9)[["a", "b"]].to_numpy()
    prospar("export", f"--ckpt_path={checkpoint}", "--output=m.onnx")
    _, _, found = json.loads(run_process(sys.executable, "-c", ONNX_USER, "m.onnx", json.dumps(x.tolist())))
    mean, std = load(checkpoint).predict(x, return_std=True)
    np.testing.assert_allclose(found[0], mean, atol=1e-6)
    np.testing.assert_allclose(np.array(found[1])[:, 0], std[:, 0], rtol=1e-5)


def test_members_that_train_learn_an_angle_too():
    case = structure.whirl(np.random.default_rng(0))
    model = case.fitted(recipe="single", max_steps=150).model_
    assert case.error(model.predict(case.x_test)) < 8 and model.stored.scores["rows"]["y"]["rmse"] < 16


@pytest.mark.parametrize(
    ("change", "option"),
    [
        (lambda y: y, "y=360"),
        (lambda y: np.radians(y - 180), "y=6.283185307"),
        (lambda y: 2 * np.abs(y - 180), None),  # It has the same range, but no jump.
        (lambda y: np.random.default_rng(0).permutation(y), None),
    ],
)
def test_a_target_that_looks_like_an_angle_gets_a_warning(change, option, caplog, monkeypatch):
    shorten_starts(monkeypatch)
    case = structure.whirl(np.random.default_rng(0))
    with caplog.at_level(logging.WARNING):
        ProSparRegressor().fit(case.x, change(case.y))
    assert f"--data.periodic {option}." in caplog.text if option else "angle" not in caplog.text


@pytest.mark.parametrize("option", [{"log_target": True}, {"target_range": (0, 360)}])
def test_an_angle_has_no_logarithm_and_no_range(option):
    with pytest.raises(ProSparError, match="makes the target 'y' an angle"):
        structure.whirl(np.random.default_rng(0)).fitted(**option)


def test_one_row_is_predicted_when_only_some_targets_get_the_logarithm():
    case = structure.concentrations(np.random.default_rng(0))
    estimator = ProSparRegressor().fit(case.x, np.column_stack([case.y, case.x[:, 0] - 0.5]))
    assert estimator.model_.description.transforms.warps == [LOGARITHM, Warp()]
    np.testing.assert_allclose(estimator.predict(case.x[:1]), estimator.predict(case.x)[:1], atol=1e-6)
