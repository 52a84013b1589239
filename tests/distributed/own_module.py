"""A user's own LightningModule with layers under two GPs. As a script, it trains under each layout."""

import json
import sys

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from prospar_lightning import ExpertParallelStrategy, ProSparError, ProSparGP

ROWS, BATCH = 96, 32
OPTIMIZERS = {
    "adam": lambda parameters: torch.optim.Adam(parameters, 0.02),
    # It makes its state when it is built.
    "adagrad": lambda parameters: torch.optim.Adagrad(parameters, 0.02, initial_accumulator_value=0.1),
    # These two look at whole tensors.
    "adafactor": lambda parameters: torch.optim.Adafactor(parameters, 0.02, eps=(1e-12, 1e-3)),
    "lbfgs": lambda parameters: torch.optim.LBFGS(parameters, max_iter=2, line_search_fn="strong_wolfe"),
}
QUIET = dict.fromkeys(
    ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
)
X = torch.rand(ROWS, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
Y = (4 * X[:, 0]).sin() * X[:, 1]


class DeepKernel(LightningModule):
    def __init__(self, optimizer):
        super().__init__()
        self.optimizer, self.held = optimizer, None
        self.features = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2)).double()
        self.gp = ProSparGP(
            2, 70, 3, active_experts=5, hyperparameter_precision=1.0, learn_routes=True
        ).double()
        self.other = ProSparGP(3, 3, 4).double()
        self.gp.initialize(self.features(X).detach(), Y)

    def on_train_start(self):
        self.held = len(self.gp.experts.q_mean)
        if not self.global_step:
            self.other.initialize(X, Y)

    def training_step(self, batch, batch_idx):
        x, y = batch
        mean, _ = self.gp(self.features(x))
        elbo = self.gp.elbo(self.features(x), y, ROWS, step=self.global_step) + self.other.elbo(x, y, ROWS)
        return (mean - y).square().mean() - elbo / ROWS

    def configure_optimizers(self):
        return OPTIMIZERS[self.optimizer](self.parameters())


def train(name, optimizer, epochs=2, partitions=None, devices=1, resume=None, own_sampler=False):
    trainer = Trainer(
        accelerator="cpu",
        devices=devices,
        strategy=ExpertParallelStrategy(partitions) if partitions else "auto",
        precision="64-true",
        max_epochs=epochs,
        gradient_clip_val=None if optimizer == "lbfgs" else 0.5,
        use_distributed_sampler=not own_sampler,
        **QUIET,
    )
    # Ranks start from different weights, as they do in a script that sets no seed.
    torch.manual_seed(trainer.global_rank)
    module, replicas = DeepKernel(optimizer), devices // (partitions or 1)
    sampler = torch.randperm(ROWS).tolist() if own_sampler else None
    if not own_sampler and not partitions:
        # What Lightning adds on several ranks.
        sampler = torch.utils.data.DistributedSampler(X, 1, 0)
    trainer.fit(module, DataLoader(TensorDataset(X, Y), BATCH // replicas, sampler=sampler), ckpt_path=resume)
    trainer.save_checkpoint(f"{name}.ckpt")
    # The module is whole again, and works without the other ranks.
    module.gp.elbo(module.features(X), Y).backward()
    torch.save({"held": module.held, "state": module.state_dict()}, f"{name}-{trainer.global_rank}.pt")


if __name__ == "__main__":
    jobs = json.loads(sys.argv[1])
    for job in jobs:
        train(**job)
    with pytest.raises(ProSparError, match="different inputs"):
        train(**jobs[0], own_sampler=True)
    torch.distributed.destroy_process_group()
