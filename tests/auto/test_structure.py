"""The automatic fit finds the structure of each kind of small table, and says what it found."""

import logging
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from prospar_lightning import ProSparRegressor, load
from scripts.compare import structure
from scripts.compare.problems import load_problem
from tests.helpers import write_csv


@cache
def fitted(make):
    case = make(np.random.default_rng(0))
    return case, case.fitted().model_


def said(model, pattern):
    """Return the numbers in the one finding that matches."""
    (match,) = filter(None, (re.search(pattern, sentence) for sentence in model.findings))
    return [float(group) for group in match.groups()]


@pytest.mark.parametrize(
    ("make", "share"),
    [
        (structure.diagonal_ridges, 0.6),
        (structure.drifting_rhythm, 0.1),
        (structure.hourly_load, 0.1),
        (structure.accelerating_wear, 0.3),
        (structure.survey_tracks, 0.2),
        (structure.whirl, 0.15),
    ],
)
def test_the_error_is_a_share_of_krigings_and_the_intervals_hold(make, share):
    case, model = fitted(make)
    assert case.error(model.predict(case.x_test)) < share * structure.kriging_error(case)
    lower, upper = model.interval(case.x_test)
    assert np.mean((case.truth - lower) % 360 <= upper - lower) > 0.9


def test_a_rotation_is_given_by_its_direction_and_its_ratio():
    ratio, degrees = said(fitted(structure.diagonal_ridges)[1], r"([\d.]+) times smoother along (\d+)°")
    assert 6 < ratio < 11 and degrees == pytest.approx(30, abs=3)


def test_a_cycle_is_given_by_its_period_and_the_noise_stays_noise():
    case, model = fitted(structure.drifting_rhythm)
    assert said(model, r"a cycle of ([\d.]+) in 'column1'") == [pytest.approx(7.3, abs=0.05)]
    _, latent = model.predict(case.x + 0.2, return_std=True, latent=True)
    assert np.median(latent) < 0.03  # The noise is 0.05.


def test_the_order_of_rows_and_columns_changes_nothing():
    case, model = fitted(structure.diagonal_ridges)
    order = np.random.default_rng(0).permutation(len(case.y))
    other = ProSparRegressor().fit(case.x[order, ::-1], case.y[order]).model_
    assert other.description.members == model.description.members
    np.testing.assert_allclose(other.predict(case.x_test[:, ::-1]), model.predict(case.x_test), atol=1e-3)


def test_gauges_get_a_term_of_their_own_that_a_known_gauge_keeps():
    case = structure.gauge_network(np.random.default_rng(3))
    last_days = (np.arange(len(case.y)) < 30) & (case.x[:, 2] >= 25)
    model = ProSparRegressor().fit(case.x[~last_days], case.y[~last_days]).model_
    said(model, "with 'column1' and 'column2' alone")
    assert np.std(model.predict(case.x[last_days]) - case.y[last_days]) < 0.4
    assert abs(np.mean(model.predict(case.x[last_days]) - case.y[last_days])) < 0.3
    daily_mean = np.tile(case.y.reshape(7, 30).mean(axis=0), 13)
    assert case.error(model.predict(case.x_test)) < 1.15 * case.error(daily_mean)


def test_the_offsets_of_groups_widen_only_the_interval_of_a_new_reading():
    case, model = fitted(structure.survey_tracks)
    (_, std), (_, latent) = (model.predict(case.x, True, latent=latent) for latent in (False, True))
    assert 0.3 < np.median(std) < 0.9 and np.median(latent) < 0.5 * np.median(std)
    model.save("m.ckpt")
    np.testing.assert_array_equal(load("m.ckpt").predict(case.x_test), model.predict(case.x_test))


def test_a_noise_of_zero_is_interpolated():
    case, model = fitted(structure.rough_and_exact)
    mean, std = model.predict(case.x, return_std=True)
    assert np.abs(mean - case.y).max() < 1e-3 and std.max() < 0.01
    said(model, "rough variation")


def test_only_the_rows_with_a_noise_of_zero_are_interpolated_and_none_is_screened_out():
    rng = np.random.default_rng(0)
    x = rng.random((60, 1))
    y = np.sin(5 * x[:, 0]) + rng.normal(0, 0.1, 60)
    y[0] += 5
    noise = np.where(np.arange(60) < 3, 0, 0.1)
    model = ProSparRegressor().fit(x, y, noise_std=noise).model_
    errors = np.abs(model.predict(x) - y)
    assert errors[:3].max() < 1e-3 < np.median(errors[3:])


def test_rows_that_disagree_cannot_be_exact():
    x = np.repeat(np.linspace(0, 1, 20), 2)[:, None]
    y = np.sin(4 * x[:, 0]) + np.tile([0.1, -0.1], 20)
    mean, std = ProSparRegressor().fit(x, y, noise_std=0).predict(x, return_std=True)
    assert np.abs(mean - np.sin(4 * x[:, 0])).max() < 0.06 and 0.05 < std.min() < std.max() < 0.3


def test_a_model_that_cannot_interpolate_says_so(caplog):
    case = structure.rough_and_exact(np.random.default_rng(0))
    with caplog.at_level(logging.WARNING):
        case.fitted(recipe="single", max_steps=2)
    assert "will only come near them" in caplog.text


def test_an_angle_that_spans_many_turns_without_a_trend_stays_an_angle():
    rng = np.random.default_rng(0)
    x = rng.uniform(-720, 720, (80, 1))
    model = ProSparRegressor(periodic={0: 360}).fit(x, np.sin(np.radians(x[:, 0])) + rng.normal(0, 0.1, 80))
    np.testing.assert_allclose(model.predict([[10.0]]), model.predict([[3610.0]]), atol=1e-9)


@pytest.mark.parametrize("cycle_inputs", [True, False])
def test_a_long_series_gives_its_cycle_to_every_member(cycle_inputs):
    rng = np.random.default_rng(0)
    hours = np.arange(9000)
    y = np.sin(2 * np.pi * hours / 88.8) + hours / 9000 + rng.normal(0, 0.2, 9000)
    frame = pd.DataFrame({"time": np.datetime64("2024-01-01T00") + hours})
    estimator = ProSparRegressor(
        recipe="deep", max_steps=150 if cycle_inputs else 2, cycle_inputs=cycle_inputs
    )
    model = estimator.fit(frame[:8500], y[:8500]).model_
    assert any("a cycle of 3.70 days in 'time'" in each for each in model.findings) == cycle_inputs
    assert (np.std(model.predict(frame[8500:]) - y[8500:]) < 0.35) == cycle_inputs


def test_offsets_between_boreholes_are_not_taken_for_a_fast_cycle():
    x, y, *_ = load_problem("boreholes-3000", 100, None)
    model = ProSparRegressor(recipe="axes", num_experts=4, max_steps=2).fit(x, y).model_
    assert not any("cycle" in sentence for sentence in model.findings)


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_found_in_noise(seed):
    rng = np.random.default_rng(seed)
    findings = ProSparRegressor().fit(rng.random((100, 2)), rng.normal(size=100)).model_.findings
    assert not any(re.search("cycle|smoother|logarithm|offset", sentence) for sentence in findings)


@pytest.mark.usefixtures("coarse_searches")
def test_fit_and_the_report_say_what_was_found(prospar):
    case = structure.diagonal_ridges(np.random.default_rng(0))
    write_csv("t.csv", np.column_stack([case.x, case.y]), ["<east>", "north", "grade"])
    assert "counting from '<east>' toward 'north'" in prospar(
        "fit", "--data.train=t.csv", "--trainer.default_root_dir=."
    )
    prospar("report", "--ckpt_path=model.ckpt", "--data.test=t.csv", "--output=r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "counting from &#x27;&lt;east&gt;&#x27; toward" in page
