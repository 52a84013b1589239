"""Runs all the Numba code on a few made-up rows, so that `prospar compile` can compile and cache it.

A kernel here is a compiled function for the CPU, and not a covariance function.
"""

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.member import BatchSizes, Task
from prospar_lightning.gp.observations import Observations, SplitRows
from prospar_lightning.gp.prospar.model import ProSparGP
from prospar_lightning.optim.budget import UNLIMITED
from prospar_lightning.optim.schedules import Stage


def run_every_kernel(train_in_float64: bool) -> None:
    """Run each kind of model that has compiled CPU code, which compiles that code.

    The code for gradients in float64 is compiled only if `train_in_float64` is true.
    """
    x = torch.rand(200, 2, dtype=torch.float64)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)  # With one thread, the code that starts the others would not be compiled.
    try:
        _run_experts(x, x.sum(1), train_in_float64)
        _run_nearest(x, x.sum(1), train_in_float64)
    finally:
        torch.set_num_threads(threads)


def _run_experts(x: Tensor, y: Tensor, train_in_float64: bool) -> None:
    """Evaluate and differentiate the ELBO of a small `ProSparGP` on the rows x (n, 2) and y (n,)."""
    for dtype in (torch.float32, torch.float64):
        model = ProSparGP(2, 100, 3, learn_routes=True).to(dtype)
        model.initialize(x, y)
        for step in (0, 1):  # Only the first step scores every expert.
            elbo = model.elbo(x, y, step=step)
            if dtype == torch.float32 or train_in_float64:
                elbo.backward()


def _run_nearest(x: Tensor, y: Tensor, train_in_float64: bool) -> None:
    """Fit a `nearest` model to the rows x (n, 2) and y (n,), and predict with it."""
    rows = Observations(x, y, torch.zeros_like(y))
    split = torch.zeros(len(x), dtype=torch.uint8)
    task = Task(
        rows=SplitRows(rows, split, split > 0, None),
        support=Support.none(2),
        categories=[0, 0],
        box=x[:2],
        variance_shares=[1.0],
    )
    member = (
        kinds.member_class("nearest")
        .start(kinds.recipes()["nearest"], task, 0, None, None, UNLIMITED)
        .double()
    )
    member.posterior().moments(x)
    if train_in_float64:
        member.loss(Stage("", "", 0, 1, 0.0), 0, rows, BatchSizes(len(x), len(x))).value.backward()
