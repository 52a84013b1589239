import math
from dataclasses import replace

import pytest
import torch

from prospar_lightning.gp.exact import search
from prospar_lightning.gp.exact.kernel import Points
from prospar_lightning.gp.exact.member import ExactGP
from prospar_lightning.gp.exact.recipes import ExactRecipe
from scripts.speed.waits import wide_problem
from tests.helpers import surface, task_of


def test_useless_inputs_do_not_take_the_place_of_noise():
    x, y = (torch.tensor(part) for part in wide_problem()[:2])
    points = Points((x - 0.5) * 12**0.5, (y - y.mean()) / y.std(), 0 * y, 0 * y + 1, 0 * y)
    kernel = search.refined(search.best_start(points, points, [0] * 128, 1), points, 25, 1)
    assert float(kernel.log_noise) == pytest.approx(math.log(0.05**2 / y.var()), abs=3)


@pytest.mark.parametrize("weighed", [True, False])
def test_rows_that_will_weigh_an_exact_gp_do_not_fit_its_kernel(weighed):
    task = replace(task_of(surface(60, 0), held_out=20), weighed=weighed)
    rows = task.rows.rows
    # The same values in another order, so that the scaling stays.
    shuffled = task.rows._replace(rows=rows._replace(y=torch.cat([rows.y[:40], rows.y[40:].flip(0)])))
    kernels = [
        ExactGP.start(ExactRecipe(), each, 0, None, None).kernel
        for each in (task, replace(task, rows=shuffled))
    ]
    first, second = (kernel.log_lengthscale[0] for kernel in kernels)
    assert torch.allclose(first, second, atol=1e-3) == weighed
