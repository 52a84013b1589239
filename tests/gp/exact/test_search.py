import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from prospar_lightning.auto.members.exact.member import ExactGP
from prospar_lightning.auto.members.exact.recipes import ExactRecipe
from prospar_lightning.gp.exact import search
from prospar_lightning.gp.exact.hyperparameters import best
from prospar_lightning.gp.exact.kernel import Points
from prospar_lightning.gp.exact.materns import materns
from prospar_lightning.optim.budget import UNLIMITED
from scripts.compare.few_rows import design
from scripts.compare.problems import wide_problem
from tests.helpers import surface, task_of


def test_useless_inputs_do_not_take_the_place_of_noise():
    x, y = (torch.tensor(part) for part in wide_problem()[:2])
    points = Points.plain((x - 0.5) * 12**0.5, (y - y.mean()) / y.std())
    kernel = best(materns(points, points.x, [0] * 128)).kernel
    assert float(kernel.log_noise) == pytest.approx(math.log(0.05**2 / y.var()), abs=3)


@pytest.mark.parametrize("is_compared", [True, False])
def test_rows_that_will_weigh_an_exact_gp_do_not_fit_its_kernel(is_compared):
    task = replace(task_of(surface(60, 0), held_out=20), is_compared=is_compared)
    rows = task.rows.rows
    # The same values in another order, so that the scaling stays.
    shuffled = task.rows._replace(rows=rows._replace(y=torch.cat([rows.y[:40], rows.y[40:].flip(0)])))
    kernels = [
        ExactGP.start(ExactRecipe(), each, 0, None, None, UNLIMITED).kernel
        for each in (task, replace(task, rows=shuffled))
    ]
    first, second = (kernel.terms[0].log_lengthscale for kernel in kernels)
    assert torch.allclose(first, second, atol=1e-3) == is_compared


@pytest.mark.parametrize(
    ("function", "smooth"), [("Rosenbrock", True), ("borehole", True), ("Gramacy 2", False)]
)
def test_the_evidence_chooses_a_kernel_that_is_no_richer_than_it_need_be(function, smooth):
    x, y, *_ = design(function, 0)
    points = Points.plain(torch.tensor(x), torch.tensor(y))
    assert (best(search.candidates(points, points.x, [0] * x.shape[1])).kernel.cosines == 0) == smooth


@pytest.mark.parametrize("heights", [(1, 0, 0), (0.5, 1, 0), (0.4, 0.4, 1)])
def test_a_cycle_gets_its_true_period_even_if_an_overtone_is_stronger(heights):
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.7, 1.7, 200)
    y = sum(height * np.sin(k * (2 * np.pi * x / 0.21 + 1)) for k, height in enumerate(heights, 1))
    points = Points.plain(torch.tensor(x[:, None]), torch.tensor(y + rng.normal(0, 0.2, 200)))
    kernel = best(search.candidates(points, points.x, [0])).kernel
    assert max(term.period for term in kernel.terms if term.shape.cycle == 0) == pytest.approx(0.21, rel=0.01)
