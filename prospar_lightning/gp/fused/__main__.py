"""Compile the kernels now, so that no fit waits for them: python -m prospar_lightning.gp.fused

With --all, also those that only training in float64, or a gradient by the inputs, needs.
"""

import sys

import torch

from prospar_lightning.gp import kinds
from prospar_lightning.gp.calibration.support import Support
from prospar_lightning.gp.experts.model import ProSparGP
from prospar_lightning.gp.member import BatchSizes, Task
from prospar_lightning.gp.observations import Observations, SplitRows
from prospar_lightning.optim.schedules import Stage

if __name__ == "__main__":
    x = torch.rand(200, 2, dtype=torch.float64)
    torch.set_num_threads(2)
    for dtype in (torch.float32, torch.float64):
        model = ProSparGP(2, 100, 3, learn_routes=True).to(dtype)
        model.initialize(x, x.sum(1))
        for step in (0, 1):  # the first scores every expert
            elbo = model.elbo(x, x.sum(1), step=step)
            if dtype == torch.float32 or "--all" in sys.argv:
                elbo.backward()
    rows = Observations(x, x.sum(1), torch.zeros(len(x), dtype=torch.float64))
    split = torch.zeros(len(x), dtype=torch.uint8)
    task = Task(
        rows=SplitRows(rows, split, split > 0, None),
        support=Support.none(2),
        categories=[0, 0],
        box=x[:2],
        variance_shares=[1.0],
    )
    member = kinds.member_class("nearest").start(kinds.recipes()["nearest"], task, 0, None, None).double()
    member.posterior().moments(x)
    if "--all" in sys.argv:
        member.loss(Stage("", "", 0, 1, 0.0), 0, rows, BatchSizes(len(x), len(x))).value.backward()
