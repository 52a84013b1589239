import pickle
import signal
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.auto.members.experts.member import ExpertsMember
from tests.helpers import NAMES, shorten_starts, surface, truth

QUICK = {"num_experts": 3, "num_inducing": 6, "recipe": "axes", "max_steps": 40}


def test_check_estimator(monkeypatch):
    shorten_starts(monkeypatch)
    reason = "Rows that are pasted in twice count once, and training is stochastic."
    check_estimator(
        ProSparRegressor(**QUICK),
        expected_failed_checks={"check_sample_weight_equivalence_on_dense_data": reason},
    )


def test_it_is_silent_pickles_and_shares_the_checkpoint_format(prospar, capfd):
    frame = pd.DataFrame(surface(200, 0), columns=NAMES)
    X, y = frame[NAMES[:2]], frame["drag"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimator = ProSparRegressor(**QUICK).fit(X, y)
    assert capfd.readouterr() == ("", "") and not list(Path().iterdir())
    estimator.save("model.ckpt")
    for twin in (
        pickle.loads(pickle.dumps(estimator)),
        ProSparRegressor.load("model.ckpt"),
        load("model.ckpt"),
    ):
        np.testing.assert_array_equal(
            twin.predict(X, return_cov=True)[1], estimator.predict(X, return_cov=True)[1]
        )
    frame.to_csv("test.csv", index=False)
    assert f"{np.sqrt(np.mean((estimator.predict(X) - y) ** 2)):.4g}" in prospar(
        "test", "--ckpt_path=model.ckpt", "--data.test=test.csv"
    )


def test_pipelines_and_grid_searches():
    rows = surface(300, 0)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), ProSparRegressor(**QUICK)),
        {"prosparregressor__max_steps": np.array([1, 80])},
        cv=2,
    )
    assert search.fit(rows[:, :2], rows[:, 2]).best_score_ > 0.8
    assert search.best_params_ == {"prosparregressor__max_steps": 80}


def test_twenty_rows_with_default_settings():
    x, grid = np.linspace(0, 1, 20)[:, None], np.linspace(0, 1, 200)[:, None]
    mean, std = (
        ProSparRegressor().fit(1.7e9 + x, 1e-9 * np.sin(6 * x[:, 0])).predict(1.7e9 + grid, return_std=True)
    )
    errors = np.abs(mean - 1e-9 * np.sin(6 * grid[:, 0]))
    assert errors.max() < 0.03e-9 and np.mean(errors < 2 * std) > 0.9


@pytest.mark.parametrize("case", ["constant column", "constant target", "repeated rows", "one row repeated"])
def test_degenerate_tables_just_work(case):
    x = surface(100, 0)[:, :2]
    x = {"repeated rows": np.tile(x[:5], (20, 1)), "one row repeated": np.tile(x[0], (100, 1))}.get(case, x)
    y = np.full(100, 7.0) if case == "constant target" else truth(x)
    x = np.column_stack([x, np.full(100, 0.1)]) if case == "constant column" else x
    mean, std = ProSparRegressor(max_steps=200).fit(x, y).predict(x, return_std=True)
    assert np.sqrt(np.mean((mean - y) ** 2)) <= 0.1 * y.std() + 1e-8
    assert np.all((std > 0) & (std < 1))


@pytest.mark.parametrize("seed", range(3))
def test_error_bars_follow_noise_that_varies(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((1500, 1))
    y = np.sin(5 * x[:, 0]) + np.where(x[:, 0] < 0.5, 0.02, 0.4) * rng.standard_normal(1500)
    model = ProSparRegressor(recipe="simple", batch_size=256, random_state=seed).fit(x, y)
    std = model.predict([[0.2], [0.8]], return_std=True)[1]
    assert std == pytest.approx([0.02, 0.4], rel=0.4)


def test_a_log_target_gives_positive_intervals():
    rows = surface(600, 0)
    y = np.exp(4 * rows[:, 2])
    model = ProSparRegressor(**QUICK | {"max_steps": 200}, log_target=True).fit(rows[:, :2], y).model_
    lower, upper = model.interval(rows[:, :2])
    assert lower.min() > 0 and np.mean((lower < y) & (y < upper)) > 0.9 and np.median(upper / lower) < 4


def test_widening_leaves_the_mean_of_a_log_target_alone(prospar):
    rng = np.random.default_rng(0)
    x = rng.random((150, 2))
    estimator = ProSparRegressor(log_target=True).fit(x, np.exp(rng.normal(4 * np.sin(6 * x[:, 0]), 0.3)))
    model, new = estimator.model_, np.array([[0.3, 0.5], [0.3, 2]])
    (lower, upper), median = model.interval(new), model.median(new)
    assert upper[1] / lower[1] > 100 * upper[0] / lower[0]
    assert model.predict(new) / median == pytest.approx(np.exp(0.3**2 / 2), abs=0.15)
    np.testing.assert_allclose(median**2, lower * upper)
    estimator.save("model.ckpt")
    np.save("new.npy", new)
    prospar("predict", "--ckpt_path=model.ckpt", "--data.predict=new.npy", "--median=true")
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["median"], median)


def test_a_warm_start_refuses_another_architecture():
    rows = surface(100, 0)
    estimator = ProSparRegressor(**QUICK, warm_start=True).fit(rows[:, :2], rows[:, 2])
    with pytest.raises(ProSparError, match="kernel is matern32, but the fitted model has rbf"):
        estimator.set_params(kernel="matern32").fit(rows[:, :2], rows[:, 2])


@pytest.mark.parametrize("during", [(ExpertsMember, "start"), (ExpertsMember, "loss")])
def test_ctrl_c_interrupts_a_fit_and_nothing_else(monkeypatch, during):
    rows, handler = surface(100, 0), signal.default_int_handler
    signal.signal(signal.SIGINT, handler)  # a background job starts without it
    monkeypatch.setattr(*during, lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        ProSparRegressor(**QUICK).fit(rows[:, :2], rows[:, 2])
    assert signal.getsignal(signal.SIGINT) is handler


def test_frames_that_were_concatenated_can_be_fitted_and_predicted():
    rows = surface(40, 0)
    frame = pd.DataFrame({"speed": rows[:, 0], "mesh": pd.array(["fine", "coarse"] * 20, "string[pyarrow]")})
    both = pd.concat([frame[:25], frame[25:]])
    estimator = ProSparRegressor().fit(both, rows[:, 2])
    np.testing.assert_array_equal(estimator.predict(both), estimator.predict(frame))
