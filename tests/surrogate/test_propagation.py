"""The distribution of a target under uncertain inputs, against the closed forms of a linear simulator."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from prospar_lightning import ProSparError, ProSparRegressor

INPUTS = {"load": stats.norm(5, 1), "width": stats.norm(0, 0.5)}
# The simulator is 2 load + 3 width, so this is its true distribution.
TRUTH = stats.norm(10, 2.5)
QUICK = {"samples": 2000, "draws": 60}


def fitted(noise, rows):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform([0, -3], [10, 3], (rows, 2)), columns=list(INPUTS))
    y = pd.Series(rng.normal(x.to_numpy() @ [2, 3], noise), name="stress")
    return ProSparRegressor().fit(x, y).model_


@pytest.fixture(scope="module")
def model():
    return fitted(noise=0.01, rows=60)


@pytest.fixture(scope="module")
def noisy_model():
    return fitted(noise=2, rows=40)


def test_each_statistic_has_an_interval_that_holds_the_truth(model):
    result = model.propagate(INPUTS, **QUICK)
    for (value, lower, upper), expected, widest in [
        (result.mean(0.999), TRUTH.mean(), 0.5),
        (result.std(0.999), TRUTH.std(), 0.4),
        (result.quantile(0.9, 0.999), TRUTH.ppf(0.9), 0.8),
        (result.probability(above=12, level=0.999), TRUTH.sf(12), 0.08),
    ]:
        assert lower <= value <= upper < lower + widest
        assert lower < expected < upper


def test_an_interval_shows_the_sampling_error_and_the_model_s_own_uncertainty(model, noisy_model):
    def half_width(model, samples):
        _, lower, upper = model.propagate(INPUTS, samples=samples, draws=400).mean()
        return (upper - lower) / 2

    assert half_width(model, 400) == pytest.approx(1.96 * TRUTH.std() / 400**0.5, rel=0.25)
    x = np.column_stack([each.rvs(2000, random_state=i) for i, each in enumerate(INPUTS.values())])
    assert half_width(noisy_model, 4000) == pytest.approx(1.96 * noisy_model.average(x)[1], rel=0.25)


def test_a_limit_that_no_sample_passes_is_not_called_impossible(model):
    value, lower, upper = model.propagate(INPUTS, **QUICK).probability(above=100)
    assert value == lower == 0
    assert 0.3 / 2000 < upper < 6 / 2000


def test_fixed_values_samples_and_tables(model):
    fixed = model.propagate({"load": stats.norm(5, 1), "width": 1}, **QUICK)
    assert [fixed.mean().value, fixed.std().value] == pytest.approx([13, 2], abs=0.2)
    load = np.linspace(3, 7, 50)
    cancelling = pd.DataFrame({"width": (10 - 2 * load) / 3, "load": load})
    for inputs in (cancelling, dict(cancelling)):
        result = model.propagate(inputs, draws=20)
        assert result.values.shape == (20, 50)
        np.testing.assert_allclose(result.values, 10, atol=0.05)


def test_noise_is_added_on_request(noisy_model):
    point = {"load": 5, "width": 0}
    assert noisy_model.propagate(point, **QUICK).std().value < 1e-6
    assert noisy_model.propagate(point, latent=False, **QUICK).std().value == pytest.approx(2, rel=0.35)


def test_inputs_far_from_the_rows_get_a_warning(model):
    with pytest.warns(UserWarning, match="100% of the inputs lie far"):
        model.propagate({"load": stats.norm(50, 1), "width": 0}, **QUICK)


@pytest.mark.usefixtures("coarse_searches")
def test_sensitivity_takes_distributions_and_gives_intervals(model, noisy_model):
    np.testing.assert_allclose(model.sensitivity(INPUTS), [[0.64, 0.36]] * 2, atol=0.03)
    mixed = model.sensitivity({"load": stats.norm(5, 1), "width": (-1, 1)})
    np.testing.assert_allclose(mixed.total, [4 / 7, 3 / 7], atol=0.03)
    sure, unsure = (each.sensitivity(INPUTS, level=0.99).total for each in (model, noisy_model))
    assert unsure.lower[0] < 0.64 < unsure.upper[0]
    assert (unsure.upper - unsure.lower > 2 * (sure.upper - sure.lower)).all()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"load": 1}, "Nothing is given for width"),
        (INPUTS | {"depth": 1}, "depth"),
        (INPUTS | {"load": stats.norm(0, -1)}, "'load' gives no single number"),
        (INPUTS | {"load": (1, 2)}, "scipy.stats.uniform"),
        ({"load": [1, 2], "width": [1, 2, 3]}, "equally many"),
        (INPUTS | {"load": np.inf}, "'load'"),
    ],
)
def test_bad_inputs_are_explained(model, inputs, message):
    with pytest.raises(ProSparError, match=message):
        model.propagate(inputs)


def test_the_command_prints_what_python_returns_and_draws_it(prospar, model):
    model.save("model.ckpt")
    command = ["propagate", "--ckpt_path=model.ckpt", "--samples=2000", "--draws=60", "--above=12"]
    said = prospar(*command, "--inputs=load=normal(5,1); width=normal(0, 0.5)")
    value, lower, upper = model.propagate(INPUTS, **QUICK).probability(above=12)
    assert f"{value:.3g}    {lower:.3g} to {upper:.3g}" in said
    assert Path("propagation.png").stat().st_size > 5000
    Path("loads.csv").write_text("load\n4\n5\n9\n")
    assert "From 3 samples" in prospar(*command, "--table=loads.csv", "--inputs=width=0")
    for inputs, message in {
        "load=normal(5); width=0": r"normal\(mean,std\)",
        "load=__import__('os'); width=0": "a number, or one of",
        "load=1; load=2": "twice",
        "load": "Write it as",
    }.items():
        with pytest.raises(ProSparError, match=message):
            prospar(*command, f"--inputs={inputs}")
