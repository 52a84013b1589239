"""Run on several ranks: trains under each layout in turn, so that the processes start only once."""

import json
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer

from prospar_lightning import ExpertParallelStrategy, ProSparDataModule, ProSparModule
from prospar_lightning.gp.prospar import tiles
from tests.helpers import shorten_starts

STEPS = 20
GROUPS = set()
MODELS = {
    "dense": {"num_experts": 7, "active_experts": 7, "expert_dropout": 0.6},
    "routed": {"num_experts": 101, "active_experts": 5, "expert_dropout": 0.1, "shortlist": 32},
    # A network trains, its experts are placed on it, and they train beside others, all within these steps.
    # It has two targets, which share the network.
    "blend": {"num_experts": 9, "active_experts": 3, "recipe": "exact+curved+nearest+axes"},
}


class Recorder(Callback):
    def __init__(self, folder):
        self.folder, self.losses, self.gradients = folder, [], []

    def on_train_start(self, trainer, module):
        members = module.model.members.items()
        split = {name: member.gp for name, member in members if name[:4] in ("curv", "axes", "near")}
        self.ids = {name: gp.partition.expert_ids(gp.num_experts) for name, gp in split.items()}

    def on_before_optimizer_step(self, trainer, module, optimizer):
        trained = [(name, p) for name, p in module.model.named_parameters() if p.requires_grad]
        self.gradients.append(
            {name: 0 * p.detach() if p.grad is None else p.grad.clone() for name, p in trained}
        )

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        self.losses.append(trainer.strategy.reduce(outputs["loss"].clone()).item())
        if trainer.global_step == STEPS // 2 and batch_idx % 2:
            trainer.save_checkpoint(self.folder / "half.ckpt", weights_only=False)


def train(folder, model, strategy="auto", resume=None, devices=1, nodes=1, **options):
    recorder, data = (
        Recorder(Path(folder)),
        ProSparDataModule(
            "shards", test="shards", target=None if model == "blend" else "drag", batch_size=45
        ),
    )
    module = ProSparModule(
        num_inducing=4, linear_map=True, learning_rate=0.02, **{"recipe": "axes"} | MODELS[model] | options
    )
    trainer = Trainer(
        accelerator="cpu",
        devices=devices,
        num_nodes=nodes,
        strategy=strategy,
        precision="64-true",
        max_steps=STEPS,
        gradient_clip_val=0.3,
        accumulate_grad_batches=2,
        callbacks=[recorder],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, datamodule=data, ckpt_path=resume)
    trainer.save_checkpoint(f"{folder}/model.ckpt", weights_only=False)
    record = {
        "ids": recorder.ids,
        "groups": list(GROUPS),
        "weights": torch.cat([p.detach().flatten() for name, p in module.model.named_parameters()]),
        "losses": recorder.losses,
        "gradients": recorder.gradients,
        "scores": trainer.test(
            ProSparModule(), datamodule=data, ckpt_path=f"{folder}/model.ckpt", verbose=False
        )[0],
    }
    torch.save(record, f"{folder}/rank{trainer.global_rank}.pt")


def in_turn(values, *arguments, all_reduce=torch.distributed.all_reduce, group=None, **options):
    """DDP's own exchange would not come through here, and could overlap with that of another group."""
    assert not options.get("async_op")
    GROUPS.add(tuple(torch.distributed.get_process_group_ranks(group or torch.distributed.group.WORLD)))
    return all_reduce(values, *arguments, group=group, **options)


if __name__ == "__main__":
    torch.distributed.all_reduce = in_turn
    shorten_starts(pytest.MonkeyPatch())
    tiles.SLOTS_WORTH_COUNTING = 0
    for job in json.loads(sys.argv[1]):
        partitions = job.pop("partitions")
        train(**job, strategy=ExpertParallelStrategy(partitions) if partitions else "ddp")
    torch.distributed.destroy_process_group()
