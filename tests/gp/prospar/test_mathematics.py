import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal, norm
from torch.distributions import MultivariateNormal, kl_divergence

from prospar_lightning import ProSparGP
from prospar_lightning.auto.members.member import BatchSizes
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.names import KERNELS
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.prospar.parameters import EVENNESS
from prospar_lightning.optim.schedules import Stage
from tests.gp.prospar.reference import reference
from tests.helpers import random_model, with_zero_mean

both_paths = pytest.mark.parametrize("fused", [False, True])


def draw_inducing_values(ref, draws):
    rng = np.random.default_rng(0)
    return rng.multivariate_normal(ref.q_means.ravel(), block_diag(*ref.q_covariances), draws)


def log_marginal(model, x, y):
    ref, scaling = reference(model, x), model.scaling
    covariance = ref.design @ block_diag(*ref.priors) @ ref.design.T + np.diag(ref.lam + ref.noise)
    return multivariate_normal(
        np.full(len(y), float(scaling.y_shift)), covariance * float(scaling.y_scale) ** 2
    ).logpdf(y)


@both_paths
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("active", [3, 7])
def test_moments_and_covariance_equal_the_reference(fused, kernel, active):
    model, x, _ = random_model(
        0, 3, 7, 5, kernel=kernel, active_experts=active, local_noise=True, fused=fused
    )
    model.requires_grad_(False)
    ref, shift, scale = reference(model, x), float(model.scaling.y_shift), float(model.scaling.y_scale)
    covariance = scale**2 * (ref.design @ block_diag(*ref.q_covariances) @ ref.design.T + np.diag(ref.lam))
    mean, variance = model(x)
    np.testing.assert_allclose(mean, shift + scale * ref.design @ ref.q_means.ravel(), atol=1e-8)
    np.testing.assert_allclose(variance, covariance.diagonal() + scale**2 * ref.noise, rtol=1e-7)
    posterior = with_zero_mean(model).posterior()
    ours = posterior.covariance(x, posterior.moments(x))
    np.testing.assert_allclose(ours, covariance, atol=1e-8)


@both_paths
def test_row_term_is_the_average_log_likelihood_under_q(fused):
    model, x, y = random_model(1, fused=fused)
    with torch.no_grad():
        model.experts.q_log_scale += 2  # so that the variance term is large
    ref = reference(model, x)
    means = draw_inducing_values(ref, 200_000) @ ref.design.T
    draws = norm(means, np.sqrt(ref.lam + ref.noise)).logpdf(model.scaling.targets(y).numpy()).sum(1)
    model.elbo(x, y)
    assert (model.last_terms.log_likelihood + model.scaling.y_scale.log()).sum().item() == pytest.approx(
        draws.mean(), abs=4 * draws.std() / len(draws) ** 0.5
    )


def test_kl_equals_torch_distributions():
    model, x, y = random_model(2)
    ref = reference(model, x)
    q = MultivariateNormal(torch.tensor(ref.q_means), torch.tensor(ref.q_covariances))
    prior = MultivariateNormal(torch.zeros_like(q.mean), torch.tensor(ref.priors))
    model.elbo(x, y)
    assert model.last_terms.kl.item() == pytest.approx(kl_divergence(q, prior).sum().item())


def set_optimal_q(model, x, y):
    """The best q that factorises over experts: the exact posterior's mean and its blocks of precision."""
    ref, m = reference(model, x), model.num_inducing
    design = ref.design @ block_diag(*np.linalg.cholesky(ref.priors))
    weighted = design.T / (ref.lam + ref.noise)
    precision = np.eye(design.shape[1]) + weighted @ design
    blocks = np.array([precision[i : i + m, i : i + m] for i in range(0, len(precision), m)])
    root = torch.tensor(np.linalg.cholesky(np.linalg.inv(blocks)))
    scale = root.diagonal(dim1=1, dim2=2)
    with torch.no_grad():
        model.experts.q_mean.copy_(
            torch.tensor(np.linalg.solve(precision, weighted @ model.scaling.targets(y).numpy())).view(-1, m)
        )
        model.experts.q_log_scale.copy_(scale.log())
        model.experts.q_shear.copy_(root / scale[:, None])


@given(seed=st.integers(0, 1000), experts=st.integers(2, 6), active=st.integers(1, 6), optimal=st.booleans())
def test_elbo_never_exceeds_the_marginal_likelihood(seed, experts, active, optimal):
    model, x, y = random_model(seed, experts=experts, active_experts=active)
    if optimal:
        set_optimal_q(model, x, y)
    assert model.elbo(x, y).item() <= log_marginal(model, x, y) + 1e-8


@both_paths
def test_one_expert_with_optimal_q_gives_the_fitc_likelihood(fused):
    model, x, y = random_model(3, experts=1, inducing=6, fused=fused)
    set_optimal_q(model, x, y)
    assert model.elbo(x, y).item() == pytest.approx(log_marginal(model, x, y), abs=1e-8)


def test_the_elbo_includes_the_priors_that_training_uses():
    model, x, y = random_model(
        7, kernel="matern32", local_noise=True, hyperparameter_precision=3, inducing_precision=7
    )
    elbo, experts = model.elbo(x, y), model.experts
    nuggets = experts.log_nugget.detach().numpy()
    log_hyperparameters = np.column_stack(
        [part.detach() for part in (experts.log_lengthscale, experts.log_variance, experts.log_temperature)]
        + [nuggets.mean(1)]
    )
    deviations = [
        (experts.log_noise.detach(), 1),
        (log_hyperparameters - model.typical.detach().numpy(), 3),
        (0.1 * experts.map.detach(), 3),
        ((experts.offsets - experts.home).detach(), 7),
        (nuggets - nuggets.mean(1, keepdims=True), EVENNESS),
    ]
    log_prior = sum(
        (norm(0, precision**-0.5).logpdf(values) - norm(0, precision**-0.5).logpdf(0)).sum()
        for values, precision in deviations
    )
    without = model.last_terms.log_likelihood.sum() - model.last_terms.kl
    assert (elbo - without).item() == pytest.approx(log_prior)


def test_a_state_dict_of_the_first_release_still_loads():
    model, x, _ = random_model(8)
    state = model.state_dict() | {"scaling.calibration": torch.zeros(6), "scaling.trusted": torch.zeros(2, 2)}
    twin = ProSparGP(2, 4, 3).double()
    twin.load_state_dict(state)
    torch.testing.assert_close(twin(x), model(x))


def test_predictive_moments_equal_those_of_ancestral_samples():
    model, x, _ = random_model(4)
    with torch.no_grad():
        model.experts.q_log_scale += 2
        mean, variance = model(x)
    ref, rng = reference(model, x), np.random.default_rng(1)
    f = rng.normal(draw_inducing_values(ref, 200_000) @ ref.design.T, np.sqrt(ref.lam))
    y = rng.normal(f, np.sqrt(ref.noise)) * float(model.scaling.y_scale) + float(model.scaling.y_shift)
    np.testing.assert_allclose(mean, y.mean(0), atol=0.01)
    np.testing.assert_allclose(variance, y.var(0), rtol=0.02)


def test_minibatch_estimates_average_to_the_elbo():
    model, x, y = random_model(5)
    estimates = [model.elbo(*batch, num_rows=len(x)) for batch in zip(x.split(10), y.split(10), strict=True)]
    torch.testing.assert_close(torch.stack(estimates).mean(), model.elbo(x, y))


@given(seed=st.integers(0, 1000), keep=st.integers(0, 100), fused=st.booleans())
def test_other_rows_do_not_change_a_row(seed, keep, fused):
    model, x, _ = random_model(seed, experts=100, active_experts=5, fused=fused)
    chosen = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))[:keep]
    with torch.no_grad():
        torch.testing.assert_close(
            model(x[chosen]), tuple(part[chosen] for part in model(x)), rtol=1e-10, atol=1e-10
        )


@both_paths
@pytest.mark.parametrize("kernel", KERNELS)
def test_gradcheck(fused, kernel):
    model, x, y = random_model(6, experts=3, active_experts=2, kernel=kernel, local_noise=True, fused=fused)
    assert torch.autograd.gradcheck(lambda *_: model.elbo(x, y), tuple(model.parameters()))


def test_the_loss_of_a_step_is_minus_the_elbo_per_row():
    model, x, y = random_model(0, local_noise=True, hyperparameter_precision=2.0)
    stage, sizes = Stage("axes", "experts", 100, 1100, 0.1), BatchSizes(5000, len(x))
    found = with_zero_mean(model).loss(stage, 100, Observations(x, y, 0 * y), sizes)
    torch.testing.assert_close(found.value, -model.elbo(x, y, 5000) / 5000)


@both_paths
def test_weights_count_rows_and_known_variance_adds_to_the_noise(fused):
    model, x, y = random_model(5, fused=fused)
    counts = torch.arange(len(x)) % 3
    repeated = (part.repeat_interleave(counts, dim=0) for part in (x, y))
    torch.testing.assert_close(model.elbo(x, y, weights=counts), model.elbo(*repeated))
    known = model.elbo(x, y, known_variance=(model.log_noise.exp() * model.scaling.y_scale**2).expand(len(x)))
    with torch.no_grad():
        model.log_noise += np.log(2)
    torch.testing.assert_close(known, model.elbo(x, y))


@pytest.mark.parametrize(
    "options", [{"weights": torch.ones(30, 1)}, {"expert_dropout": 0.5}, {"expert_dropout": 1, "step": 0}]
)
def test_the_elbo_refuses_what_would_be_silently_wrong(options):
    model, x, y = random_model(0)
    with pytest.raises(ProSparError, match=next(iter(options))):
        model.elbo(x, y, **options)
