import numpy as np
import pytest
import torch
from scipy import stats

from prospar_lightning.auto.calibration.fitting import fit_curve, fit_to_groups, fit_to_rows
from prospar_lightning.auto.calibration.gaps import level_variances
from prospar_lightning.auto.calibration.support import Novelty, Support, SupportShape
from prospar_lightning.auto.calibration.variances import Calibration, GroupCalibration
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.observations import Observations
from prospar_lightning.gp.predictive import CURVE_KNOTS, Predictive

TARGET_VARIANCE = torch.tensor(1e6)


def rows_of(y):
    y = torch.as_tensor(y)
    return Observations(y[:, None], y, 0 * y)


def variance(raw, near, far=None, distance=0.0):
    novelty = Novelty.at_distance(distance + 0 * raw.mean)
    calibration = Calibration(near, far or GroupCalibration(), raw.mean[:0])
    return calibration.apply(raw, novelty, TARGET_VARIANCE).moments.variance


def test_calibration_finds_how_much_too_small_the_variances_are():
    rng = np.random.default_rng(0)
    raw = Moments(torch.zeros(20_000), *torch.tensor(rng.lognormal(0, 1, (3, 20_000))))
    near = fit_to_rows(raw, rows_of(rng.normal(0, (18 * raw.variance).sqrt())))
    torch.testing.assert_close(variance(raw, near), 18 * raw.variance, rtol=0.05, atol=0)


def test_calibration_does_not_narrow_error_bars_far_from_the_data():
    rng = np.random.default_rng(0)
    residual = torch.tensor(rng.uniform(1e-4, 2e-4, 2000))
    raw = Moments(0 * residual, residual, 0 * residual, 0 * residual)
    near = fit_to_rows(raw, rows_of(rng.normal(0, (residual / 10).sqrt())))
    assert variance(raw, near).mean() == pytest.approx(1.5e-5, rel=0.15)
    assert variance(raw._replace(residual=torch.ones_like(residual)), near).min() == pytest.approx(
        1, rel=1e-3
    )
    assert variance(raw, near, distance=1.0).mean() > 1.4e-4


@pytest.mark.parametrize("power", [0.25, 2.0])
def test_the_widening_is_fitted_to_how_errors_grow_with_distance(power):
    rng = np.random.default_rng(0)
    distance, ones = torch.tensor(rng.uniform(0, 3, 8000)), torch.ones(8000, dtype=torch.float64)
    raw = Moments(0 * ones, 0.5 * ones, 0 * ones, 0.5 * ones)
    near = fit_to_rows(raw, rows_of(rng.standard_normal(8000)))
    truth = 1 + 20 * ((distance + 0.01) ** power - 0.01**power)
    far = fit_to_groups(raw, rows_of(rng.normal(0, truth.sqrt())), distance, 1000, near, TARGET_VARIANCE)
    torch.testing.assert_close(variance(raw, near, far, distance), truth, rtol=0.2, atol=0)
    torch.testing.assert_close(variance(raw, near, far), variance(raw, near))


@pytest.mark.parametrize("level", [0.2, 0.5, 0.8, 0.95, 0.99])
def test_heavy_tails_are_covered_at_every_level(level):
    law = stats.t(3)
    z = torch.tensor(law.rvs(20_000, random_state=0) * stats.norm.ppf(0.975) / law.ppf(0.975))
    _, upper = Predictive(0 * z, 1 + 0 * z, curve=fit_curve(z)).interval(level)
    assert (z.abs() < upper).double().mean() == pytest.approx(level, abs=0.01)


def test_normal_errors_mostly_keep_the_normal_curve():
    curves = [fit_curve(torch.tensor(np.random.default_rng(seed).standard_normal(500))) for seed in range(40)]
    assert sum(curve.tolist() == list(CURVE_KNOTS) for curve in curves) >= 34


def test_doubt_between_levels_comes_from_straying_and_from_erratic_levels():
    support = Support(3, SupportShape(level_columns=[0, 1, 2], levels=6))
    support.levels.copy_(torch.arange(6.0))
    x = torch.tensor(np.random.default_rng(0).integers(6, size=(200, 3))).double()

    def moments_at(x):
        return Moments(x[:, 0] ** 3 + 2 * (torch.pi * x[:, 1]).sin() + (torch.pi * x[:, 2]).cos(), *x.T)

    smooth, straying, erratic = level_variances(moments_at, x, support)
    assert smooth < 1e-12 and straying == pytest.approx(4) and erratic > 1
