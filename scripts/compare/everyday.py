"""The rival methods that users would most likely pick instead: a plain network and an exact GP.

`trial.METHODS` lists them. Each takes standardised inputs x (n, d), targets y (n,) and a seed, and returns a
`Predictor`.
"""

import copy
import math

import numpy as np
import torch
from torch import Tensor, nn

from scripts.compare.error_bars import width_for_coverage
from scripts.compare.peers import subset
from scripts.compare.problems import Predictor


def _held_out(rows: int) -> int:
    """Return how many rows the network holds out, to choose its weights and scale its error bars."""
    return min(rows // 10, max(600, rows // 25), 20_000)


def network(x: np.ndarray, y: np.ndarray, seed: int, steps: int = 12_000) -> Predictor:
    """Fit a network of four layers of 128 units that predicts a mean and a log variance.

    The settings are the same for every table. The loss is the negative log likelihood, with each row weighted
    by its predicted standard deviation. Held-out rows choose the best weights and scale the error bars.
    """
    torch.manual_seed(seed)
    inputs, targets = (torch.tensor(part).float() for part in subset(x, y, len(x), seed))
    held = _held_out(len(x))
    hidden = [part for width in (x.shape[1], 128, 128, 128) for part in (nn.Linear(width, 128), nn.SiLU())]
    net = nn.Sequential(*hidden, nn.Linear(128, 2))
    optimizer = torch.optim.AdamW(net.parameters(), betas=(0.9, 0.95), weight_decay=0.02, fused=True)
    cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps, cycle_momentum=False)

    def moments(rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the network's mean (n,) and standard deviation (n,) at the inputs `rows` (n, d)."""
        mean, log_variance = net(rows).unbind(1)
        return mean, (log_variance.clamp(-20, 10) / 2).exp()

    least_error = math.inf
    best_weights = copy.deepcopy(net.state_dict())
    for step in range(1, steps + 1):
        batch = torch.randint(held, len(x), (256,))
        mean, std = moments(inputs[batch])
        loss = (std.detach() * (std.log() + ((targets[batch] - mean) / std).square() / 2)).mean()
        loss.backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        cycle.step()
        if step % 200 == 0:
            with torch.no_grad():
                error = float((moments(inputs[:held])[0] - targets[:held]).square().mean())
            if error < least_error:
                least_error = error
                best_weights = copy.deepcopy(net.state_dict())
    net.load_state_dict(best_weights)
    net.requires_grad_(False)
    mean, std = moments(inputs[:held])
    width = width_for_coverage((targets[:held] - mean).numpy(), std.numpy())

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = moments(torch.tensor(new).float())
        return mean.double().numpy(), width * std.double().numpy()

    return predict


def _matern52(a: Tensor, b: Tensor) -> Tensor:
    """Return the Matérn 5/2 correlations (n, m) between the scaled points a (n, d) and b (m, d)."""
    squares = a.square().sum(1)[:, None] + b.square().sum(1) - 2 * a @ b.T
    t = (5 * squares.clamp(min=1e-20)).sqrt()
    return (1 + t + t * t / 3) * (-t).exp()


def exact_gp(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Fit an exact GP whose Matérn 5/2 kernel has a length-scale per input.

    The kernel is fitted by 60 steps of Adam on at most 1,200 rows. Predictions use at most 6,000 rows.
    """
    inputs, targets = (torch.tensor(part) for part in subset(x, y, 6000, seed))
    log_scales = torch.full((x.shape[1],), math.log(x.shape[1]) / 2, dtype=torch.float64, requires_grad=True)
    # The first variance is the signal's, and the second is the noise's.
    log_variances = torch.tensor([0.0, -3.0], dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.Adam([log_scales, log_variances], lr=0.15, betas=(0.8, 0.9))

    def root(rows: Tensor) -> Tensor:
        """Return the Cholesky factor (n, n) of the covariance of noisy observations at `rows` (n, d)."""
        signal, noise = log_variances.exp()
        scaled = rows / log_scales.exp()
        eye = torch.eye(len(rows), dtype=torch.float64)
        return torch.linalg.cholesky(signal * _matern52(scaled, scaled) + (noise + 1e-8) * eye)

    for _ in range(60):
        lower = root(inputs[:1200])
        white = torch.linalg.solve_triangular(lower, targets[:1200, None], upper=False)
        optimizer.zero_grad()
        (white.square().sum() / 2 + lower.diagonal().log().sum()).backward()
        optimizer.step()
    with torch.no_grad():
        lower = root(inputs)
        scales = log_scales.exp()
        signal, noise = log_variances.exp()
        weights = torch.cholesky_solve(targets[:, None], lower)[:, 0]

    def block(new: Tensor) -> Tensor:
        """Return the mean and the standard deviation, stacked as (2, q), at the query points `new` (q, d)."""
        cross = signal * _matern52(inputs / scales, new / scales)
        known = torch.linalg.solve_triangular(lower, cross, upper=False).square().sum(0)
        return torch.stack([weights @ cross, ((signal - known).clamp(min=0) + noise + 1e-8).sqrt()])

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = torch.cat([block(part) for part in torch.tensor(new).split(2000)], dim=1).numpy()
        return mean, std

    return predict
