"""A few training rows with a misplaced decimal point in an input must not spoil the other predictions."""

import numpy as np
import pytest
import torch

from prospar_lightning import ProSparRegressor
from prospar_lightning.auto.means.linear import LinearMean


def growth(rows, seed):
    """Return inputs, noisy targets that grow exponentially with them, and the targets' true medians."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 3, (rows, 3))
    median = np.exp(1.5 * x[:, 0] + 0.5 * x[:, 1] + 0.1 * np.sin(4 * x[:, 2]))
    return x, median * np.exp(rng.normal(0, 0.1, rows)), median


@pytest.mark.parametrize(("factor", "slope"), [(1.2, 1.5), (10, 0)])
def test_a_trend_is_dropped_only_if_it_would_be_absurd_at_some_row(factor, slope):
    x, y, _ = map(torch.tensor, growth(500, 0))
    every_x = torch.cat([x, torch.tensor([[3 * factor, 2, 2]], dtype=torch.float64)])
    mean = LinearMean([0, 0, 0])
    mean.fit(x, y.log(), True, every_x)
    assert mean.slopes[0].item() == pytest.approx(slope, abs=0.05)


def test_two_wild_rows_do_not_ruin_a_network():
    x, y, _ = growth(30_000, 0)
    x[-2:, 0] *= 10
    regressor = ProSparRegressor(random_state=0, recipe="deep", max_steps=300).fit(x, y)
    new, _, median = growth(2000, 1)
    mean, std = regressor.predict(new, return_std=True)
    assert np.sqrt(np.mean((mean / median - 1) ** 2)) < 0.08
    assert np.median(std / median) == pytest.approx(0.1, rel=0.3)
    # The wild rows widen the range of the inputs, but they do not make the empty part of it count as known.
    assert regressor.model_.is_far([[10.0, 2, 2], [15.0, 2, 2]]).all()
