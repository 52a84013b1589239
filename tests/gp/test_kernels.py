import numpy as np
import pytest
import torch
from sklearn.gaussian_process.kernels import Matern
from torch.testing import assert_close

from prospar_lightning import ProSparError, ProSparGP, kernels
from prospar_lightning.gp.kernels import BUILT_IN
from prospar_lightning.gp.names import KERNELS
from prospar_lightning.gp.prospar import portable
from tests.helpers import random_model
from tests.training.plain import RationalQuadratic

SMOOTHNESS = {kernels.RBF: np.inf, kernels.Matern52: 2.5, kernels.Matern32: 1.5, kernels.Matern12: 0.5}
DISTANCES = torch.linspace(0.01, 4, 30, dtype=torch.float64)


def test_the_options_know_every_built_in_kernel():
    assert tuple(BUILT_IN) == KERNELS and set(BUILT_IN.values()) == set(SMOOTHNESS)


@pytest.mark.parametrize("kind", SMOOTHNESS)
def test_values_slopes_and_spectra(kind):
    squares = DISTANCES.square().requires_grad_()
    values = kind()(squares)
    expected = Matern(nu=SMOOTHNESS[kind])(DISTANCES[:, None].numpy(), np.zeros((1, 1)))[:, 0]
    np.testing.assert_allclose(values.detach(), expected, atol=1e-9)
    assert_close(kind().with_slope(squares.detach()), (values, *torch.autograd.grad(values.sum(), squares)))

    frequencies = kind().sample_spectrum(40_000, 3, torch.Generator().manual_seed(0))
    lags = DISTANCES[:, None] * torch.tensor([2 / 3, -1 / 3, 2 / 3], dtype=torch.float64)
    np.testing.assert_allclose((lags @ frequencies.T).cos().mean(1), expected, atol=0.02)


class Exponential(kernels.Kernel):
    """As a user would write it, with a root that has no gradient at zero."""

    def forward(self, squared_distance):
        return (-squared_distance.sqrt()).exp()


class Narrower(kernels.RBF):
    def forward(self, squared_distance):
        return super().forward(4 * squared_distance)


def test_a_users_kernel_equals_the_built_in_one_that_it_restates():
    (own, x, y), (built_in, _, _) = (random_model(0, kernel=kernel) for kernel in (Exponential(), "matern12"))
    assert own._backend(x) is portable and built_in._backend(x) is not portable
    gradients = [torch.autograd.grad(gp.elbo(x, y), list(gp.parameters())) for gp in (own, built_in)]
    assert_close(*gradients)
    assert_close(own(x), built_in(x))


def test_a_subclass_of_a_built_in_kernel_is_not_replaced_by_the_compiled_one():
    (own, x, _), (built_in, _, _) = (random_model(0, kernel=kernel) for kernel in (Narrower(), "rbf"))
    built_in.experts.log_lengthscale.data -= np.log(2)
    assert_close(own(x), built_in(x))


def test_a_kernels_own_parameter_gets_its_gradient():
    gp, x, y = random_model(0, kernel=RationalQuadratic())
    (gradient,) = torch.autograd.grad(gp.elbo(x, y), gp.kernel.log_shape)
    with torch.no_grad():
        before = gp.elbo(x, y)
        gp.kernel.log_shape += 1e-7
        assert_close(gradient, (gp.elbo(x, y) - before) / 1e-7, rtol=1e-4, atol=0)


class Doubled(kernels.RBF):
    def forward(self, squared_distance):
        return 2 * super().forward(squared_distance)


@pytest.mark.parametrize(("kernel", "message"), [(Doubled(), "must be 1"), (kernels.RBF, "Give an instance")])
def test_what_is_no_correlation_is_refused(kernel, message):
    with pytest.raises(ProSparError, match=message):
        ProSparGP(2, kernel=kernel)
