import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.gp.scores import score_all
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM
from prospar_lightning.training.metrics import Scores


@given(location=st.floats(-2, 2), scale=st.floats(0.1, 1), y=st.floats(0.1, 8), logarithmic=st.booleans())
def test_scores_agree_with_scipy(location, scale, y, logarithmic):
    law = stats.lognorm(scale, scale=np.exp(location)) if logarithmic else stats.norm(location, scale)
    prediction = Predictive(
        *torch.tensor([[location], [scale]], dtype=torch.float64), [LOGARITHM if logarithmic else IDENTITY]
    )
    low, high = min(y, law.ppf(1e-9)), max(y, law.isf(1e-9))
    below, above = np.linspace(low, y, 50_001), np.geomspace(y, high, 50_001)
    crps = integrate.simpson(law.cdf(below) ** 2, x=below) + integrate.simpson(law.sf(above) ** 2, x=above)
    expected = {
        "rmse": abs(law.mean() - y),
        "rmspe": 100 * abs(law.mean() - y) / y,
        "crps": crps,
        "nlpd": -law.logpdf(y),
        "coverage": float(0.025 <= law.cdf(y) <= 0.975),
    }
    assert score_all(prediction, torch.tensor([y], dtype=torch.float64)) == pytest.approx(
        expected, rel=1e-5, abs=1e-6
    )
    assert prediction.std.item() == pytest.approx(law.std())
    assert torch.cat(prediction.interval(0.8)).tolist() == pytest.approx(law.interval(0.8))


def test_uneven_batches_count_each_row_once():
    mean, std, y = torch.tensor(np.random.default_rng(0).uniform(1, 2, (3, 50)))
    metric = Scores()
    for rows in (slice(0, 3), slice(3, 3), slice(3, 50)):
        metric.update(Predictive(mean[rows], std[rows]), y[rows])
    found = {name: value.item() for name, value in metric.compute().items()}
    assert found == pytest.approx(score_all(Predictive(mean, std), y))


@pytest.mark.parametrize(
    ("targets", "logarithmic", "shown"),
    [
        ([1, 5], False, True),
        ([-5, -1], False, True),
        ([-1, 5], False, False),
        ([0, 5], False, False),
        ([-5, -1e-4], False, False),
        ([1e-4, 5], True, True),
    ],
)
def test_errors_in_percent_are_given_only_clear_of_zero(targets, logarithmic, shown):
    y = torch.tensor(targets, dtype=torch.float64)
    assert (
        np.isfinite(
            score_all(Predictive(0 * y, 1 + 0 * y, [LOGARITHM if logarithmic else IDENTITY]), y)["rmspe"]
        )
        == shown
    )
