import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning.optim.schedules import Schedule, Stage


@given(done=st.integers(0, 100), more=st.integers(1, 300))
def test_a_stretched_schedule_keeps_its_past_and_its_order(done, more):
    bounds = [0, 40, 60, 90, 100]
    stages = [
        Stage("m", "experts", start, stop, 0.1) for start, stop in zip(bounds, bounds[1:], strict=False)
    ]
    stretched = Schedule(100, 8, stages, release=60).stretched(done + more, done)
    moved = [stage.start for stage in stretched.stages] + [stretched.stages[-1].stop]
    assert moved == sorted(moved) and moved[-1] == stretched.steps == done + more
    assert all(new == old for new, old in zip(moved, bounds[:-1], strict=False) if old <= done)
    assert all(len(stretched.active(step)) == 1 for step in torch.arange(stretched.steps).tolist())


def test_the_rate_warms_up_and_falls_to_nothing():
    rates = [Stage("axes", "experts", 100, 1100, 0.1).rate_at(step) for step in range(100, 1100)]
    assert max(rates) == pytest.approx(0.1)
    assert 0 < rates[0] < 0.01
    assert 0 < rates[-1] < 0.001
