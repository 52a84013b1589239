"""A small exact GP that tells which inputs matter, before k-means decides what is near."""

import math

import torch
from torch import Tensor

from prospar_lightning.gp.kernels import correlation, squared_distances

ROWS = 600
STEPS = 35


@torch.enable_grad()
def input_relevance(x: Tensor, y: Tensor) -> Tensor:
    """Inverse length-scales with a mean square of 1, from standardised rows in random order."""
    x, y = x[:ROWS].double(), y[:ROWS].double()
    start = [0.0, -2.0] + [math.log(x.shape[1]) / 2] * x.shape[1]
    logs = torch.tensor(start, dtype=torch.float64, requires_grad=True)  # signal, noise, length-scales
    optimizer = torch.optim.Adam([logs], lr=0.15, betas=(0.8, 0.9))
    eye = torch.eye(len(x), dtype=torch.float64)
    for _ in range(STEPS):
        scaled = x / logs[2:].exp()
        covariance = (
            logs[0].exp() * correlation(squared_distances(scaled, scaled), "matern52")
            + (logs[1].exp() + 1e-5) * eye
        )
        # The log likelihood's gradient in closed form is much quicker than through the factorisation.
        inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(covariance.detach()).L)
        weights = inverse @ y
        surrogate = ((inverse - weights[:, None] * weights) * covariance).sum() / 2
        optimizer.zero_grad()
        (surrogate + (logs[2:] - logs[2:].mean()).square().sum() / 2).backward()
        optimizer.step()
    relevance = (-logs.detach()[2:]).exp().nan_to_num(1.0)
    return relevance / relevance.square().mean().sqrt()
