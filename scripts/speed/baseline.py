"""The baseline that run.py times: Li and Mak's model in straightforward batched float32 torch.

It is dense, which means that every expert is evaluated at every row. docs/model.md gives the formulas.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def dense_step(x: Tensor, y: Tensor, experts: int, inducing: int) -> Callable[[], None]:
    """Return a function that runs one forward and backward pass of the ELBO on x (B, d) and y (B,).

    The model has `experts` experts, with `inducing` inducing points each. Its parameters are never updated.
    """
    d = x.shape[1]
    points = x[torch.randint(len(x), (experts, 1))] + 0.5 * torch.randn(experts, inducing, d)
    log_lengthscale = torch.zeros(experts, 1, d)
    log_nugget = torch.full((experts, inducing), -4.6)
    log_variance = torch.zeros(experts, 1)
    log_temperature = torch.full((experts, 1), 2.3)
    q_mean = torch.zeros(experts, inducing, 1)
    q_root = 0.1 * torch.eye(inducing).repeat(experts, 1, 1)
    exponent = torch.tensor(1.0)
    log_noise = torch.tensor(-2.3)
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
        """Compute the negative ELBO, up to a constant, and its gradient."""
        z = points / log_lengthscale.exp()
        rows = x / log_lengthscale.exp()
        root = torch.linalg.cholesky(kernel(z, z) + torch.diag_embed(log_nugget.exp()))
        a = torch.linalg.solve_triangular(root, torch.eye(inducing), upper=False) @ kernel(z, rows)
        lam = (log_variance.exp() - a.square().sum(1)).clamp(min=1e-6)
        w = (-log_temperature.exp() * lam**exponent - lam.log()).softmax(0)
        mean = (w * (q_mean.mT @ a)[:, 0]).sum(0)
        variational = (w**2 * (q_root.tril().mT @ a).square().sum(1)).sum(0)
        variance = (w * lam).sum(0) + log_noise.exp()
        q_squares = q_root.tril().square().sum() + q_mean.square().sum()
        kl = q_squares / 2 - q_root.diagonal(dim1=1, dim2=2).log().sum()
        loss = (variance.log() + ((y - mean) ** 2 + variational) / variance).sum() / 2 + kl
        torch.autograd.grad(loss, parameters)

    return step
