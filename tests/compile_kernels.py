"""Fill Numba's cache before the tests start, or every test process would compile the kernels itself."""

import torch

from prospar_lightning import ProSparGP

if __name__ == "__main__":
    x = torch.rand(200, 2)
    for dtype in (torch.float32, torch.float64):
        model = ProSparGP(2, 100, 3).to(dtype)
        model.initialize(x, x.sum(1))
        model.elbo(x, x.sum(1)).backward()
