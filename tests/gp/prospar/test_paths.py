"""The fused kernels against plain torch, and plain torch's fitness for GPUs."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning._backends.prospar import whiten
from prospar_lightning.gp.kernels import RBF
from prospar_lightning.gp.names import KERNELS
from prospar_lightning.gp.prospar import dense, portable
from tests.helpers import random_model


def value_and_gradients(model, x, y, fused):
    model.fused = fused
    elbo = model.elbo(x, y)
    return elbo, *torch.autograd.grad(elbo, list(model.parameters()))


def prediction_and_gradients(model, x, fused):
    model.fused, x = fused, x.clone().requires_grad_()
    mean, variance = model(x)
    return (
        mean,
        variance,
        *torch.autograd.grad((mean.sin() + variance).sum(), [x, *model.parameters()], materialize_grads=True),
    )


@given(
    seed=st.integers(0, 1000),
    inputs=st.sampled_from([1, 2, 5, 13, 33]),
    experts=st.sampled_from([1, 3, 9, 65, 131]),
    inducing=st.integers(1, 18),
    active=st.sampled_from([1, 4, 16, 200]),
    kernel=st.sampled_from(list(KERNELS)),
    linear_map=st.booleans(),
    repeats=st.sampled_from([1, 5]),
)
def test_fused_equals_portable(seed, inputs, experts, inducing, active, kernel, linear_map, repeats):
    model, x, y = random_model(
        seed,
        inputs,
        experts,
        inducing,
        active_experts=active,
        kernel=kernel,
        linear_map=linear_map,
        local_noise=seed % 2 == 0,
        learn_routes=seed % 7 < 4,
        hyperparameter_precision=seed % 3,
        inducing_precision=seed % 5 * bool(seed % 3),
    )
    x, y = x.repeat(repeats, 1), y.repeat(repeats)
    torch.testing.assert_close(
        value_and_gradients(model, x, y, True), value_and_gradients(model, x, y, False), rtol=1e-6, atol=1e-6
    )
    torch.testing.assert_close(
        prediction_and_gradients(model, x, True),
        prediction_and_gradients(model, x, False),
        rtol=1e-6,
        atol=1e-6,
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_fused_float32_is_close_to_portable_float64(kernel):
    model, x, y = random_model(0, 3, 9, 10, dtype=torch.float32, kernel=kernel)
    single = value_and_gradients(model, x, y, True)
    for ours, exact in zip(single, value_and_gradients(model.double(), x, y, False), strict=True):
        assert (ours - exact).norm() < 1e-3 * exact.norm()


def test_fused_results_do_not_depend_on_the_thread_count():
    model, x, y = random_model(1, 3, 100, 6, dtype=torch.float32)
    alone = value_and_gradients(model, x, y, True)
    torch.set_num_threads(2)
    try:
        together = value_and_gradients(model, x, y, True)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    torch.testing.assert_close(alone, together, rtol=0, atol=0)


@given(seed=st.integers(0, 1000), experts=st.sampled_from([1, 9, 131]), active=st.sampled_from([1, 16, 200]))
def test_dense_equals_portable(seed, experts, active):
    model, x, _ = random_model(seed, 3, experts, 4, active_experts=active, local_noise=True, fused=False)
    expected, model.backend = model(x), dense
    torch.testing.assert_close(model(x), expected)


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its compiler cannot follow a named tuple's _replace")
def test_the_step_compiles_as_one_graph():
    model, x, y = random_model(2, experts=100, active_experts=4)
    compiled = torch.compile(model.elbo, fullgraph=True, backend="aot_eager")(x, y)
    gradients = torch.autograd.grad(compiled, list(model.parameters()))
    torch.testing.assert_close((compiled, *gradients), value_and_gradients(model, x, y, False))


def test_the_step_needs_no_values_on_the_host():
    """Meta tensors hold no data, so a host sync or a shape that depends on values would raise."""
    model, x, y = random_model(3, experts=100, active_experts=4)
    model.to("meta").elbo(x.to("meta"), y.to("meta")).backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())


def test_a_singular_matrix_gets_jitter():
    points, nugget = (
        torch.zeros(2, 6, 1, dtype=torch.float64, requires_grad=True),
        torch.full((2, 6), 1e-30).double(),
    )
    whitener = portable.whiten(points, nugget, RBF())
    whitener.sum().backward()
    assert whitener.isfinite().all() and points.grad.isfinite().all()
    z, fused, grads = np.zeros((2, 6, 1)), np.empty((2, 6, 6)), (np.empty((2, 6, 1)), np.empty((2, 6)))
    whiten.forward(z, nugget.numpy(), 0, fused)
    whiten.backward(z, fused, np.ones_like(fused), 0, *grads)
    assert all(np.isfinite(part).all() for part in (fused, *grads))


@pytest.mark.parametrize("frozen", [False, True])
def test_second_derivatives_by_the_inputs(frozen):
    model, x, _ = random_model(4, experts=9, active_experts=4)
    model.requires_grad_(not frozen)
    fused = torch.autograd.functional.hessian(lambda row: model(row)[0].sum(), x[:1])
    model.fused = False
    torch.testing.assert_close(
        fused, torch.autograd.functional.hessian(lambda row: model(row)[0].sum(), x[:1])
    )
    assert fused.abs().min() > 0
