"""The experts' mean functions."""

import numpy as np
import pytest
import torch
from scipy.special import expit
from scipy.stats import norm

from prospar_lightning.auto.means.linear import LinearMean, significant_slopes
from prospar_lightning.auto.means.network import Network
from prospar_lightning.auto.means.scarcity import bins_for
from prospar_lightning.gp.observations import Observations
from scripts.compare.collected import random_field


def test_only_inputs_that_show_a_line_get_a_slope():
    rng = np.random.default_rng(0)
    x = rng.random((3000, 5)) * [100, 1, 1, 1, 0]
    y = 0.03 * x[:, 0] + 2 * (x[:, 1] > 0.5) + 9 * (x[:, 2] - 0.3) ** 2 + rng.normal(0, 0.3, 3000)
    assert significant_slopes(torch.tensor(x), torch.tensor(y)).tolist() == pytest.approx(
        [0.03, 0, 0, 0, 0], rel=0.1
    )


def started_network(knots):
    x = torch.tensor(np.random.default_rng(0).uniform(0, 10, (200, 2)))
    rows = Observations(x, 3 * x[:, 0] + x[:, 1].sin(), torch.full((200,), 0.5, dtype=torch.float64))
    network = Network([0, 0], heads=2, width=8, depth=3, knots=knots).double()
    network.initialize(rows, torch.stack(x.aminmax(dim=0)), seed=0)
    return network, rows


@pytest.mark.parametrize("knots", [0, 5])
def test_far_outside_the_data_a_network_follows_the_trend(knots):
    network, _ = started_network(knots)
    near, far = network(torch.tensor([[100.0, 5], [200, 5]], dtype=torch.float64)).trend.tolist()
    assert (far - near) / 100 == pytest.approx(3, rel=0.02)


def test_the_loss_weighs_each_row_by_its_standard_deviation():
    network, rows = started_network(0)
    network.requires_grad_(False).last.zero_()
    network.last_bias.copy_(torch.tensor([0.3, np.log(0.25)], dtype=torch.float64))
    scale, shift = float(network.scaling.y_scale), float(network.scaling.y_shift)
    nll = -norm(0.3, np.sqrt(0.25 + 0.5 / scale**2)).logpdf((rows.y - shift) / scale) - np.log(2 * np.pi) / 2
    assert network.loss(rows).item() == pytest.approx(2 * (0.5 * nll + 0.5).sum())


@pytest.mark.parametrize("rise", [0, 2])
def test_holes_that_are_not_there_by_chance_are_followed_inward(rise):
    rng = np.random.default_rng(0)
    x, clouds = (
        np.stack(np.meshgrid(*[np.linspace(0, 1, 150)] * 2), axis=2).reshape(-1, 2),
        random_field(rng, [0.05, 0.05]),
    )
    y = 3 * x[:, 0] + rise * expit(6 * (clouds(x) - 0.5)) + rng.normal(0, 0.3, len(x))
    (x, y), seen = (torch.tensor(part) for part in (x, y)), torch.tensor(clouds(x) < 0.5)

    def error(bins):
        mean = LinearMean([0, 0], cells=100, bins=bins)
        mean.fit(x[seen], y[seen], True, x[seen])
        rest = y - mean(x).trend
        return (rest[~seen].mean() - rest[seen].mean()).abs().item()

    with_map, without = error(bins_for(int(seen.sum()), 2)), error(0)
    assert with_map < without / 2 if rise else with_map == without
