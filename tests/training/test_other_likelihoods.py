"""`ElboModule` learns with each likelihood, and its checkpoints predict the same everywhere."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from prospar_lightning import ElboModule, ProSparError, ProSparGP, likelihoods, load, means
from tests.helpers import QUIET


class Laplace(likelihoods.Likelihood):
    def __init__(self):
        super().__init__()
        self.log_scale = torch.nn.Parameter(torch.zeros(()))

    def forward(self, f):
        return torch.distributions.Laplace(f, self.log_scale.exp())


RNG = np.random.default_rng(0)
X = torch.tensor(RNG.random((1500, 2)))
F = 2 * torch.sin(5 * X[:, 0]) * X[:, 1] + X[:, 1]
# For each case: its likelihood, its targets, the true f, a bound on the error of f, and its scores.
CASES = {
    "classes": (likelihoods.Bernoulli, RNG.binomial(1, F.sigmoid()), F, 0.45, "log_loss brier accuracy"),
    "thousands": (likelihoods.Poisson, RNG.poisson((F + 8).exp()), F + 8, 0.08, "rmse nlpd coverage"),
    "outliers": (likelihoods.StudentT, F + 0.2 * RNG.standard_t(1, 1500), F, 0.12, "rmse mae nlpd coverage"),
    "own": (Laplace, 500 + F + RNG.laplace(0, 0.2, 1500), 500 + F, 0.1, "rmse nlpd"),
}


@pytest.mark.filterwarnings("ignore:The error bars of")
@pytest.mark.parametrize("case", CASES)
def test_it_learns_the_latent_function_and_opens_again(case):
    kind, y, truth, bound, scores = CASES[case]
    torch.manual_seed(0)
    loader = DataLoader(TensorDataset(X, torch.as_tensor(y)), batch_size=250, shuffle=True)
    module = ElboModule(ProSparGP(2, 2, 12, likelihood=kind(), mean=means.Linear()))
    trainer = Trainer(max_steps=300 if case == "thousands" else 120, accelerator="cpu", **QUIET)
    trainer.fit(module, loader)
    assert (module.gp.latent(X)[0] - truth).square().mean().sqrt() < bound
    (tested,) = trainer.test(module, loader, verbose=False)
    assert set(tested) == {f"test/{name}" for name in scores.split()}
    assert tested.get("test/coverage", 1) > 0.85

    trainer.save_checkpoint("model.ckpt")
    own = {"likelihood": Laplace()} if case == "own" else {}
    assert_close(ElboModule.load_from_checkpoint("model.ckpt", **own)(X), module(X))
    if own:
        assert module.gp.likelihood.log_scale.exp() < 0.3
        with pytest.raises(ProSparError, match="your own Laplace"):
            load("model.ckpt")
    else:
        np.testing.assert_allclose(load("model.ckpt").predict(X), module(X)[0].detach(), rtol=1e-3)
