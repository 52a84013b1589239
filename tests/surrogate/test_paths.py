"""Draws that are functions, and the averages and probabilities that go with them."""

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from prospar_lightning import ProSparError, ProSparRegressor
from tests.helpers import surface

X = surface(30, 7)[:, :2]
# For each kind of member, the number of its training rows and its options.
KINDS = {
    "exact": (80, {}),
    "nearest": (1500, {"max_steps": 10}),
    "axes": (300, {"max_steps": 30, "num_experts": 6, "num_inducing": 6}),
}


def fitted(recipe, rows, **options):
    table = surface(rows, 0)
    return ProSparRegressor(recipe=recipe, random_state=0, **options).fit(table[:, :2], table[:, 2]).model_


@pytest.fixture(scope="module")
def models():
    return {recipe: fitted(recipe, rows, **options) for recipe, (rows, options) in KINDS.items()}


@pytest.fixture(params=KINDS)
def model(request, models):
    return models[request.param]


@settings(max_examples=5)
@given(order=st.permutations(range(len(X))), cut=st.integers(1, len(X) - 1))
def test_a_draw_is_the_same_in_any_order_and_in_any_blocks(model, order, cut):
    whole = model.sample_paths(4, seed=1)(X)
    paths = model.sample_paths(4, seed=1)
    in_parts = np.hstack([paths(X[order[:cut]]), paths(X[order[cut:]])])
    np.testing.assert_allclose(in_parts, whole[:, order], rtol=1e-7)
    np.testing.assert_allclose(model.sample(X[order[:cut]], 4, seed=1, latent=True), whole[:, order[:cut]])


def test_rough_draws_do_not_depend_on_the_other_points_either(models):
    draws = [models["axes"].sample(x, 3, seed=0, latent=True, smooth=False) for x in (X, X[::-3])]
    np.testing.assert_allclose(draws[0][:, ::-3], draws[1])


def test_the_gradients_of_draws_match_finite_differences(model):
    paths = model.smooth().sample_paths(3, seed=0)
    gradients = paths.gradient(X[:5])
    for column, step in enumerate(np.diag([1e-5, 2e-8])):
        slopes = (paths(X[:5] + step) - paths(X[:5] - step)) / (2 * step.sum())
        np.testing.assert_allclose(gradients[:, :, column], slopes, atol=0.01 * np.abs(slopes).max())
    x = torch.tensor(X[:5], requires_grad=True)
    paths(x)[1].sum().backward()
    np.testing.assert_allclose(x.grad, gradients[1])


def test_an_average_agrees_with_the_covariance_and_with_draws(model):
    x = np.vstack([X, X[:2], X[0] + [2, 0]])
    mean, covariance = model.predict(x, return_cov=True, latent=True)
    difference = np.zeros(len(x))
    difference[[0, -1]] = 1, -1
    draws = model.sample_paths(4000, seed=0)(x)
    for weights, scaled in [(None, np.full(len(x), 1 / len(x))), (difference, difference)]:
        average, std = model.average(x, weights)
        assert average == pytest.approx(scaled @ mean)
        assert std == pytest.approx(np.sqrt(scaled @ covariance @ scaled), rel=0.1)
        assert std == pytest.approx(np.std(draws @ scaled), rel=0.05)
    assert model.average(x, np.full(len(x), 7)) == pytest.approx(model.average(x))


def test_the_average_of_a_log_target_has_the_lognormal_spread():
    model = fitted("exact", 40, log_target=True)
    mean, covariance = model.predict(X, return_cov=True, latent=True)
    assert model.average(X) == pytest.approx((mean.mean(), np.sqrt(covariance.mean())), rel=0.1)
    assert model.probability(X, above=-1).tolist() == [1] * len(X)


@pytest.mark.parametrize("latent", [False, True])
def test_probabilities_are_the_inverse_of_intervals(models, latent):
    model = models["nearest"]
    (lower,), (upper,) = model.interval(X[:1], 0.8, latent=latent)
    limits = [{"above": upper}, {"below": upper}, {"above": lower, "below": upper}]
    found = [model.probability(X[:1], latent=latent, **each).item() for each in limits]
    assert found == pytest.approx([0.1, 0.9, 0.8])


def test_a_tiny_probability_keeps_its_digits(models):
    (mean,), (std,) = models["exact"].predict(X[:1], return_std=True, latent=True)
    found = models["exact"].probability(X[:1], above=mean + 10 * std, latent=True)
    np.testing.assert_allclose(found, stats.norm.sf(10), rtol=1e-5)


def test_draws_keep_a_grid(models):
    model = models["exact"]
    grid = xr.Dataset(coords=dict(zip(model.inputs, [[5100.0, 5500, 5900], [0.0, 0.5]], strict=True)))
    draws = model.sample(grid, 4, seed=0, latent=True)
    assert draws.dims == ("draw", *model.inputs)
    np.testing.assert_allclose(draws[:, 2, 1], model.sample_paths(4, seed=0)([[5900, 0.5]])[:, 0])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.sample_paths(0), "draws"),
        (lambda model: model.sample_paths(2.5), "whole number"),
        (lambda model: model.average(X[:0]), "no rows"),
        (lambda model: model.average(X, [1, 2]), "each of the 30 points"),
        (lambda model: model.probability(X), "Give a limit"),
        (lambda model: model.probability(X, above=2, below=1), "must be the smaller"),
    ],
)
def test_a_bad_question_is_explained(models, ask, message):
    with pytest.raises(ProSparError, match=message):
        ask(models["exact"])
