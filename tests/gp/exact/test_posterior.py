"""The exact GP against scikit-learn and SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, ExpSineSquared, Matern

from prospar_lightning.auto.members.exact.posterior import ExactPosterior, safe_cholesky
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp import splines
from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.likelihood import Likelihood
from prospar_lightning.gp.exact.terms import TermShape
from prospar_lightning.gp.scaling import Scaling

# A term of each class, and one in only some of the inputs.
EVERY_TERM = [TermShape("matern52", rotated=[0, 1]), TermShape("rbf", cycle=1), TermShape("matern32", [0])]


def random_kernel(seed, terms, cosines, categories=(0, 0), grouped=False):
    shapes = [TermShape(term) if isinstance(term, str) else term for term in terms]
    kernel = ExactKernel(list(categories), shapes, cosines, grouped)
    generator = torch.Generator().manual_seed(seed)
    for parameter in kernel.parameters():
        parameter.copy_(0.5 * torch.randn(parameter.shape, generator=generator))
    kernel.log_noise -= 3
    return kernel


def random_points(seed, rows=15):
    x, y = torch.tensor(np.random.default_rng(seed).uniform(-1.2, 1.2, (rows, 3))).split([2, 1], dim=1)
    return Points.plain(x, y[:, 0])._replace(known=0.02 * x[:, 0].abs())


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
    scales = [term.log_lengthscale.exp().numpy() for term in kernel.terms]
    variances = [float(term.log_variance.exp()) for term in kernel.terms]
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
    assert -Likelihood(kernel, points).value - constant == pytest.approx(
        reference.log_marginal_likelihood_value_
    )


def test_a_periodic_term_equals_scikit_learns():
    kernel, x = random_kernel(0, [TermShape("rbf", cycle=0)], 0, (0,)), 4 * random_points(0).x[:, :1]
    (term,) = kernel.terms
    periodic = ExpSineSquared(float(term.log_width.exp()), term.period)
    theirs = float(term.log_variance.exp()) * RBF(float(term.log_lengthscale.exp())) * periodic
    theirs = theirs + 1.0 + float(kernel.log_trend.exp()) * DotProduct(0)
    np.testing.assert_allclose(
        kernel.between(kernel.local(x), kernel.local(x)), theirs(x.numpy()), atol=1e-10
    )


@given(ratio=st.floats(1, 50))
def test_a_rotated_term_is_an_ordinary_one_on_turned_axes(ratio):
    kernel, x = ExactKernel([0, 0], [TermShape("matern32", rotated=[0, 1])]), random_points(0).x
    shear = (ratio - 1) / (ratio + 1)
    kernel.terms[0].shear.fill_(shear)
    turned = x.numpy() @ np.array([[1, -1], [1, 1]]) / 2**0.5
    theirs = Matern(np.array([1, ratio]) / (1 + shear), nu=1.5)(turned) + 1 + turned @ turned.T
    np.testing.assert_allclose(kernel.between(kernel.local(x), kernel.local(x)), theirs, atol=1e-9)


def test_offsets_of_groups_are_noise_and_no_part_of_the_surface():
    kernel, new = random_kernel(0, ["matern52"], 0, grouped=True), random_points(1).x
    points = random_points(0)._replace(group=torch.arange(15) % 4)
    local, at_new = kernel.local(points.x), kernel.local(new)
    members = torch.eye(4, dtype=torch.float64)[points.group]
    covariance = kernel.between(local, local) + (local.noise + points.known).diag()
    covariance += kernel.log_offset.exp() * members @ members.T
    weights = torch.linalg.solve(covariance, kernel.between(local, at_new))
    moments = ExactPosterior.given(kernel, Scaling(2), points).moments(new)
    torch.testing.assert_close(moments.mean, points.y @ weights)
    latent = kernel.variance(at_new) - (weights * kernel.between(local, at_new)).sum(0)
    torch.testing.assert_close(moments.latent_variance, latent)
    torch.testing.assert_close(moments.noise, at_new.noise + kernel.log_offset.exp())
    density = multivariate_normal(cov=covariance).logpdf(points.y)
    assert -Likelihood(kernel, points).value - 7.5 * np.log(2 * np.pi) == pytest.approx(density)


def with_levels(terms, cosines):
    """A kernel with every part, and points with groups, an exact row and a covariate."""
    kernel, points = random_kernel(1, terms, cosines, (0, 0, 3), grouped=True), random_points(2)
    points = points._replace(group=torch.arange(15) % 4, noisy=(torch.arange(15) > 0).double())
    kernel.switch[1:] = 1
    kernel.span *= 3
    x = torch.column_stack([points.x, torch.arange(15) % 3])
    return kernel, points._replace(x=x, covariates=x[:, :1].sin())


def differences(kernel, name, of, step=1e-6):
    """Central ones, by each entry of a parameter."""
    found = []
    for entry in kernel.get_parameter(name).detach().view(-1):
        entry += step
        above = of()
        entry -= 2 * step
        found.append((above - of()) / (2 * step))
        entry += step
    return found


@pytest.mark.parametrize(
    ("terms", "cosines"), [(["matern52"], 0), (["rbf", "matern32"], 3), (["matern12"], 0), (EVERY_TERM, 2)]
)
def test_the_likelihood_has_the_gradient_of_its_values(terms, cosines):
    kernel, points = with_levels(terms, cosines)
    kernel.requires_grad_().gap.fill_(0.7)
    points = points._replace(
        repeats=points.repeats + 1, replicates=points.repeats, scatter=points.scatter + 0.1
    )
    Likelihood(kernel, points).proxy().backward()
    for name, parameter in kernel.named_parameters():
        if parameter.numel():
            expected = differences(kernel, name, lambda: Likelihood(kernel, points).value)
            np.testing.assert_allclose(parameter.grad.flatten(), expected, rtol=1e-4, atol=1e-5, err_msg=name)


@pytest.mark.parametrize("terms", [["rbf", "matern32"], EVERY_TERM])
def test_the_average_information_follows_from_the_covariances_slopes(terms):
    kernel, points = with_levels(terms, 3)

    def covariance():
        local = kernel.local(points.x)
        readings = kernel.between_readings(local, local, points.group, points.group)
        return readings + kernel.diagonal(local, points).diag()

    names, precision = (
        list(kernel.prior_precision()),
        (covariance() + points.covariates @ points.covariates.T).inverse(),
    )
    moves = torch.stack(
        [slope @ precision @ points.y for name in names for slope in differences(kernel, name, covariance)]
    )
    torch.testing.assert_close(
        Likelihood(kernel, points).information(names), moves @ precision @ moves.T / 2, rtol=1e-4, atol=1e-5
    )


def test_components_that_share_a_kernel_are_predicted_as_each_alone():
    kernel, points, new = random_kernel(0, ["rbf"], 2), random_points(0), random_points(1).x
    y = torch.stack([points.y, points.y.square()], dim=1)
    both = ExactPosterior.given(kernel, Scaling(2), points._replace(y=y)).moments(new)
    second = ExactPosterior.given(kernel, Scaling(2), points._replace(y=y[:, 1])).moments(new)
    torch.testing.assert_close((both.mean[:, 1], both.variance), (second.mean, second.variance))


def test_merged_replicates_have_the_likelihood_of_the_separate_rows():
    points = random_points(3)
    y = points.y + torch.tensor(np.random.default_rng(0).normal(0, 0.2, (3, 15)))
    merged = points._replace(
        y=y.mean(0),
        repeats=3 * points.repeats,
        replicates=2 * points.repeats,
        scatter=(y - y.mean(0)).square().sum(0),
    )
    offsets = []
    for seed in range(3):
        kernel = random_kernel(seed, ["rbf", "matern32"], 2)
        local = kernel.local(points.x.repeat(3, 1))
        covariance = kernel.between(local, local) + (local.noise + points.known.repeat(3)).diag()
        offsets.append(
            multivariate_normal(cov=covariance).logpdf(y.flatten()) + Likelihood(kernel, merged).value
        )
    assert offsets == pytest.approx([offsets[0]] * 3, abs=1e-6)


@given(seed=st.integers(0, 1000))
def test_a_warped_kernel_is_a_covariance(seed):
    kernel = random_kernel(seed, ["rbf", "matern32", *EVERY_TERM], 5)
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
