"""The yardstick: the paper's dense model in straightforward batched float32 torch."""

from collections.abc import Callable

import torch
from torch import Tensor


def dense_step(x: Tensor, y: Tensor, experts: int, inducing: int) -> Callable[[], None]:
    """One forward and backward pass."""
    d = x.shape[1]
    points = x[torch.randint(len(x), (experts, 1))] + 0.5 * torch.randn(experts, inducing, d)
    log_lengthscale, log_nugget = torch.zeros(experts, 1, d), torch.full((experts, inducing), -4.6)
    log_variance, log_temperature = torch.zeros(experts, 1), torch.full((experts, 1), 2.3)
    q_mean, q_root = torch.zeros(experts, inducing, 1), 0.1 * torch.eye(inducing).repeat(experts, 1, 1)
    exponent, log_noise = torch.tensor(1.0), torch.tensor(-2.3)
    parameters = [
        points,
        log_lengthscale,
        log_nugget,
        log_variance,
        log_temperature,
        q_mean,
        q_root,
        exponent,
        log_noise,
    ]
    for parameter in parameters:
        parameter.requires_grad_()

    def kernel(a: Tensor, b: Tensor) -> Tensor:
        square = a.square().sum(2)[:, :, None] + b.square().sum(2)[:, None] - 2 * a @ b.mT
        return log_variance.exp()[:, :, None] * (-square / 2).clamp(min=-20).exp()

    def step() -> None:
        z, rows = points / log_lengthscale.exp(), x / log_lengthscale.exp()
        root = torch.linalg.cholesky(kernel(z, z) + torch.diag_embed(log_nugget.exp()))
        a = torch.linalg.solve_triangular(root, torch.eye(inducing), upper=False) @ kernel(z, rows)
        lam = (log_variance.exp() - a.square().sum(1)).clamp(min=1e-6)
        w = (-log_temperature.exp() * lam**exponent - lam.log()).softmax(0)
        mean, spread = (
            (w * (q_mean.mT @ a)[:, 0]).sum(0),
            (w**2 * (q_root.tril().mT @ a).square().sum(1)).sum(0),
        )
        variance = (w * lam).sum(0) + log_noise.exp()
        kl = (q_root.tril().square().sum() + q_mean.square().sum()) / 2 - q_root.diagonal(
            dim1=1, dim2=2
        ).log().sum()
        torch.autograd.grad(
            (variance.log() + ((y - mean) ** 2 + spread) / variance).sum() / 2 + kl, parameters
        )

    return step
