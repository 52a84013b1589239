"""A small problem, and classes of a user's own, for the tests of the framework."""

import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

from prospar_lightning import ElboModule, ProSparGP, kernels, means

QUIET = dict.fromkeys(
    ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
)
ROWS, BATCH, NOISE = 240, 40, 0.05


def chirp(x):
    """It is slow on the left and quick on the right."""
    return torch.sin(12 * x[:, 0] ** 3) * torch.cos(2 * x[:, 1]) + x[:, 1]


def rows(count=ROWS, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(count, 2, generator=generator)
    return x, chirp(x) + NOISE * torch.randn(count, generator=generator)


def loader(count=ROWS, seed=0, batch_size=BATCH, **options):
    return DataLoader(TensorDataset(*rows(count, seed)), batch_size, **options)


def small(num_rows=None, **options):
    return ElboModule(ProSparGP(2, 4, 5, **options), num_rows)


def trainer(**options):
    return Trainer(**{"accelerator": "cpu", "num_sanity_val_steps": 0} | QUIET | options)


class RationalQuadratic(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.log_shape = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, squared_distance):
        shape = self.log_shape.exp()
        return (1 + squared_distance / (2 * shape)) ** -shape


class Ramp(means.Mean):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor([0.1, 0.5]))

    def forward(self, x):
        return x @ self.slope
