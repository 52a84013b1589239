import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning._backends.prospar import routing
from prospar_lightning.auto.description import declared_transforms
from tests.helpers import exports, run_process, surface

X = surface(40, 7)[:, :2]


@pytest.fixture(params=[False, True], ids=["plain", "log"])
def model(trained, request):
    """The log variant treats the same weights as a model of log y."""
    model = load(trained / "run/model.ckpt")
    about = model.description
    columns = replace(about.columns, log_target=request.param)
    model.description = replace(about, columns=columns, transforms=declared_transforms(columns))
    model.save("model.ckpt")
    return load("model.ckpt")


def test_frames_are_matched_by_name(model):
    frame = pd.DataFrame({"note": "a", " ANGLE": X[:, 1], "speed": X[:, 0]})
    np.testing.assert_array_equal(model.predict(frame), model.predict(X))
    np.testing.assert_allclose(model.predict(X[3]), model.predict(X)[3:4])
    assert model.predict(X[:0]).shape == (0,)
    for bad, message in [
        (frame[["speed"]], "no column 'angle'"),
        (X[:, :1], "2 inputs"),
        ([[1, np.nan]], "'angle'"),
        ([["a", 1]], "real numbers"),
    ]:
        with pytest.raises(ProSparError, match=message):
            model.predict(bad)


@pytest.mark.parametrize("latent", [False, True])
def test_gradients_match_finite_differences(model, latent):
    gradients = np.array(model.gradient(X, latent=latent))
    for column, step in enumerate(np.diag([1e-4, 1e-7])):
        above, below = (np.array(model.predict(X + sign * step, True, latent=latent)) for sign in (1, -1))
        np.testing.assert_allclose(
            gradients[:, :, column], (above - below) / (2 * step.sum()), rtol=1e-3, atol=1e-9 / step.sum()
        )


@pytest.mark.parametrize("latent", [False, True])
def test_draws_have_the_stated_covariance_and_intervals(model, latent):
    x = X[0] + np.array([[0, 0], [5, 0.01], [0, 0], [300, 0]])
    mean, covariance = model.predict(x, return_cov=True, latent=latent)
    std = model.predict(x, return_std=True, latent=latent)[1]
    draws = model.sample(x, 50_000, seed=0, latent=latent)
    np.testing.assert_allclose(covariance.diagonal(), std**2)
    assert stats.norm.sf(np.abs(draws.mean(0) - mean) / std * len(draws) ** 0.5).min() > 1e-4
    np.testing.assert_allclose(
        np.cov(draws.T) / np.outer(std, std), covariance / np.outer(std, std), atol=0.03
    )
    lower, upper = model.interval(x, 0.6, latent=latent)
    np.testing.assert_allclose([(draws < lower).mean(0), (draws > upper).mean(0)], 0.2, atol=0.01)
    assert np.array_equal(draws[:, 0], draws[:, 2]) == latent
    np.testing.assert_array_equal(model.sample(x, 2, seed=1), model.sample(x, 2, seed=1))


def test_error_bars_widen_away_from_the_data(trained):
    model = load(trained / "run/model.ckpt")
    inside, near, far = model.predict([[5500, 0], [6500, 0], [50_000, 30]], return_std=True)[1]
    assert 2 * inside < near and 4 * inside < far


def test_smooth_models_have_no_jumps(model):
    line = np.linspace([5200, -0.5], [5800, 0.5], 60_000)

    def roughness(surrogate):
        return np.abs(np.diff(surrogate.predict(line), 3)).max()

    for smooth in (model.smooth(), model.smooth(around=line[0])):
        assert roughness(smooth) < roughness(model) / 20
    np.testing.assert_allclose(model.smooth(line[0]).predict(line[0], True), model.predict(line[0], True))


def test_prediction_works_in_blocks(trained, monkeypatch):
    model, sizes = load(trained / "run/model.ckpt"), []
    gp = model.posterior.model.members["axes"].gp
    original = gp.block_moments
    monkeypatch.setattr(gp, "block_moments", lambda x, *rest: sizes.append(len(x)) or original(x, *rest))
    route, routed = routing.route, []
    monkeypatch.setattr(
        routing, "route", lambda x, *rest, **more: routed.append(len(x)) or route(x, *rest, **more)
    )
    model.predict(np.tile(X, (1000, 1)))
    assert sum(sizes) == sum(routed) == 40_000
    assert max(sizes) <= 32_768
    assert max(routed) <= 8192, "routing holds many numbers for each row"


EXPORT_USER = """
import json, sys, torch
sys.modules["prospar_lightning"] = sys.modules["numba"] = None
program = torch.export.load("model.pt2").module()
x = torch.tensor(json.loads(sys.argv[1]), dtype=torch.float64)
print(json.dumps([[part.tolist() for part in program(rows)] for rows in (x[:1], x, x.repeat(100, 1))]))
"""


@exports
def test_an_export_runs_without_this_package(prospar, model):
    prospar("export", "--ckpt_path=model.ckpt", "--output=model.pt2")
    one, some, many = json.loads(run_process(sys.executable, "-c", EXPORT_USER, json.dumps(X.tolist())))
    expected = np.array(model.predict(X, return_std=True))
    for found, wanted in [(one, expected[:, :1]), (some, expected), (many, np.tile(expected, 100))]:
        np.testing.assert_allclose(found, wanted, rtol=1e-8)


@pytest.mark.parametrize(("experts", "inducing", "active"), [(1, 1, 1), (3, 4, 1), (70, 2, 1)])
@exports
def test_an_export_of_any_size_takes_any_number_of_rows(prospar, experts, inducing, active):
    rows = surface(200, 0)
    estimator = ProSparRegressor(experts, inducing, active_experts=active, recipe="rough", max_steps=3)
    estimator.fit(rows[:, :2], rows[:, 2]).save("model.ckpt")
    prospar("export", "--ckpt_path=model.ckpt", "--output=model.pt2")
    program = torch.export.load("model.pt2").module()
    for count in (1, 2, 33, 200):
        x = rows[:count, :2]
        np.testing.assert_allclose(program(torch.tensor(x)), estimator.predict(x, True), rtol=1e-8)


def test_draws_are_smooth_unless_asked_to_be_rough(trained):
    model, line = load(trained / "run/model.ckpt"), np.linspace([5200, -0.5], [5800, 0.5], 2000)
    mean, std = model.predict(line, return_std=True, latent=True)
    smooth, rough = (
        (model.sample(line, 300, seed=0, latent=True, smooth=s) - mean) / std for s in (None, False)
    )
    assert np.mean(smooth[:, 1:] * smooth[:, :-1]) / np.mean(smooth**2) > 0.98
    assert np.mean(np.diff(rough) ** 2) > 10 * np.mean(np.diff(smooth) ** 2)
    assert [smooth.std(), rough.std()] == pytest.approx([1, 1], abs=0.06)
    for choice in (True, False):
        np.testing.assert_allclose(
            model.predict(X, return_cov=True, smooth=choice)[1].diagonal(), model.predict(X, True)[1] ** 2
        )


def test_an_old_torch_that_cannot_export_is_named(prospar, trained, monkeypatch):
    monkeypatch.setattr("prospar_lightning.surrogate.export.TESTED_TORCH", "99.0")
    monkeypatch.setattr(torch.export, "export", None)
    with pytest.raises(ProSparError, match="torch 99.0 or later"):
        prospar("export", f"--ckpt_path={trained}/run/model.ckpt", "--output=model.pt2")
