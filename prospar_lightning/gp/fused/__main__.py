"""Compile the kernels now, so that no fit waits for them: python -m prospar_lightning.gp.fused

With --all, also those that only training in float64, or a gradient by the inputs, needs.
"""

import sys

import torch

from prospar_lightning.gp.experts.model import ProSparGP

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
