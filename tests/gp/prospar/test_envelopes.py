"""Learned envelopes."""

import pytest
import torch

from prospar_lightning import ProSparGP, ProSparRegressor
from prospar_lightning.gp.prospar import dense, envelopes, routing
from scripts.compare.problems import load_problem
from scripts.speed.routing import without_shortlist
from tests.helpers import random_model


@pytest.mark.parametrize("linear_map", [False, True])
def test_envelopes_follow_the_gradient_of_a_cross_entropy(monkeypatch, linear_map):
    monkeypatch.setattr(routing, "LEAST_LOG_SHARE", -1e9)
    model, x, y = random_model(
        0, 3, 20, active_experts=5, learn_routes=True, linear_map=linear_map, fused=False
    )
    rows, factors = model.standardized(x), model.factors()
    *_, log_p = dense._project(rows, factors)
    best, slots = log_p.T.detach().topk(5)
    earned = (
        (best / routing.SOFTNESS)
        .masked_fill(best < best[:, :1] + routing.LEAST_LOG_WEIGHT, -torch.inf)
        .softmax(1)
    )
    promised = (envelopes.features(rows, factors.envelopes.shape[1]) @ factors.envelopes.T).log_softmax(1)
    (expected,) = torch.autograd.grad((earned * promised.gather(1, slots)).sum(), model.experts.envelope)
    (found,) = torch.autograd.grad(model.elbo(x, y), model.experts.envelope)
    torch.testing.assert_close(found, expected)


def test_a_row_keeps_an_expert_however_far_away_it_is():
    model, x, _ = random_model(1, experts=100, active_experts=4, learn_routes=True, dtype=torch.float32)
    assert all(part.isfinite().all() for far in (1e2, 1e4, 1e30) for part in model(far * x))


def test_trained_envelopes_score_few_experts_and_lose_next_to_nothing():
    x, y, new, truth = load_problem("gfunction4x6000", 0, None)
    model = ProSparRegressor(150, 8, recipe="turned", max_steps=300, batch_size=512).fit(x, y).model_
    (experts,) = model.posterior.blends[0].members.values()
    gp, new, truth = experts.gp, new[:4000], truth[:4000]
    assert isinstance(gp, ProSparGP) and gp.learn_routes
    rows = gp.standardized(torch.tensor(new))
    features = envelopes.features(rows, experts.factors.envelopes.shape[1])
    candidates, _ = routing._candidates(features, experts.factors.envelopes, gp.rule, gp.partition, None)
    assert (candidates >= 0).sum(1).double().mean() < 50
    listed, exact = (
        ((each.predict(new) - truth) ** 2).mean() ** 0.5 for each in (model, without_shortlist(model))
    )
    assert listed == pytest.approx(exact, rel=0.03)
