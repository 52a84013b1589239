import numpy as np
import pytest
import torch

from prospar_lightning.auto.calibration.held_out import HeldOut
from prospar_lightning.auto.calibration.validation import Ranking
from prospar_lightning.auto.calibration.variances import Calibrated
from prospar_lightning.auto.calibration.weights import average_shares, fit_weights
from prospar_lightning.auto.selection.race import efforts_for
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations


def trial(**errors):
    zero = torch.zeros(4000, dtype=torch.float64)
    members = {
        name: Calibrated(Moments(torch.tensor(error), zero + error.var(), zero, zero), zero)
        for name, error in errors.items()
    }
    return [HeldOut(Observations(zero[:, None], zero, zero), members)]


def test_independent_members_get_inverse_variance_weights():
    a, b = np.random.default_rng(0).standard_normal((2, 4000))
    trials = trial(sharp=a, blunt=np.sqrt(3) * b)
    assert average_shares(fit_weights(trials), trials) == pytest.approx(
        {"sharp": 0.75, "blunt": 0.25}, abs=0.03
    )


def test_members_that_add_nothing_are_dropped():
    a, b, c = np.random.default_rng(0).standard_normal((3, 4000))
    found = fit_weights(trial(good=a, noisier_twin=a + 0.7 * c, other=b, wild=50 * c, broken=np.nan * c))
    assert set(found.by_member) == {"good", "other"}


def test_time_follows_weight_and_networks_count_as_one():
    shares = {"deep": 0.2, "curved": 0.4, "turned": 0.3, "exact": 0.1}
    assert efforts_for([Ranking({}, shares, 0)]) == [pytest.approx({"curved": 1, "turned": 0.5})]


def test_the_winner_comes_first_since_it_may_go_on_alone():
    (efforts,) = efforts_for([Ranking({}, {"rough": 0.3, "turned": 0.5, "deep": 0.2}, 0)])
    assert list(efforts) == ["turned", "rough", "deep"]
