"""The default model, which uses the fused kernels, must serve every way of differentiating that torch has."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional
from torch.testing import assert_close

from tests.helpers import random_model

MODELS = {
    "dense": {},
    "routed": {
        "experts": 40,
        "active_experts": 3,
        "shortlist": 32,
        "local_noise": True,
        "hyperparameter_precision": 2.0,
    },
    "learned routes": {"experts": 40, "active_experts": 3, "learn_routes": True, "kernel": "matern52"},
}


@pytest.fixture(params=MODELS)
def case(request):
    return random_model(0, **MODELS[request.param])


class Elbo(torch.nn.Module):
    def __init__(self, gp):
        super().__init__()
        self.gp = gp

    def forward(self, x, y):
        return self.gp.elbo(x, y)


def elbo_by(name, gp, x, y):
    return lambda value: func.functional_call(Elbo(gp), {f"gp.{name}": value}, (x, y))


@pytest.mark.parametrize("name", ["log_noise", "map", "experts.log_variance"])
def test_second_derivatives_by_parameters_are_the_differences_of_first_ones(case, name):
    gp, x, y = case
    elbo, start = elbo_by(name, gp, x, y), gp.get_parameter(name).detach() + 0.01
    direction = torch.randn(start.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    above, below = (functional.jacobian(elbo, start + sign * 1e-6 * direction) for sign in (1, -1))
    _, product = functional.vhp(elbo, start, direction)
    assert product.abs().max() > 0.1
    assert_close(product, (above - below) / 2e-6, rtol=1e-4, atol=1e-4)
    assert_close(func.jvp(func.grad(elbo), (start,), (direction,))[1], product)


def test_a_gradient_penalty_reaches_every_parameter(case):
    gp, x, y = case

    def penalty_gradients(fused):
        gp.fused = fused
        gradients = torch.autograd.grad(gp.elbo(x, y), list(gp.parameters()), create_graph=True)
        penalty = sum(gradient.square().sum() for gradient in gradients)
        return torch.autograd.grad(penalty, list(gp.parameters()), materialize_grads=True)

    assert_close(penalty_gradients(fused=True), penalty_gradients(fused=False))


def test_transforms_of_predictions_agree_with_autograd(case):
    gp, x, _ = case
    x = x[:4]

    def both(rows):
        return torch.stack(gp(rows))

    def at_one(row):
        return both(row[None])[:, 0]

    jacobian = functional.jacobian(both, x)
    assert_close(func.vmap(at_one)(x), both(x).T)
    assert_close(func.jacrev(both)(x), jacobian)
    assert_close(func.jacfwd(both)(x), jacobian)
    assert_close(functional.jacobian(both, x, vectorize=True), jacobian)
    assert_close(func.vmap(func.jacrev(at_one))(x), jacobian.sum(2).transpose(0, 1))
    assert_close(
        func.hessian(lambda row: at_one(row)[0])(x[0]), functional.hessian(lambda row: at_one(row)[0], x[0])
    )
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(both(forward_ad.make_dual(x, torch.ones_like(x)))).tangent
    assert_close(tangent, jacobian.sum((2, 3)))


def test_gradients_for_each_row_add_up_to_the_batchs(case):
    gp, x, y = case
    start = gp.log_noise.detach()

    def gradient_of_row(row, target):
        return func.grad(elbo_by("log_noise", gp, row[None], target[None]))(start)

    each = func.vmap(gradient_of_row)(x[:5], y[:5])
    expected = [functional.jacobian(elbo_by("log_noise", gp, x[[i]], y[[i]]), start) for i in range(5)]
    assert_close(each, torch.stack(expected))
    batched = functional.jacobian(elbo_by("log_noise", gp, x, y), start, vectorize=True)
    assert_close(batched, functional.jacobian(elbo_by("log_noise", gp, x, y), start))
