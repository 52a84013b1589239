"""How rows vary together: f(x) = μ(x) + Φ(x) ε + √λ(x) ε(x), with ε white noise shared by all rows."""

import torch
from torch import Tensor

from prospar_lightning.gp import portable
from prospar_lightning.gp.factors import Factors
from prospar_lightning.gp.model import ProSparGP


def loadings(model: ProSparGP, factors: Factors, x: Tensor, among: Tensor | None = None) -> Tensor:
    """Φ as a sparse (n, J m) matrix, calibrated and in the user's units."""
    x, m = model.standardized(x), model.num_inducing
    slots, peak = model.route(x, factors, among=among)
    values = (
        portable.loadings(x, slots, peak, factors)[1]
        * model.scaling.y_scale
        * model.scaling.calibration[1].sqrt()
    )
    columns = slots.clamp(min=0)[:, :, None] * m + torch.arange(m)
    rows = torch.arange(len(x))[:, None, None].expand_as(columns)
    index = torch.stack([rows.flatten(), columns.flatten()])
    return torch.sparse_coo_tensor(
        index, values.flatten(), (len(x), model.num_experts * m), check_invariants=False
    )


def latent_covariance(
    model: ProSparGP, factors: Factors, x: Tensor, residual: Tensor, among: Tensor | None = None
) -> Tensor:
    """Cov(f(x), f(x′)) = [x = x′] λ + Φ(x) Φ(x′)ᵀ."""
    blocks = [
        loadings(model, factors, block, among) for block in x.split(model.block_rows(among, portable=True))
    ]
    everything = torch.cat(blocks)
    covariance = torch.cat([everything @ block.to_dense().T for block in blocks], dim=1)
    point = x.unique(dim=0, return_inverse=True)[1]
    return (covariance + covariance.T) / 2 + (point[:, None] == point) * residual
