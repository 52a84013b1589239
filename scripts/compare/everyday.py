"""What users would pick instead: a plain network, RealMLP, and an exact GP."""

import copy
import math

import numpy as np
import torch
from torch import Tensor, nn

from scripts.compare.peers import error_model, subset
from scripts.compare.problems import Predictor

Z95 = 1.959964


def _held_out(rows: int) -> int:
    return min(rows // 10, max(600, rows // 25), 20_000)


def _width(errors: np.ndarray, std: np.ndarray) -> float:
    """The factor on the error bars with which 95% of held-out rows are covered."""
    return float(np.quantile(np.abs(errors) / std, 0.95, method="higher")) / Z95


def network(x: np.ndarray, y: np.ndarray, seed: int, steps: int = 12_000) -> Predictor:
    """Four layers of 128 that give a mean and a log variance, with one setting for every table."""
    torch.manual_seed(seed)
    inputs, targets = (torch.tensor(part).float() for part in subset(x, y, len(x), seed))
    held = _held_out(len(x))
    hidden = [part for width in (x.shape[1], 128, 128, 128) for part in (nn.Linear(width, 128), nn.SiLU())]
    net = nn.Sequential(*hidden, nn.Linear(128, 2))
    optimizer = torch.optim.AdamW(net.parameters(), betas=(0.9, 0.95), weight_decay=0.02, fused=True)
    cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=steps, cycle_momentum=False)

    def moments(rows: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_variance = net(rows).unbind(1)
        return mean, (log_variance.clamp(-20, 10) / 2).exp()

    least, best = math.inf, copy.deepcopy(net.state_dict())
    for step in range(1, steps + 1):
        batch = torch.randint(held, len(x), (256,))
        mean, std = moments(inputs[batch])
        (std.detach() * (std.log() + ((targets[batch] - mean) / std).square() / 2)).mean().backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        optimizer.zero_grad()
        cycle.step()
        if step % 200 == 0:
            with torch.no_grad():
                error = float((moments(inputs[:held])[0] - targets[:held]).square().mean())
            if error < least:
                least, best = error, copy.deepcopy(net.state_dict())
    net.load_state_dict(best)
    net.requires_grad_(False)
    mean, std = moments(inputs[:held])
    width = _width((targets[:held] - mean).numpy(), std.numpy())

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = moments(torch.tensor(new).float())
        return mean.double().numpy(), width * std.double().numpy()

    return predict


def realmlp(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """pytabkit's tuned defaults. It gives no error bars, so a model of its held-out errors does."""
    from pytabkit import RealMLP_TD_Regressor

    x, y = subset(x, y, len(x), seed)
    held = len(x) // 10
    model = RealMLP_TD_Regressor(device="cpu", n_threads=1, random_state=seed, verbosity=0)
    model.fit(x[held:], y[held:], X_val=x[:held], y_val=y[:held])
    errors = y[:held] - model.predict(x[:held])
    std = error_model(x[:held], errors, seed)
    return lambda new: (model.predict(new).astype(np.float64), std(new))


def _matern52(a: Tensor, b: Tensor) -> Tensor:
    squares = a.square().sum(1)[:, None] + b.square().sum(1) - 2 * a @ b.T
    t = (5 * squares.clamp(min=1e-20)).sqrt()
    return (1 + t + t * t / 3) * (-t).exp()


def exact_gp(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Matérn 5/2 with a length-scale per input: 60 Adam steps on 1,200 rows, prediction from 6,000."""
    inputs, targets = (torch.tensor(part) for part in subset(x, y, 6000, seed))
    log_scales = torch.full((x.shape[1],), math.log(x.shape[1]) / 2, dtype=torch.float64, requires_grad=True)
    log_variances = torch.tensor([0.0, -3.0], dtype=torch.float64, requires_grad=True)  # signal, noise
    optimizer = torch.optim.Adam([log_scales, log_variances], lr=0.15, betas=(0.8, 0.9))

    def root(rows: Tensor) -> Tensor:
        signal, noise = log_variances.exp()
        scaled, eye = rows / log_scales.exp(), torch.eye(len(rows), dtype=torch.float64)
        return torch.linalg.cholesky(signal * _matern52(scaled, scaled) + (noise + 1e-8) * eye)

    for _ in range(60):
        lower = root(inputs[:1200])
        white = torch.linalg.solve_triangular(lower, targets[:1200, None], upper=False)
        optimizer.zero_grad()
        (white.square().sum() / 2 + lower.diagonal().log().sum()).backward()
        optimizer.step()
    with torch.no_grad():
        lower, scales, (signal, noise) = root(inputs), log_scales.exp(), log_variances.exp()
        weights = torch.cholesky_solve(targets[:, None], lower)[:, 0]

    def block(new: Tensor) -> Tensor:
        cross = signal * _matern52(inputs / scales, new / scales)
        known = torch.linalg.solve_triangular(lower, cross, upper=False).square().sum(0)
        return torch.stack([weights @ cross, ((signal - known).clamp(min=0) + noise + 1e-8).sqrt()])

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, std = torch.cat([block(part) for part in torch.tensor(new).split(2000)], dim=1).numpy()
        return mean, std

    return predict
