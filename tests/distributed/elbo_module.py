"""Trains an `ElboModule` with a user's own parts and heavy tails. As a script, it tries each layout."""

import json
import sys

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import WeightAveraging
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from prospar_lightning import ElboModule, ExpertParallelStrategy, ProSparDataModule, ProSparError, ProSparGP
from tests.training.plain import BATCH, Ramp, RationalQuadratic, rows, trainer

TRAINING, NEW = ([part.double() for part in rows(count, seed)] for count, seed in [(120, 0), (24, 1)])


class Insides(Callback):
    """Looks into the model while its experts are partitioned."""

    def on_train_end(self, trainer, module):
        gp, x = module.gp, NEW[0][:5]
        self.held = len(gp.experts.q_mean)
        with torch.no_grad():
            self.seen = [gp.lengthscales(), gp.inducing_points(), gp.kl_divergence()]
            self.seen += [gp.latent(x), gp.covariance(x), gp.expert_weights(x), gp.noise_variance(x)]


def train(name, data, partitions=None, devices=1, resume=None, epochs=4, averaging=False):
    insides = Insides()
    fitter = trainer(
        devices=devices,
        strategy="auto" if devices == 1 else "ddp" if partitions == 0 else ExpertParallelStrategy(partitions),
        precision="64-true",
        max_epochs=epochs,
        gradient_clip_val=0.5,
        callbacks=[insides, *[WeightAveraging()] * averaging],
    )
    replicas = devices // (partitions or 1)
    if data == "table":
        # The built-in kernel takes the compiled path.
        module = ElboModule(ProSparGP(2, 7, 4, active_experts=3))
        table = ProSparDataModule(tuple(TRAINING), val=tuple(NEW), test=tuple(NEW), batch_size=BATCH)
        fitter.fit(module, datamodule=table, ckpt_path=resume)
        evaluation = {"datamodule": table}
    else:
        parts = {"kernel": RationalQuadratic(), "mean": Ramp(), "likelihood": "student_t"}
        module = ElboModule(ProSparGP(2, 7, 4, **parts)).double()
        # On several ranks Lightning adds this sampler.
        sampler = DistributedSampler(TRAINING[0], 1, 0) if devices == 1 else None
        loader = DataLoader(TensorDataset(*TRAINING), BATCH // replicas, sampler=sampler)
        evaluation = {"dataloaders": DataLoader(TensorDataset(*NEW), 5)}
        fitter.fit(module, loader, evaluation["dataloaders"], ckpt_path=resume)
    fitter.save_checkpoint(f"{name}.ckpt")
    scores = fitter.validate(module, verbose=False, **evaluation) + fitter.test(
        module, verbose=False, **evaluation
    )
    predictions = fitter.predict(module, DataLoader(NEW[0], 5))
    record = {
        "state": module.state_dict(),
        "insides": insides.seen,
        "scores": scores,
        "held": insides.held,
        "means": torch.cat([mean for mean, _ in predictions]),
    }
    torch.save(record, f"{name}-{fitter.global_rank}.pt")


if __name__ == "__main__":
    for job in json.loads(sys.argv[1]):
        train(**job)
    with pytest.raises(ProSparError, match="WeightAveraging keeps a whole copy"):
        train("refused", "loader", partitions=2, devices=2, averaging=True)
    torch.distributed.destroy_process_group()
