import pytest

from prospar_lightning.optim.schedules import Stage


def test_the_rate_warms_up_and_falls_to_nothing():
    rates = [Stage("axes", "experts", 100, 1100, 0.1).rate_at(step) for step in range(100, 1100)]
    assert max(rates) == pytest.approx(0.1)
    assert 0 < rates[0] < 0.01
    assert 0 < rates[-1] < 0.001
