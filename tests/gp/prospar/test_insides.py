"""What `ProSparGP` shows of itself, in the user's units, against the model as the paper defines it."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from torch import func
from torch.autograd import functional
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

from prospar_lightning import ProSparError, ProSparGP
from tests.gp.prospar.reference import reference
from tests.helpers import random_model

UNITS, ORIGIN = torch.tensor([1000.0, 0.01]).double(), torch.tensor([5000.0, -3.0]).double()


def in_odd_units(seed=0, **options):
    """A random model whose inputs and target are far from standardised."""
    gp, x, y = random_model(seed, 2, 7, 5, **options)
    gp.scaling.fit(ORIGIN + UNITS * x, 50 * y + 7)
    return gp.requires_grad_(False), ORIGIN + UNITS * x


@given(seed=st.integers(0, 1000), active=st.integers(1, 7), fused=st.booleans(), local_noise=st.booleans())
def test_the_insides_equal_the_reference(seed, active, fused, local_noise):
    gp, x = in_odd_units(seed, active_experts=active, fused=fused, local_noise=local_noise)
    ref, shift, scale = reference(gp, x), float(gp.scaling.y_shift), float(gp.scaling.y_scale)
    covariance = scale**2 * (ref.design @ block_diag(*ref.q_covariances) @ ref.design.T + np.diag(ref.lam))
    mean, variance = gp.latent(x)
    assert_allclose(mean, shift + scale * ref.design @ ref.q_means.ravel(), atol=1e-6)
    assert_allclose(variance, covariance.diagonal(), rtol=1e-7)
    assert_allclose(gp.covariance(x), covariance, atol=1e-6)
    assert_allclose(gp.noise_variance(x), scale**2 * ref.noise, rtol=1e-7)
    assert_allclose(gp.expert_weights(x), ref.weights.T, atol=1e-8)

    q = MultivariateNormal(torch.tensor(ref.q_means), torch.tensor(ref.q_covariances))
    prior = MultivariateNormal(torch.zeros_like(q.mean), torch.tensor(ref.priors))
    assert_close(gp.kl_divergence(), kl_divergence(q, prior).sum())


def test_a_repeated_point_has_the_same_function_value():
    gp, x = in_odd_units()
    assert_close(gp.covariance(x[[0, 0]]), gp.latent(x[:1])[1].expand(2, 2))


@pytest.mark.parametrize("linear_map", [False, True])
def test_a_step_of_one_lengthscale_from_an_inducing_point_has_a_scaled_distance_of_one(linear_map):
    gp, _ = in_odd_units(linear_map=linear_map)
    for expert, (points, lengthscales) in enumerate(
        zip(gp.inducing_points(), gp.lengthscales(), strict=True)
    ):
        assert_allclose(reference(gp, points).distances[expert].diagonal(), 0, atol=1e-9)
        stepped = points[0] + torch.diag(lengthscales)
        assert_allclose(reference(gp, stepped).distances[expert][:, 0], 1)


VIEWS = {
    "latent": lambda gp, x: torch.stack(gp.latent(x)),
    "noise": ProSparGP.noise_variance,
    "covariance": ProSparGP.covariance,
    "weights": ProSparGP.expert_weights,
}


@pytest.mark.parametrize("name", VIEWS)
def test_the_insides_work_under_transforms_and_second_derivatives(name):
    gp, x, _ = random_model(1, experts=9, active_experts=3, local_noise=True)
    pairs = x[:6].view(3, 2, 2)

    def view(rows):
        return VIEWS[name](gp, rows)

    def energy(rows):
        return view(rows).square().sum()

    assert_close(func.vmap(view)(pairs), torch.stack([view(pair) for pair in pairs]))
    assert_close(func.jacrev(view)(pairs[0]), functional.jacobian(view, pairs[0]))
    assert_close(func.hessian(energy)(pairs[0]), functional.hessian(energy, pairs[0]))
    direction = torch.tensor([[0.3, -1.0], [0.7, 0.2]]).double()
    above, below = (functional.jacobian(energy, pairs[0] + sign * 1e-6 * direction) for sign in (1, -1))
    assert_close(functional.vhp(energy, pairs[0], direction)[1], (above - below) / 2e-6, rtol=1e-4, atol=1e-6)


def test_a_model_that_was_not_initialized_says_so_once(recwarn):
    gp, x = ProSparGP(2, 3, 4), torch.rand(5, 2)
    gp.elbo(x, x[:, 0])
    gp(x)
    assert sum("gp.initialize(x, y)" in str(warning.message) for warning in recwarn) == 1

    twin = ProSparGP(2, 4, 3).double()
    twin.load_state_dict(random_model(0)[0].state_dict())
    assert twin.is_initialized and not gp.is_initialized


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.ones(5, 3), torch.ones(5), r"x has shape \(5, 3\)"),
        (torch.ones(5, 2), torch.ones(4), r"y has shape \(4,\)"),
        (torch.ones(0, 2), torch.ones(0), "no rows"),
        (torch.tensor([[0, 1], [2, torch.inf]]), torch.ones(2), r"x\[1, 1\] is inf"),
        (torch.eye(2), torch.tensor([torch.nan, 1]), r"y\[0\] is nan"),
    ],
)
def test_rows_that_cannot_initialize_the_model_leave_it_as_it_was(x, y, message):
    gp = ProSparGP(2, 3, 4)
    with pytest.raises(ProSparError, match=message):
        gp.initialize(x, y)
    assert_close(gp.state_dict(), ProSparGP(2, 3, 4).state_dict())


def test_the_released_names_of_the_priors_still_work():
    old, x, y = random_model(0, likeness=3, stillness=7)
    new, _, _ = random_model(0, hyperparameter_precision=3, inducing_precision=7)
    assert old.elbo(x, y) == new.elbo(x, y) and (new.likeness, new.stillness) == (3, 7)
    with pytest.raises(ProSparError, match="one name only"):
        ProSparGP(2, likeness=1, hyperparameter_precision=2)
