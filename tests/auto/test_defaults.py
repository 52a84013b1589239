"""What a user gets without choosing anything."""

import numpy as np
import pytest

from prospar_lightning import ProSparRegressor, load
from prospar_lightning.data.synthetic import michalewicz
from scripts.compare import simulators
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


def test_a_deterministic_simulator_is_interpolated():
    x, new = np.split(np.random.default_rng(0).random((620, 2)), [120])

    def simulator(x):
        return np.sin(5 * x[:, 0]) * np.exp(x[:, 1])

    model = ProSparRegressor().fit(x, simulator(x))
    assert np.abs(model.predict(x) - simulator(x)).max() < 1e-3
    assert np.sqrt(np.mean((model.predict(new) - simulator(new)) ** 2)) < 3e-3


@pytest.mark.parametrize("recipe", ["exact", "deep", "rough"])
def test_a_line_goes_on_beyond_the_data(recipe):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 100, 300)
    model = ProSparRegressor(recipe=recipe, max_steps=200).fit(t[:, None], rng.normal(3 * t, 4))
    assert model.predict([[150], [-100]]) == pytest.approx([450, -300], abs=30)


@pytest.mark.parametrize("recipe", ["exact", "axes"])
def test_the_mean_of_a_noisy_curve_has_no_spikes(recipe):
    rng, grid = np.random.default_rng(0), np.linspace(0.02, 0.98, 4000)

    def chirp(x):
        return np.sin(20 * x**3)

    x = rng.random(700)
    model = ProSparRegressor(recipe=recipe, max_steps=400).fit(x[:, None], rng.normal(chirp(x), 0.15))
    assert np.abs(np.diff(model.predict(grid[:, None]))).sum() < 1.15 * np.abs(np.diff(chirp(grid))).sum()


@pytest.mark.parametrize(
    ("problem", "rows", "winners"), [(simulators.piston, 450, {"exact"}), (michalewicz, 6000, {"curved"})]
)
def test_model_selection_finds_the_member_that_suits(prospar, problem, rows, winners):
    x = np.random.default_rng(0).random((rows, 7))
    np.save("t.npy", np.column_stack([x, problem(x * (np.pi if problem is michalewicz else 1))]))
    said = prospar("fit", "--data.train=t.npy", "--trainer.max_steps=450")
    leader, _, _, weight, verdict = said.split("goes on\n")[1].split()[:5]
    assert leader in winners and float(weight.strip("%")) > 60 and verdict == "yes"
    assert leader in load("runs/t/model.ckpt").description.members
