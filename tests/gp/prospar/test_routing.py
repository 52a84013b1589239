from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparError, ProSparGP, load
from prospar_lightning.gp.partition import Partition
from tests.helpers import random_model, surface


@pytest.mark.parametrize("fused", [False, True])
def test_the_shortlist_follows_experts_that_move(fused):
    model, x, _ = random_model(0, experts=300, active_experts=2, fused=fused)
    far = model.standardized(x[:1] + 50)
    with torch.no_grad():
        model.experts.offsets[123] += (far - model.experts.centre[123]) / model.experts.spread[123]
        model.experts.log_nugget[123] = -8
    assert 123 in model.route(far, model.factors())[0]


def test_the_shortlist_changes_a_trained_model_little(trained):
    model, x = load(trained / "run/model.ckpt"), surface(2000, 2)[:, :2]
    listed = model.predict(x)
    experts = model.posterior.blends[0].members["axes"]
    assert experts.factors.envelopes is not None
    model.posterior.blends[0].members["axes"] = replace(
        experts, factors=experts.factors._replace(envelopes=None)
    )
    assert 0 < np.sqrt(np.mean((listed - model.predict(x)) ** 2)) < 0.005


@pytest.mark.parametrize("fused", [False, True])
def test_equal_experts_are_chosen_by_number(fused):
    model = ProSparGP(2, 10, 3, active_experts=4, fused=fused)
    assert model.route(torch.randn(5, 2), model.factors())[0].tolist() == [[0, 1, 2, 3]] * 5


@given(experts=st.integers(1, 500), count=st.integers(1, 32))
def test_partitions_hold_every_expert_once(experts, count):
    partition, held = Partition(), []
    for partition.index in range(count):
        partition.count = count
        held += partition.expert_ids(experts).tolist()
    assert sorted(held) == list(range(experts))


@given(
    shift=st.sampled_from([0, 1.7e9]),
    scale=st.sampled_from([1e-9, 1, 1e100]),
    distance=st.sampled_from([0, 1e3, 1e30]),
)
def test_units_do_not_matter_and_variances_stay_positive(shift, scale, distance):
    _, x, y = random_model(1)
    plain, scaled = ProSparGP(2, 4, 3), ProSparGP(2, 4, 3)
    plain.initialize(x, y)
    scaled.initialize((x + shift) * scale, (y + shift) * scale)
    with torch.no_grad():
        variance = scaled.float()((x + distance + shift) * scale)[1] / scale**2
        torch.testing.assert_close(variance, plain(x + distance)[1], rtol=1e-3, atol=0)
    assert (variance > 0).all()


def test_wrong_shapes_are_refused():
    model, x, y = random_model(2)
    with pytest.raises(ProSparError, match=r"\(rows, 2\)"):
        model(x[:, :1])
    with pytest.raises(ProSparError, match=r"\(30,\)"):
        model.elbo(x, y[:, None])
