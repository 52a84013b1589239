"""The exact GP against scikit-learn and SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern

from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.posterior import ExactPosterior, safe_cholesky
from prospar_lightning.gp.transforms import splines
from prospar_lightning.gp.transforms.scaling import Scaling


def random_kernel(seed, kernels, waves):
    kernel, generator = ExactKernel([0, 0], kernels, waves), torch.Generator().manual_seed(seed)
    for parameter in kernel.parameters():
        parameter.copy_(0.5 * torch.randn(parameter.shape, generator=generator))
    kernel.log_noise -= 3
    return kernel


def random_points(seed, rows=15):
    x, y = torch.tensor(np.random.default_rng(seed).uniform(-1.2, 1.2, (rows, 3))).split([2, 1], dim=1)
    return Points(
        x, y[:, 0], known=0.02 * x[:, 0].abs(), repeats=torch.ones(rows).double(), scatter=0 * y[:, 0]
    )


@given(seed=st.integers(0, 1000), intervals=st.integers(1, 9))
def test_splines_equal_scipy_and_go_on_straight(seed, intervals):
    rng = np.random.default_rng(seed)
    coefficients, u = rng.normal(size=intervals + 2), rng.uniform(-0.5, 1.5, 40)
    spline, inside = BSpline(np.arange(-2, intervals + 3) / intervals, coefficients, 2), u.clip(0, 1)
    ours = splines.curves(torch.tensor(coefficients)[None, :, None], torch.tensor(u)[:, None])
    np.testing.assert_allclose(ours.flatten(), spline(inside) + (u - inside) * spline(inside, 1), atol=1e-12)


def test_a_stationary_posterior_equals_scikit_learn():
    kernel, points, new = (
        random_kernel(0, ["rbf", "matern52", "matern32"], 0),
        random_points(0),
        random_points(1).x,
    )
    scales, variances = kernel.log_lengthscale.exp().numpy(), kernel.log_variance.exp().tolist()
    theirs = 1.0 + float(kernel.log_trend.exp()) * DotProduct(0) + variances[0] * RBF(scales[0])
    theirs = theirs + variances[1] * Matern(scales[1], nu=2.5) + variances[2] * Matern(scales[2], nu=1.5)
    noise = (kernel.log_noise.exp() + points.known).numpy()
    with np.errstate(divide="ignore"):
        reference = GaussianProcessRegressor(theirs, alpha=noise, optimizer=None).fit(points.x, points.y)
    mean, covariance = reference.predict(new, return_cov=True)
    posterior = ExactPosterior.given(kernel, Scaling(2), points)
    moments = posterior.moments(new)
    np.testing.assert_allclose(moments.mean, mean, atol=1e-8)
    np.testing.assert_allclose(posterior.covariance(new, moments), covariance, atol=1e-8)
    constant = len(points.y) / 2 * np.log(2 * np.pi)
    assert -kernel.negative_log_marginal_likelihood(points).item() - constant == pytest.approx(
        reference.log_marginal_likelihood_value_
    )


@pytest.mark.parametrize(
    ("kernels", "waves"), [(["matern52"], 0), (["rbf", "matern32"], 3), (["matern12"], 0)]
)
def test_the_likelihood_has_the_gradient_of_its_values(kernels, waves):
    kernel, points = random_kernel(1, kernels, waves).requires_grad_(), random_points(2)
    kernel.gap.fill_(0.7)
    points = points._replace(repeats=points.repeats + 1, scatter=points.scatter + 0.1)
    used = tuple(parameter for parameter in kernel.parameters() if parameter.numel())
    assert torch.autograd.gradcheck(lambda *_: kernel.negative_log_marginal_likelihood(points), used)


def test_merged_replicates_have_the_likelihood_of_the_separate_rows():
    points = random_points(3)
    y = points.y + torch.tensor(np.random.default_rng(0).normal(0, 0.2, (3, 15)))
    merged = points._replace(y=y.mean(0), repeats=3 * points.repeats, scatter=(y - y.mean(0)).square().sum(0))
    offsets = []
    for seed in range(3):
        kernel = random_kernel(seed, ["rbf", "matern32"], 2)
        local = kernel.local(points.x.repeat(3, 1))
        covariance = kernel.between(local, local) + (local.noise + points.known.repeat(3)).diag()
        offsets.append(
            multivariate_normal(cov=covariance).logpdf(y.flatten())
            + kernel.negative_log_marginal_likelihood(merged).item()
        )
    assert offsets == pytest.approx([offsets[0]] * 3, abs=1e-6)


@given(seed=st.integers(0, 1000))
def test_a_warped_kernel_is_a_covariance(seed):
    kernel = random_kernel(seed, ["rbf", "matern32"], 5)
    local = kernel.local(3 * random_points(seed, 60).x)
    covariance = kernel.between(local, local)
    assert torch.linalg.eigvalsh(covariance).min() > -1e-9
    torch.testing.assert_close(covariance.diagonal(), kernel.variance(local))


def test_a_covariance_that_cannot_be_factorised_is_an_error():
    singular, unit = torch.ones(3, 3).double(), torch.full((3,), 1e-12).double()
    root = safe_cholesky(singular.clone(), unit)
    torch.testing.assert_close(root @ root.T, singular)
    with pytest.raises(ProSparError, match="cannot be factorised"):
        safe_cholesky(singular * torch.nan, unit)
