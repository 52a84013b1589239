import pytest
import torch
from sklearn.linear_model import LinearRegression
from torch.testing import assert_close

from prospar_lightning import ProSparError, ProSparGP, likelihoods, means
from tests.helpers import random_model
from tests.training.plain import Ramp, rows

X, Y = (part.double() for part in rows())
FAR = torch.tensor([[300.0, -200.0]], dtype=torch.float64)


def initialized(x=X, y=Y, **options):
    gp = ProSparGP(2, 4, 5, **options).double()
    gp.initialize(x, y)
    gp.experts.q_mean.data += 1
    return gp


def test_far_from_the_rows_a_prediction_returns_to_the_mean_function():
    x, y = X * torch.tensor([1e3, 1e-2]), 40 * Y + 1000
    far = FAR * torch.tensor([1e3, 1e-2])
    expected = [
        (None, y.mean()),
        (means.Zero(), 0),
        (means.Constant(), y.mean()),
        (means.Linear(), LinearRegression().fit(x, y).predict(far)[0]),
        (Ramp(), far[0] @ Ramp().slope.detach().double()),
    ]
    for mean, value in expected:
        assert initialized(x, y, mean=mean)(far)[0].item() == pytest.approx(float(value), abs=1e-6)


def test_a_mean_function_is_the_same_as_subtracting_it_from_the_targets():
    with_mean, x, y = random_model(0, mean=Ramp())
    without = ProSparGP(2, 4, 3).double()
    without.load_state_dict(with_mean.state_dict(), strict=False)
    trend = with_mean.mean(x)
    assert_close(with_mean.elbo(x, y), without.elbo(x, y - trend))
    assert_close(with_mean.latent(x), (without.latent(x)[0] + trend, without.latent(x)[1]))
    assert torch.autograd.gradcheck(lambda _: with_mean.elbo(x, y), with_mean.mean.slope)


def test_a_linear_mean_gives_its_slopes_in_the_users_units():
    gp = initialized(y=X @ torch.tensor([3e4, -2.0]).double() + 5, mean=means.Linear())
    assert_close(gp.mean.slopes.detach(), torch.tensor([3e4, -2.0]).double())


def test_the_gaussian_likelihood_has_the_noise_of_its_model():
    gp, x, _ = random_model(0)
    assert_close(gp.likelihood(x[:, 0]).variance, gp.noise_variance(x), rtol=1e-6, atol=0)
    assert_close(gp.likelihood(x[:, 0]).mean, x[:, 0])


def test_known_noise_is_kept_in_the_targets_units():
    gp = initialized(y=100 * Y, likelihood=likelihoods.Gaussian(noise_std=3.0))
    gp.elbo(X, 100 * Y).backward()
    assert gp.log_noise.grad is None
    assert_close(gp.noise_variance(X), torch.full_like(Y, 9.0), rtol=1e-4, atol=0)


class Laplace(likelihoods.Likelihood):
    def forward(self, f):
        return torch.distributions.Laplace(f, 0.1)


class TwoColumns(means.Mean):
    def forward(self, x):
        return x


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": Laplace(), "local_noise": True}, "local_noise has no meaning"),
        ({"likelihood": Laplace}, "Give an instance"),
        ({"likelihood": likelihoods.Gaussian(0.1), "local_noise": True}, "Leave one of them out"),
        ({"mean": means.Linear}, "Give an instance"),
        ({"mean": TwoColumns()}, "one value for each row"),
    ],
)
def test_what_would_be_silently_wrong_is_refused(options, message):
    with pytest.raises(ProSparError, match=message):
        initialized(**options)
