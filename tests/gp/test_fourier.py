"""Fourier features and loadings, against kernels and dense matrices."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import RBF, Matern

from prospar_lightning.gp.fourier import spectrum_of
from prospar_lightning.gp.loadings import Loadings


@pytest.mark.parametrize("inputs", [1, 2, 4])
@pytest.mark.parametrize("order", [0, 1, 3, 5])
def test_the_waves_have_the_kernel_s_variogram_down_to_short_distances(order, inputs):
    kernel = Matern(nu=order / 2) if order else RBF()
    x = np.array([0, 0.003, 0.03, 0.3, 1, 3])[:, None] * np.ones(inputs) / inputs**0.5
    features = spectrum_of(order, inputs, 4096).at(torch.from_numpy(x))
    np.testing.assert_allclose(1 - features[1:] @ features[0], 1 - kernel(x)[0, 1:], rtol=0.1)


@given(seed=st.integers(0, 1000), width=st.integers(1, 9), entries=st.integers(1, 5))
def test_sparse_loadings_act_as_their_dense_matrix(seed, width, entries):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(6, entries))
    columns = rng.integers(width, size=(6, entries))
    dense = np.zeros((6, width))
    np.add.at(dense, (np.arange(6)[:, None], columns), values)
    loadings = Loadings(torch.from_numpy(values), width, torch.from_numpy(columns))
    matrix = rng.normal(size=(width, 3))
    weights = rng.normal(size=6)
    np.testing.assert_allclose(loadings.times(torch.from_numpy(matrix)), dense @ matrix, atol=1e-12)
    np.testing.assert_allclose(loadings.weighted_sum(torch.from_numpy(weights)), weights @ dense, atol=1e-12)
    np.testing.assert_allclose(loadings.gram(), dense @ dense.T, atol=1e-12)
