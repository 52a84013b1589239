import numpy as np
import pytest
import torch

from prospar_lightning.auto.calibration.held_out import HeldOut
from prospar_lightning.auto.calibration.variances import Calibrated
from prospar_lightning.auto.calibration.weights import average_shares, fit_weights
from prospar_lightning.auto.selection.comparison import choose_winners
from prospar_lightning.auto.selection.rule import Standing, standings
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations


def held_out_errors(**errors):
    zero = torch.zeros(4000, dtype=torch.float64)
    members = {
        name: Calibrated(Moments(torch.tensor(error), zero + error.var(), zero, zero), zero)
        for name, error in errors.items()
    }
    return [HeldOut(Observations(zero[:, None], zero, zero), members)]


def test_independent_members_get_inverse_variance_weights():
    a, b = np.random.default_rng(0).standard_normal((2, 4000))
    held_out = held_out_errors(sharp=a, blunt=np.sqrt(3) * b)
    assert average_shares(fit_weights(held_out), held_out) == pytest.approx(
        {"sharp": 0.75, "blunt": 0.25}, abs=0.03
    )


def test_members_that_add_nothing_are_dropped():
    a, b, c = np.random.default_rng(0).standard_normal((3, 4000))
    found = fit_weights(
        held_out_errors(good=a, noisier_twin=a + 0.7 * c, other=b, wild=50 * c, broken=np.nan * c)
    )
    assert set(found.by_member) == {"good", "other"}


def test_networks_count_as_one_and_the_best_of_them_goes_on():
    standing = {
        "deep": Standing(error=1.0, fall=0.5, weight=0.1),
        "curved": Standing(error=1.2, fall=0.5, weight=0.3),
        "turned": Standing(error=1.0, fall=0.5, weight=0.35),
        "exact": Standing(error=3.0, fall=0.0, weight=0.05),
    }
    assert choose_winners([standing], can_blend=True) == [["deep", "turned"]]


def test_the_winner_comes_first_since_it_may_go_on_alone():
    standing = {
        name: Standing(1.0, 0.0, weight) for name, weight in [("rough", 0.3), ("turned", 0.5), ("deep", 0.2)]
    }
    assert choose_winners([standing], can_blend=True) == [["turned", "rough", "deep"]]
    assert choose_winners([standing], can_blend=False) == [["turned"]]


def test_a_member_that_is_far_behind_goes_on_only_if_it_is_catching_up():
    a, b = np.random.default_rng(0).standard_normal((2, 4000))
    kinds = held_out_errors(leader=a, slow=4 * b)
    errors = {name: own.error for name, own in standings(kinds, {}, {}).items()}

    def standing_after(fall):
        return standings(kinds, errors | {"slow": fall * errors["slow"]}, {"slow": 2})["slow"]

    # Its error is expected to fall by the same factor again, and then to equal the leader's.
    assert standing_after(4).weight == pytest.approx(0.5, abs=0.05) and standing_after(4).is_worth_training
    assert standing_after(1.05).weight < 0.1 and not standing_after(1.05).is_worth_keeping


def test_a_leader_stops_training_when_its_error_no_longer_falls():
    kinds = held_out_errors(only=np.random.default_rng(0).standard_normal(4000))
    error = standings(kinds, {}, {})["only"].error
    stalled, learning = (
        standings(kinds, {"only": fall * error}, {"only": 1})["only"] for fall in (1.02, 1.5)
    )
    assert stalled.is_worth_keeping and not stalled.is_worth_training
    assert learning.is_worth_training


def test_a_weight_from_few_rows_must_be_larger_to_justify_training():
    a, b = np.random.default_rng(0).standard_normal((2, 4000))
    (many,) = held_out_errors(fitted=a, other=1.5 * b)
    few = many._replace(
        rows=many.rows.pick(slice(40)),
        members={
            name: Calibrated(own.moments.pick(slice(40)), own.widening[:40])
            for name, own in many.members.items()
        },
    )
    assert standings([many], {}, {"other": 0})["other"].is_worth_keeping
    assert not standings([few], {}, {"other": 0})["other"].is_worth_keeping
