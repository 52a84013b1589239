"""`Surrogate.lengthscales`. The contract of the members checks its units for every kind."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

from prospar_lightning import ProSparRegressor, load
from tests.training.plain import loader, small, trainer


def test_for_experts_it_is_the_geometric_mean_of_theirs_by_their_weights():
    module, fitter = small(), trainer(max_steps=20, precision="64-true")
    fitter.fit(module, loader())
    fitter.save_checkpoint("model.ckpt")
    x = torch.rand(10, 2, dtype=torch.float64)
    expected = (module.gp.expert_weights(x).detach() @ module.gp.lengthscales().log()).exp()
    with pytest.warns(match="never checked"):
        np.testing.assert_allclose(load("model.ckpt").lengthscales(x.numpy()), expected, rtol=1e-8)


def test_an_exact_gp_finds_the_lengthscales_that_drew_the_field():
    rng, true_lengthscales = np.random.default_rng(0), np.array([150, 0.004])
    x = rng.random((150, 2)) * [1000, 0.01]
    covariance = np.exp(-cdist(x / true_lengthscales, x / true_lengthscales, "sqeuclidean") / 2)
    y = rng.multivariate_normal(np.zeros(150), covariance + 1e-4 * np.eye(150))
    found = ProSparRegressor(recipe="exact", random_state=0).fit(x, y).model_.lengthscales(x)
    np.testing.assert_allclose(np.median(found, axis=0), true_lengthscales, rtol=0.35)
