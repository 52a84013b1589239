import math

import pytest
import torch

from prospar_lightning.gp.exact_kernel import Points
from prospar_lightning.planning import exact_search
from scripts.speed.waits import wide_problem


def test_useless_inputs_do_not_take_the_place_of_noise():
    x, y = (torch.tensor(part) for part in wide_problem()[:2])
    points = Points((x - 0.5) * 12**0.5, (y - y.mean()) / y.std(), 0 * y, 0 * y + 1, 0 * y)
    kernel = exact_search.refined(exact_search.best_start(points, points, [0] * 128, 1), points, 25, 1)
    assert float(kernel.log_noise) == pytest.approx(math.log(0.05**2 / y.var()), abs=3)
