import pytest
import torch

from prospar_lightning.checkpoint.schedule import Stage
from prospar_lightning.gp.observations import Observations
from prospar_lightning.planning.steps import Sizes, learning_rate, stage_loss
from tests.helpers import on_level_ground, random_model

STAGE = Stage("axes", "experts", 100, 1100, 0.1)


def test_the_loss_of_a_step_is_minus_the_elbo_per_row():
    model, x, y = random_model(0, local_noise=True, likeness=2.0)
    found = stage_loss(on_level_ground(model), STAGE, 100, Observations(x, y, 0 * y), Sizes(5000, len(x)))
    torch.testing.assert_close(found.loss + model.scaling.y_scale.log(), -model.elbo(x, y, 5000) / 5000)


def test_the_rate_warms_up_and_falls_to_nothing():
    rates = [learning_rate(STAGE, step) for step in range(100, 1100)]
    assert max(rates) == pytest.approx(0.1)
    assert 0 < rates[0] < 0.01
    assert 0 < rates[-1] < 0.001
