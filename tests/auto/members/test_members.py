"""The contract that every kind of member meets, through the public interface."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

from prospar_lightning import ProSparRegressor, load
from prospar_lightning.auto.members import kinds
from prospar_lightning.surrogate.export import export_torch
from tests.helpers import ROOT, exports, surface, truth

# A recipe of each kind, and a blend of all.
RECIPES = ["toy", "exact", "nearest", "stepped", "deep", "toy+exact+simple"]
ROWS, NEW = surface(250, 0), surface(300, 1)[:, :2]


@pytest.fixture(scope="module", params=RECIPES)
def estimator(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(kinds.KINDS, "toy", "tests.auto.members.toy")
        yield ProSparRegressor(recipe=request.param, max_steps=200).fit(ROWS[:, :2], ROWS[:, 2])


def test_every_kind_is_held_to_the_contract():
    assert {recipe.kind for name, recipe in kinds.recipes().items() if name in RECIPES} == set(kinds.KINDS)


def test_it_learns_and_covers(estimator):
    rows = surface(2000, 2)
    lower, upper = estimator.model_.interval(rows[:, :2])
    assert np.sqrt(np.mean((estimator.predict(NEW) - truth(NEW)) ** 2)) < 0.25 * truth(NEW).std()
    assert np.mean((lower < rows[:, 2]) & (rows[:, 2] < upper)) > 0.85


def test_it_is_stored_whole(estimator):
    estimator.save("model.ckpt")
    np.testing.assert_array_equal(load("model.ckpt").predict(NEW, True), estimator.predict(NEW, True))


@pytest.mark.parametrize("row", [NEW[0], NEW[1] + [2000, 0]])
def test_one_row_is_as_in_a_batch(estimator, row):
    together = np.array(estimator.predict(np.array([row, row]), True))
    np.testing.assert_allclose(estimator.model_.predict(row, True), together[:, :1], rtol=1e-7)


def test_gradients_are_those_of_the_predictions(estimator):
    model, step = estimator.model_.smooth(around=NEW[:5]), np.array([0, 1e-6])
    above, below = (np.array(model.predict(NEW[:5] + sign * step, True)) for sign in (1, -1))
    np.testing.assert_allclose(np.array(model.gradient(NEW[:5]))[:, :, 1], (above - below) / 2e-6, atol=1e-3)


def test_covariances_and_draws_agree_with_the_variances(estimator):
    model, x = estimator.model_, NEW[:6]
    (_, covariance), (mean, std) = (
        model.predict(x, return_cov=True, latent=True),
        model.predict(x, True, latent=True),
    )
    np.testing.assert_allclose(covariance.diagonal(), std**2, rtol=1e-6)
    draws = (model.sample(x, 10_000, seed=0, latent=True) - mean) / std
    np.testing.assert_allclose(draws.T @ draws / len(draws), covariance / np.outer(std, std), atol=0.07)


def test_it_is_a_torch_module_under_every_kind_of_differentiation(estimator):
    model, x = estimator.model_, torch.tensor(NEW[:4])
    module = model.as_module().float()
    np.testing.assert_allclose(torch.stack(module(x)), model.predict(NEW[:4], True), rtol=1e-9)
    assert module(x.float().view(2, 2, 2))[0].shape == (2, 2) and module(x.float())[0].dtype == torch.float32
    assert not any(parameter.requires_grad for parameter in module.parameters())

    slopes = torch.stack(torch.func.vmap(torch.func.jacrev(module))(x))
    np.testing.assert_allclose(slopes, model.gradient(NEW[:4]), rtol=1e-6, atol=1e-9)
    curvature = torch.autograd.functional.hessian(lambda row: module(row)[0], x[0])
    torch.testing.assert_close(torch.func.hessian(lambda row: module(row)[0])(x[0]), curvature)
    assert curvature[1, 1] != 0


def test_its_lengthscales_are_in_the_units_of_the_inputs(estimator):
    """The surface is sin(speed / 200) cos(3 angle), so it changes over some hundreds and over about one."""
    lengthscales = estimator.model_.lengthscales(NEW)
    assert lengthscales.shape == NEW.shape and (lengthscales > 0).all()
    relative = np.median(lengthscales, axis=0) / [200, 1 / 3]
    assert (relative > 0.2).all() and (relative < 30).all()


@pytest.mark.usefixtures("coarse_searches")
def test_it_suggests_runs(estimator):
    assert truth(estimator.model_.suggest(2, "minimize"))[0] < np.quantile(truth(NEW), 0.1)


@exports
def test_it_is_exported(estimator):
    export_torch(estimator.model_, "model.pt2")
    assert str(ROOT).encode() not in Path("model.pt2").read_bytes()
    found = torch.export.load("model.pt2").module()(torch.tensor(NEW))
    np.testing.assert_allclose(torch.stack(found), estimator.predict(NEW, True), rtol=1e-6)


def test_it_goes_on_from_a_warm_start(estimator):
    estimator.save("model.ckpt")
    again, rows = ProSparRegressor.load("model.ckpt"), np.vstack([ROWS, surface(30, 3)])
    again.set_params(warm_start=True, max_steps=60).fit(rows[:, :2], rows[:, 2])
    assert np.sqrt(np.mean((again.predict(NEW) - truth(NEW)) ** 2)) < 0.25 * truth(NEW).std()


def test_only_a_kind_itself_knows_its_classes():
    for kind in kinds.KINDS.keys() - {"toy"}:
        name = kinds.member_class(kind).__name__
        using = {
            path
            for path in (ROOT / "prospar_lightning").rglob("*.py")
            if re.search(rf"\b{name}\b", path.read_text())
        }
        assert {path.parent.name for path in using} == {kind}
