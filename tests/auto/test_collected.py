"""Error bars on data as people really collect it. scripts/compare has the larger versions."""

import numpy as np
import pytest

from prospar_lightning import ProSparRegressor
from scripts.compare.collected import COLLECTED


def covered(model, x, y, level=0.95):
    lower, upper = model.interval(x, level)
    return np.mean((lower <= y) & (y <= upper))


@pytest.mark.parametrize("kind", COLLECTED)
def test_error_bars_hold_at_new_inputs(kind):
    x, y, x_test, y_test = COLLECTED[kind](np.random.default_rng(0), 380)
    model = ProSparRegressor().fit(x, y).model_
    assert covered(model, x_test, y_test) > 0.85
    assert np.sqrt(np.mean((model.predict(x_test) - y_test) ** 2)) < 0.7 * y_test.std()


@pytest.mark.parametrize("recipe", ["deep", "axes"])
def test_error_bars_are_narrow_at_a_seen_site_and_honest_at_a_new_one(recipe):
    x, y, x_test, y_test = COLLECTED["boreholes"](np.random.default_rng(0), 2500)
    model = ProSparRegressor(recipe=recipe, max_steps=400, batch_size=256).fit(x, y).model_
    (_, seen), (_, new) = (model.predict(rows, return_std=True) for rows in (x, x_test))
    assert covered(model, x_test, y_test) > 0.85
    assert np.median(seen) < np.median(new) / 2
    # Held-out sites were trained on afterwards: no site is left with large errors.
    assert np.abs(model.predict(x) - y).reshape(50, 50).mean(axis=1).max() < 0.2


def test_error_bars_widen_between_levels_only():
    x, y, x_test, y_test = COLLECTED["factorial"](np.random.default_rng(0), 1024)
    model = ProSparRegressor(recipe="axes", max_steps=300, batch_size=256).fit(x, y).model_
    assert covered(model, x_test, y_test) > 0.9
    assert np.median(model.predict(x, True)[1]) < np.median(model.predict(x_test, True)[1]) / 2


def test_named_groups_expose_an_offset_that_no_input_tells():
    rng = np.random.default_rng(0)
    run = np.repeat(np.arange(240), 10)
    x = rng.random((240, 2))[run] + rng.normal(0, 1e-4, (2400, 2))
    y = np.sin(4 * x[:, 0]) + rng.normal(0, 0.3, 240)[run] + rng.normal(0, 0.01, 2400)
    model = ProSparRegressor().fit(x[:390], y[:390], groups=[f"run {i}" for i in run[:390]]).model_
    assert covered(model, x[390:], y[390:]) > 0.85


def test_repeating_every_row_changes_next_to_nothing():
    x, y, x_test, _ = COLLECTED["duplicates"](np.random.default_rng(1), 450)
    (mean, std), thrice = (ProSparRegressor().fit(x[:n], y[:n]).predict(x_test, True) for n in (150, 450))
    np.testing.assert_allclose(thrice, (mean, std), atol=0.05 * std.mean())


def test_error_bars_widen_in_a_gap():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.8, 3, 1500) * rng.choice([-1, 1], 1500)
    y = rng.normal(np.sin(2 * x) + np.exp(-4 * x**2), 0.05)
    model = ProSparRegressor(recipe="deep", max_steps=300).fit(x[:, None], y)
    among, gap = model.predict([[2.0], [0.0]], return_std=True)[1]
    assert among < 0.1 and gap > 2 * among


def test_an_input_that_was_constant_widens_the_error_bars_when_it_changes():
    x = np.column_stack([np.linspace(0, 1, 30), np.full(30, 0.1), np.zeros(30)])
    y = np.sin(4 * x[:, 0])
    new = [[0.5, 0.1, 0], [0.5, np.float32(0.1), 0], [0.5, 0.11, 0], [0.5, 0.1, 1e-3]]
    same, rounded, *changed = ProSparRegressor().fit(x, y).predict(new, return_std=True)[1]
    assert max(same, rounded) < 0.01 * y.std() and min(changed) > 0.95 * y.std()
