"""The bound for any likelihood, and the distributions of new observations, against SciPy and Monte Carlo."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch.testing import assert_close

from prospar_lightning import ProSparError, ProSparGP, likelihoods
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.outcomes import outcome_of
from prospar_lightning.gp.quadrature import log_marginal, nested_bound
from tests.helpers import random_model

# For each likelihood: its log density in SciPy, a draw from it, and a typical f.
CASES = {
    "bernoulli": (lambda y, f: stats.bernoulli.logpmf(y, special.expit(f)), lambda f: f > 0, 0),
    "poisson": (lambda y, f: stats.poisson.logpmf(y, np.exp(f)), lambda f: np.round(np.exp(f)), 0.5),
    "thousands": (lambda y, f: stats.poisson.logpmf(y, np.exp(f)), lambda f: np.round(np.exp(f)), 9),
    "student_t": (lambda y, f: stats.t.logpdf(y, 3, f, 0.1), lambda f: f + 0.2, 0),
}


def likelihood_of(case):
    if case == "student_t":
        return likelihoods.StudentT(df=3)
    return likelihoods.Bernoulli() if case == "bernoulli" else likelihoods.Poisson()


def moments_of(*values):
    return Moments(*(torch.tensor([value], dtype=torch.float64) for value in values))


def log_density_of(case, y):
    return partial(likelihood_of(case).log_density, *torch.tensor([[float(y)], [0.01]], dtype=torch.float64))


class OwnNormal(likelihoods.Likelihood):
    def forward(self, f):
        return torch.distributions.Normal(f, 0.3)


class Waiting(likelihoods.Likelihood):
    """Its mean falls as f rises, and it has a parameter."""

    def __init__(self):
        super().__init__()
        self.log_shape = torch.nn.Parameter(torch.zeros(()))

    def forward(self, f):
        return torch.distributions.Gamma(self.log_shape.exp(), f.exp())


@pytest.mark.parametrize("case", CASES)
@given(shift=st.floats(-1, 1), log_std=st.floats(-5, 0.5), z=st.floats(-3, 3))
def test_the_inner_integral_matches_a_dense_sum(case, shift, log_std, z):
    reference, target, centre = CASES[case]
    mean, std = centre + shift, np.exp(log_std)
    y = target(mean + z * std)
    f = mean + std * np.linspace(-25, 25, 50_001)
    expected = special.logsumexp(reference(y, f) + stats.norm.logpdf(f, mean, std)) + np.log(f[1] - f[0])
    found = log_marginal(log_density_of(case, y), *moments_of(mean, std**2, 0, 0)[:2])
    assert found.item() == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("case", CASES)
def test_the_bound_matches_monte_carlo(case):
    reference, target, centre = CASES[case]
    y = target(centre + 0.3)
    # These are stratified samples of g and f.
    g = centre + 0.2 * stats.norm.ppf((np.arange(300) + 0.5) / 300)
    f = g[:, None] + 0.3 * stats.norm.ppf((np.arange(3000) + 0.5) / 3000)
    expected = np.mean(special.logsumexp(reference(y, f), axis=1) - np.log(3000))
    found = nested_bound(log_density_of(case, y), moments_of(centre, 0.09, 0.04, 0))
    assert found.item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("options", [{}, {"fused": False}, {"experts": 70, "active_experts": 4}])
def test_given_a_gaussian_the_quadrature_gives_the_closed_form_and_its_gradients(options):
    closed, x, y = random_model(0, likelihood=likelihoods.Gaussian(0.3), **options)
    general, *_ = random_model(0, likelihood=OwnNormal(), **options)
    closed.log_noise.data.copy_((0.3 / closed.scaling.y_scale).square().log())
    general.load_state_dict(closed.state_dict())
    values = [gp.elbo(x, y, 1000) for gp in (closed, general)]
    assert_close(*values, rtol=1e-6, atol=0)
    gradients = [
        torch.autograd.grad(value, list(gp.experts.parameters()))
        for value, gp in zip(values, (closed, general), strict=True)
    ]
    assert_close(*gradients, rtol=1e-4, atol=0.01)
    assert_close(closed(x), general(x), rtol=1e-5, atol=1e-7)


def test_the_default_start_finds_the_units_of_any_likelihood():
    y = 3e6 + 50 * torch.randn(100, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert_close(OwnNormal().initial_latent(y), y)
    assert Waiting().initial_latent(y).mean().item() == pytest.approx(-np.log(3e6), abs=1e-3)


def test_a_subclass_s_own_forward_replaces_the_built_in_formulas():
    class Probit(likelihoods.Bernoulli):
        def forward(self, f):
            return torch.distributions.Bernoulli(probs=torch.special.ndtr(f))

    x = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    gp = ProSparGP(1, 2, 4, likelihood=Probit())
    gp.initialize(x, (x[:, 0] > 0.3).double())
    mean, variance = gp.latent(x)
    assert_close(gp(x)[0], torch.special.ndtr(mean / (1 + variance).sqrt()))


def test_an_offset_acts_as_an_exposure():
    x = torch.linspace(0, 1, 40, dtype=torch.float64)[:, None]
    y = torch.arange(40.0)
    gp = ProSparGP(1, 2, 4, likelihood="poisson")
    gp.initialize(x, y)
    with_offset = gp.elbo(x, y, offset=torch.full_like(y, 2))
    gp.scaling.y_shift += 2
    assert_close(with_offset, gp.elbo(x, y))


@given(mean=st.floats(-3, 9), log_std=st.floats(-5, 0.3), level=st.floats(0.01, 0.99))
def test_a_count_s_quantile_is_the_least_that_reaches_its_level(mean, log_std, level):
    std = np.exp(log_std)
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    outcome = outcome_of(likelihoods.Poisson(), moments_of(mean, std**2, 0, 0))
    count = outcome.quantile(torch.tensor(stats.norm.ppf(level))).item()
    below, at = (stats.poisson.cdf(k, np.exp(mean + std * z)).mean() for k in (count - 1, count))
    assert count % 1 == 0
    assert below - 2e-3 < level < at + 2e-3


@pytest.mark.parametrize(("df", "std"), [(1.1, 0.01), (1.1, 1.0), (3, 0.3), (200, 0.1)])
def test_a_heavy_tailed_interval_holds_its_level(df, std):
    outcome = outcome_of(likelihoods.StudentT(df), moments_of(2, std**2, 0, 0.25))
    lower, upper = (end.item() for end in outcome.interval(0.95))
    below, _ = integrate.quad(lambda z: stats.norm.pdf(z) * stats.t.cdf(upper, df, 2 + std * z, 0.5), -8, 8)
    assert [below, lower + upper] == pytest.approx([0.975, 4], abs=1e-3)
    assert outcome.at_most(torch.tensor(upper)).item() == pytest.approx(0.975)
    assert 1.96 * outcome.std.item() == pytest.approx(upper - 2, rel=0.1)


@pytest.mark.parametrize(
    ("likelihood", "value"),
    [("bernoulli", 2), ("bernoulli", 0.5), ("poisson", -1), ("poisson", 1.5), (Waiting(), -3)],
)
def test_an_impossible_target_is_named(likelihood, value):
    x = torch.linspace(0, 1, 20)[:, None]
    y = torch.ones(20)
    gp = ProSparGP(1, 2, 3, likelihood=likelihood)
    gp.initialize(x, y)
    y[7] = value
    for use in (gp.initialize, gp.elbo):
        with pytest.raises(ProSparError, match=rf"y\[7\] is {value}"):
            use(x, y)
