"""Intervals, moments and scores are those of one distribution."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from prospar_lightning.auto.calibration.fitting import fit_curve
from prospar_lightning.checkpoint.compat.predictive import PredictiveOfFormat2
from prospar_lightning.gp import scores
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM, Warp

WARPS = [
    IDENTITY,
    LOGARITHM,
    Warp(1.0, None, 0.2, 0.5),
    Warp(None, 3.0, 0.5, 0.0),
    Warp(None, 3.0, 0.5, 1.0),
    Warp(0.0, 2.0, 0.3),
]
LEVELS = (np.arange(200_000) + 0.5) / 200_000
HEAVY = fit_curve(torch.tensor(stats.t(3).ppf(LEVELS[50::100])))


def one(warp, curve, usual=1.0):
    location = warp(torch.tensor([1.6], dtype=torch.float64))
    return Predictive(location, torch.tensor([0.8], dtype=torch.float64), [warp], usual, curve)


def quantiles(prediction):
    return prediction.quantile(torch.tensor(stats.norm.ppf(LEVELS))[:, None])[:, 0].numpy()


@given(y=st.floats(1.01, 1.99), warp=st.sampled_from(WARPS))
def test_a_warp_rises_with_its_slope_and_is_undone(y, warp):
    y = torch.tensor(y, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(warp(y), y)
    assert slope > 0 and warp.slope(y).item() == pytest.approx(slope.item())
    assert warp.inverse(warp(y)).item() == pytest.approx(y.item())


def test_warps_are_box_cox_and_logit():
    y = torch.linspace(0.1, 0.9, 5, dtype=torch.float64)
    np.testing.assert_allclose(
        (Warp(0.0, None, 0.2, 0.25)(y) - 1) / 0.25, special.boxcox(y.numpy() + 0.2, 0.25)
    )
    np.testing.assert_allclose(Warp(0.0, 1.0)(y), special.logit(y.numpy()))


@pytest.mark.parametrize("warp", WARPS)
@pytest.mark.parametrize(("curve", "usual"), [(None, 1.0), (HEAVY, 1.0), (HEAVY, 0.5)])
def test_scores_are_those_of_the_quantiles(warp, curve, usual):
    prediction = one(warp, curve, usual)
    values, (lower, upper) = quantiles(prediction), prediction.interval(0.8)
    assert [lower.item(), upper.item()] == pytest.approx(np.quantile(values, [0.1, 0.9]), abs=1e-3)
    for y in (1.2, 1.9):
        target = torch.tensor([y], dtype=torch.float64)
        energy = np.abs(values - y).mean() - np.mean((2 * LEVELS - 1) * values)
        assert scores.crps(prediction, target).item() == pytest.approx(energy, rel=0.005)
        density = np.mean(np.abs(values - y) < 0.004) / 0.008
        assert np.exp(-scores.nlpd(prediction, target).item()) == pytest.approx(density, rel=0.02)


@pytest.mark.parametrize("warp", WARPS[2:])
def test_moments_and_the_mass_on_a_bound(warp):
    values, shaped = quantiles(one(warp, None)), quantiles(one(warp, HEAVY))
    assert one(warp, None).std.item() == pytest.approx(values.std(), rel=0.01)
    assert one(warp, HEAVY).mean.item() == pytest.approx(shaped.mean(), rel=0.02, abs=0.02)
    bound = warp.low if warp.high is None else warp.high
    found = scores.nlpd(one(warp, HEAVY), torch.tensor([bound], dtype=torch.float64))
    assert np.exp(-found.item()) == pytest.approx(np.mean(shaped == bound), rel=0.01)


def test_earlier_models_keep_their_normal_scores():
    target = torch.tensor([2.0], dtype=torch.float64)
    old, normal = PredictiveOfFormat2(*one(IDENTITY, HEAVY)), one(IDENTITY, None)
    assert (
        scores.crps(old, target) == scores.crps(normal, target) != scores.crps(one(IDENTITY, HEAVY), target)
    )
    assert old.interval(0.5) != normal.interval(0.5)
