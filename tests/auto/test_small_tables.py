"""Small tables with default settings, each beside the simple method that suits it."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from sklearn.linear_model import RidgeCV

from prospar_lightning import ProSparRegressor
from prospar_lightning.hashing import drop_copied_rows
from scripts.compare.few_rows import compared
from tests.helpers import shorten_model_selection

NEW = np.random.default_rng(99).random((600, 2))


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def wavy(x):
    return np.cos(5 * x[:, 0]) * np.sin(4 * x[:, 1] + 1)


@pytest.mark.parametrize(
    ("function", "most"),
    [("Denison harmonic", 1.3), ("circuit", 1.3), ("Sobol G 6", 0.6), ("Gramacy 2", 0.2)],
)
def test_a_simulator_is_fitted_as_well_as_by_kriging(function, most):
    ratio, coverage, *_ = compared(function, 0)
    assert ratio < most and coverage > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_known_noise_gives_the_error_bars_of_a_gp_that_is_told_it(seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.random((180, 2)), np.exp(rng.uniform(-4, 0.7, 180))
    y = rng.normal(wavy(x), noise)
    mean, std = ProSparRegressor().fit(x, y, noise_std=noise).predict(NEW, True)
    told = (
        GaussianProcessRegressor(ConstantKernel() * RBF([0.4, 0.4]), alpha=noise**2)
        .fit(x, y)
        .predict(NEW, True)
    )
    assert rmse(mean, wavy(NEW)) < 1.25 * rmse(told[0], wavy(NEW))
    assert 0.8 < std.mean() / told[1].mean() < 1.3


def test_pasted_rows_of_a_rounded_target_do_not_prove_that_there_is_no_noise():
    rng = np.random.default_rng(0)
    x = rng.random((250, 2))
    y = rng.normal(wavy(x), 0.3).round(1)
    rows = np.r_[:250, :40]
    assert len(drop_copied_rows(np.column_stack([x, y])[rows], 2)) == 250
    assert ProSparRegressor().fit(x[rows], y[rows]).predict(x[:40], True)[1].min() > 0.2


def test_detail_finer_than_the_rows_may_be_noise():
    rng = np.random.default_rng(0)
    x = rng.random((120, 6))
    y = np.sin(40 * x @ rng.normal(size=6))
    assert ProSparRegressor().fit(x, y).predict(x, True)[1].min() > 0.3 * y.std()


@pytest.mark.parametrize("seed", range(3))
def test_many_correlated_inputs_are_fitted_as_well_as_by_ridge_regression(seed):
    rng = np.random.default_rng(seed)
    amounts, channel = rng.random((450, 6)), np.linspace(0, 1, 120)
    lines = 1 / (1 + ((channel - np.array([0.4, 0.43, 0.1, 0.3, 0.55, 0.8])[:, None]) / 0.1) ** 2)
    x, y = rng.normal(amounts @ lines + rng.normal(0, 0.3, (450, 1)), 0.005), rng.normal(amounts[:, 0], 0.02)
    ours, ridge = (
        model.fit(x[:50], y[:50]).predict(x[50:])
        for model in (ProSparRegressor(), RidgeCV(np.logspace(-5, 2)))
    )
    assert rmse(ours, y[50:]) < 1.25 * rmse(ridge, y[50:])


@pytest.mark.parametrize(
    ("options", "sites", "most"),
    [({}, 90, 0.14), ({"recipe": "axes", "max_steps": 80, "num_experts": 4, "random_state": 2}, 500, 0.2)],
)
def test_many_levels_of_few_rows_act_as_random_intercepts(options, sites, most):
    """Four rows tell a site's offset to 0.097. A new row there is 0.22 off, and at a new site 0.45."""
    rng = np.random.default_rng(0)
    offset, site, x = rng.normal(0, 0.4, sites), np.arange(4 * sites) // 4, rng.random((4 * sites, 2))
    model = ProSparRegressor(categorical=[2], **options).fit(
        np.column_stack([x, site]), rng.normal(wavy(x) + offset[site], 0.2)
    )
    seen = np.arange(600) % sites
    mean, std = model.predict(np.column_stack([NEW, seen]), True)
    assert rmse(mean, wavy(NEW) + offset[seen]) < most and std.mean() == pytest.approx(0.23, rel=0.25)
    with pytest.warns(UserWarning, match=r"wide error bars\.$"):
        assert model.predict(np.column_stack([NEW, seen + sites]), True)[1].mean() == pytest.approx(
            0.45, rel=0.25
        )


@pytest.mark.parametrize("options", [{}, {"recipe": "axes", "num_experts": 6, "max_steps": 150}])
@pytest.mark.parametrize("where", [[0.5, 0.4], [1.2, 0.4]])
def test_a_warm_start_on_a_new_peak_is_as_good_as_a_fresh_fit(options, where):
    def peaked(x):
        return wavy(x) + 2 * np.exp(-np.sum((x - where) ** 2, axis=1) / 0.005)

    rng = np.random.default_rng(0)
    old = rng.random((500 if options else 130, 2))
    old, near = old[np.linalg.norm(old - where, axis=1) > 0.18], where + rng.uniform(-0.12, 0.12, (160, 2))
    x = np.vstack([old, near[:60]])
    y = rng.normal(peaked(x), 0.02)
    warm = ProSparRegressor(warm_start=True, **options).fit(old, y[: len(old)]).fit(x, y)
    errors = [
        rmse(model.predict(near[60:]), peaked(near[60:]))
        for model in (warm, ProSparRegressor(**options).fit(x, y))
    ]
    assert errors[0] < 1.2 * errors[1]


def costly(x):
    return 2 * wavy(x) + x[:, 0] - 3


@pytest.mark.parametrize("nested", [True, False])
def test_a_few_costly_runs_learn_from_many_cheap_ones(nested):
    rng = np.random.default_rng(0)
    x = rng.random((130, 2))
    y = np.column_stack([rng.normal(wavy(x), 0.03), costly(x), np.sin(9 * x[:, 0] * x[:, 1])])
    y[10:, 1], y[25:, 2] = np.nan, np.nan
    y[: 0 if nested else 10, 0] = np.nan
    model = ProSparRegressor().fit(x, y).model_
    mean, std = model.predict(NEW, True)
    assert (
        rmse(mean[:, 1], costly(NEW)) < 0.06
        and np.mean(abs(mean[:, 1] - costly(NEW)) < 1.96 * std[:, 1]) > 0.85
    )
    assert np.median(std[:, 1]) < 0.06  # the cheap runs' noise is not passed on
    alone = ProSparRegressor().fit(x[:25], y[:25, 2]).predict(NEW)
    np.testing.assert_allclose(mean[:, 2], alone, atol=0.02)
    draws = model.sample(NEW[:1], 2000, seed=0, latent=True)[:, 0]
    assert np.corrcoef(draws.T)[0, 1] > 0.3 and draws.std(0) == pytest.approx(
        model.predict(NEW[:1], True, latent=True)[1][0], rel=0.1
    )


def test_costly_runs_learn_from_a_trained_member(monkeypatch):
    shorten_model_selection(monkeypatch, 40)
    x = np.random.default_rng(0).random((900, 2))
    y = np.column_stack([wavy(x), np.where(np.arange(900) < 8, costly(x), np.nan)])
    for options in ({"recipe": "deep", "max_steps": 200}, {}):
        assert rmse(ProSparRegressor(**options).fit(x, y).predict(NEW)[:, 1], costly(NEW)) < 0.08


@pytest.mark.parametrize("categorical", [None, [2]])
def test_the_fidelity_may_be_a_column(categorical):
    x = np.column_stack([np.random.default_rng(0).random((110, 2)), np.arange(110) < 10])
    model = ProSparRegressor(categorical=categorical).fit(x, np.where(x[:, 2], costly(x), wavy(x)))
    assert rmse(model.predict(np.column_stack([NEW, np.ones(600)])), costly(NEW)) < 0.03
