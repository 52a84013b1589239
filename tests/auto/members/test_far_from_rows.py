"""The part of the members' contract that concerns points beyond the rows and between distant clusters."""

import numpy as np
import pytest
import torch

from prospar_lightning import ProSparRegressor, load
from prospar_lightning.auto.members import kinds
from prospar_lightning.surrogate.export import export_torch
from tests.helpers import ROOT, exports, shorten_starts

# A recipe of each kind, with each kind of mean function, and a blend.
RECIPES = ["exact", "nearest", "stepped", "rough", "deep", "nearest+simple"]
SECOND_SITE = 12.0


def bounded(x):
    """It stays within ±1.3, but has a slope in the unit cube, and another mean at the second site."""
    return np.sin(4 * x[:, 0] - 2) * np.cos(x[:, -1]) + 0.3 * np.sin(9 * x.mean(1))


def fit(recipe, x, steps=60):
    y = bounded(x) + 0.02 * np.random.default_rng(1).standard_normal(len(x))
    sizes = {"num_experts": 8, "num_inducing": 12} if recipe in ("stepped", "rough") else {}
    with pytest.MonkeyPatch.context() as patch:
        if recipe != "exact":
            shorten_starts(patch)
        options = {"max_steps": steps, "batch_size": 64, "screen_rows": False}
        return ProSparRegressor(recipe=recipe, **options, **sizes).fit(x, y).model_


def at_two_sites(rows, inputs, seed):
    x = np.random.default_rng(seed).random((rows, inputs))
    x[::2] += SECOND_SITE
    return x


def assert_honest(model, x):
    """The mean has levelled off, or else its error bar reaches back to the values that the target has."""
    mean, std = model.predict(x, return_std=True)
    assert np.all(np.abs(mean) < 1.3 + 2 * std)
    assert std.min() > 0.3
    assert np.mean(np.abs(mean - bounded(x)) < 1.96 * std) > 0.7
    assert model.is_far(x).mean() > 0.6


def test_every_kind_is_held_to_this_contract():
    assert {recipe.kind for name, recipe in kinds.recipes().items() if name in RECIPES} == set(kinds.KINDS)


@pytest.mark.parametrize("inputs", [1, 3, 8])
@pytest.mark.parametrize("recipe", RECIPES)
def test_no_member_is_confidently_wrong_beyond_or_between_two_sites(recipe, inputs):
    model = fit(recipe, at_two_sites(120 if recipe == "exact" else 600, inputs, 0))
    rng = np.random.default_rng(2)
    directions = rng.standard_normal((300, inputs))
    directions /= np.abs(directions).max(1, keepdims=True)
    distances = SECOND_SITE * np.geomspace(1.5, 1e3, 300)[:, None]
    assert_honest(model, SECOND_SITE / 2 + distances * directions)

    between = rng.uniform(4, 8, (300, 1)) + rng.random((300, inputs))
    assert_honest(model, between)
    assert np.abs(model.predict(between)).max() < 2
    assert model.is_far(at_two_sites(1000, inputs, 3)).mean() < 0.15


@pytest.mark.parametrize("recipe", ["stepped", "deep"])
def test_a_true_trend_is_followed_and_its_error_bar_grows_with_it(recipe):
    x = np.random.default_rng(0).random((300, 1))
    y = 3 * x[:, 0] + 0.05 * np.random.default_rng(1).standard_normal(300)
    model = ProSparRegressor(recipe=recipe, max_steps=60).fit(x, y).model_
    mean, std = model.predict([[10.0], [100.0]], return_std=True)
    np.testing.assert_allclose(mean, [30, 300], rtol=0.1)
    assert np.all((mean / 2 < std) & (std < mean))


@pytest.fixture(scope="module")
def released_nearest():
    """Release 0.3 fitted it on the unit square, to a target between −1 and 3."""
    return load(ROOT / "tests/fixtures/release-0.3/nearest/model.ckpt")


RAY = np.column_stack([np.r_[np.linspace(0.9, 2, 45), np.geomspace(2.1, 1e9, 15)], np.full(60, 0.9)])


def test_an_old_nearest_model_levels_off_at_the_targets_mean(released_nearest):
    mean, std = released_nearest.predict(RAY, return_std=True)
    units = released_nearest.posterior.model.members["nearest"].gp.units
    assert np.all((mean > -1) & (mean < 3.5))
    np.testing.assert_allclose(mean[-10:], float(units.y_shift), rtol=1e-9)
    assert np.all(std[-10:] >= float(units.y_scale))


def test_the_transition_has_no_jump(released_nearest):
    """Halving the step halves the largest change, which a jump would not allow."""

    def largest_change(points):
        x = np.column_stack([np.linspace(1, 1.8, points), np.linspace(0.9, 0.5, points)])
        return np.abs(np.diff(released_nearest.predict(x, return_std=True))).max(1)

    assert np.all(largest_change(16_001) < 0.7 * largest_change(8001))


def test_the_fused_kernel_the_plain_path_and_one_row_agree_far_from_the_rows(released_nearest):
    fused = np.array(released_nearest.predict(RAY, return_std=True))
    plain = released_nearest.predictive(torch.tensor(RAY, requires_grad=True))
    np.testing.assert_allclose(torch.stack([plain.mean, plain.std]).detach(), fused, rtol=1e-6)
    singly = np.hstack([released_nearest.predict(row, return_std=True) for row in RAY])
    np.testing.assert_allclose(singly, fused, rtol=1e-6)
    assert np.isfinite(released_nearest.gradient(RAY)).all()


@exports
def test_the_torch_export_agrees_far_from_the_rows(released_nearest):
    """test_nearest.py checks the ONNX export there, which takes much longer to make."""
    expected = released_nearest.predict(RAY, return_std=True)
    export_torch(released_nearest, "model.pt2")
    found = torch.export.load("model.pt2").module()(torch.tensor(RAY))
    np.testing.assert_allclose(torch.stack(found), expected, rtol=1e-6)
