"""What a user gets without choosing anything."""

import numpy as np
import pytest

from prospar_lightning import ProSparRegressor, load
from tests.helpers import surface


def test_a_simple_noisy_surface_is_not_learned_by_heart():
    rng = np.random.default_rng(0)
    x, new = rng.random((2, 1000, 4))
    truth = np.sin(3 * x[:, 0]) + x[:, 1], np.sin(3 * new[:, 0]) + new[:, 1]
    model = ProSparRegressor(max_steps=400).fit(x, rng.normal(truth[0], 0.3))
    assert np.sqrt(np.mean((model.predict(new) - truth[1]) ** 2)) < 0.08


def test_error_bars_follow_the_noise_of_a_small_table():
    rng = np.random.default_rng(0)
    x = rng.random(200)
    model = ProSparRegressor().fit(x[:, None], rng.normal(np.sin(6 * x), np.where(x < 0.4, 0.03, 0.4)))
    quiet, loud = (model.predict(np.linspace([a], [a + 0.2]), return_std=True)[1].mean() for a in (0.1, 0.6))
    assert quiet < 0.12
    assert loud == pytest.approx(0.4, rel=0.4)


@pytest.mark.parametrize("far", [[4000, 0], [7000, 0], [5500, 3], [5500, -1e9]])
def test_error_bars_widen_outside_the_training_range(trained, far):
    model = load(trained / "run/model.ckpt")
    assert model.predict(far, return_std=True)[1] > 0.95 * surface(3000, 0)[:, 2].std()


def test_error_bars_widen_even_along_an_input_that_seemed_not_to_matter():
    x = np.random.default_rng(0).random((50, 2))
    y = np.sin(4 * x[:, 0])
    inside, edge, outside = ProSparRegressor().fit(x, y).predict([[0.5, 0.5], [0.5, 1], [0.5, 2]], True)[1]
    assert max(inside, edge) < 0.1 * y.std() < 0.95 * y.std() < outside
