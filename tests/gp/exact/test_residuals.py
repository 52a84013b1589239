"""The cheap tests of an exact GP's residuals, against the fits that they stand in for."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from prospar_lightning.gp.exact.hyperparameters import best, fit_hyperparameters
from prospar_lightning.gp.exact.kernel import Points
from prospar_lightning.gp.exact.materns import materns
from prospar_lightning.gp.exact.residuals import Residuals


def residuals_of(x, y, group=None):
    points = Points.plain(torch.tensor(x), torch.tensor(y / y.std()))
    if group is not None:
        points = points._replace(group=torch.tensor(group))
    return Residuals(best(materns(points, points.x, [0] * x.shape[1])).kernel, [points], points.x)


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), cycles=st.floats(12, 60), column=st.integers(0, 1))
def test_the_strongest_peak_is_at_a_planted_frequency(seed, cycles, column):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1.5, 1.5, (150, 2))
    frequency = 2 * math.pi * cycles / 3
    y = x.sum(axis=1) + 0.2 * np.sin(frequency * x[:, column] + seed) + rng.normal(0, 0.1, 150)
    peak = residuals_of(x, y).peaks()[0]
    assert peak.column == column and peak.frequency == pytest.approx(frequency, abs=0.7) and peak.surprise > 3


def test_the_peaks_of_noise_are_no_surprise():
    rng = np.random.default_rng(0)
    tables = [(rng.normal(size=(100, 2)), rng.normal(size=100)) for _ in range(9)]
    assert np.median([residuals_of(x, y).peaks()[0].surprise for x, y in tables]) < 2


def test_the_score_test_predicts_the_variance_that_a_fit_then_finds():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(300, 1)), np.arange(300) % 60
    y = np.sin(x[:, 0]) + rng.normal(0, 0.3, 300) + rng.normal(0, 0.13, 60)[group]
    residuals = residuals_of(x, y, group)
    score = residuals.score(lambda block: (block.points.group[:, None] == block.points.group).double())
    fit = fit_hyperparameters(residuals.kernel.changed(grouped=True), residuals.blocks, tolerance=1e-6)
    assert score.gain > 1 and 0.5 < score.variance / float(fit.kernel.offset_variance()) < 1.5
    # Only a negative multiple of this matrix would help.
    assert (
        residuals.score(lambda block: -(block.points.group[:, None] == block.points.group).double()).gain == 0
    )
