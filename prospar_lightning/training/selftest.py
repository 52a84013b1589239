"""One rank's part in `prospar selftest`: train briefly on made-up rows, and note what happened."""

import json
import statistics
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from prospar_lightning.data.columns import Columns
from prospar_lightning.data.datamodule import ProSparDataModule
from prospar_lightning.data.synthetic import generate
from prospar_lightning.distributed.strategy import ExpertParallelStrategy
from prospar_lightning.gp.partition import partitioned_in
from prospar_lightning.training.environment import quiet_lightning
from prospar_lightning.training.module import ProSparModule

INPUTS = 5


@dataclass(frozen=True)
class Workload:
    accelerator: str
    precision: str
    num_experts: int
    active_experts: int = 16
    shortlist: int = 64
    batch_size: int = 256
    steps: int = 20
    replicas: int = 1
    partitions: int = 1
    fused: bool = True


class _Timer(Callback):
    def __init__(self) -> None:
        self.times: list[float] = []
        self.expert_bytes = 0

    def on_train_batch_end(self, trainer: Trainer, module: ProSparModule, outputs: Any, *_: Any) -> None:
        float(outputs["loss"])  # waits for the device
        self.times.append(time.perf_counter())
        tensors = [
            tensor
            for part in partitioned_in(module)
            for p in part.local_parameters()
            for tensor in (p, *trainer.optimizers[0].state[p].values())
        ]
        self.expert_bytes = sum(tensor.nbytes for tensor in tensors)


def run_workload(workload: Workload, folder: Path, callbacks: Sequence[Callback] = ()) -> Trainer:
    """Rank 0 writes model.ckpt and measures.json into the folder."""
    ranks, timer = workload.replicas * workload.partitions, _Timer()
    rows = np.concatenate(
        list(generate("gfunction", INPUTS, max(4 * workload.batch_size, 40 * workload.num_experts), seed=0))
    )
    data = ProSparDataModule(batch_size=workload.batch_size, holdout=0)
    data.use_array(rows, Columns([f"x{i}" for i in range(INPUTS)], "y"), seed=0)
    module = ProSparModule(
        workload.num_experts,
        active_experts=workload.active_experts,
        shortlist=workload.shortlist,
        fused=workload.fused,
        recipe="axes",
        linear_map=True,
        learning_rate=0.01,
    )
    with quiet_lightning():
        trainer = Trainer(
            accelerator=workload.accelerator,
            devices=ranks,
            strategy=ExpertParallelStrategy(workload.partitions) if ranks > 1 else "auto",
            precision=workload.precision,  # type: ignore[arg-type]
            max_steps=workload.steps,
            gradient_clip_val=0.5,
            callbacks=[timer, *callbacks],
            plugins=[LightningEnvironment()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, datamodule=data)
        trainer.save_checkpoint(folder / "model.ckpt", weights_only=True)
    if trainer.is_global_zero:
        step_seconds = statistics.median(np.diff(timer.times[workload.steps // 4 :]))
        (folder / "measures.json").write_text(
            json.dumps({"step_seconds": step_seconds, "expert_bytes": timer.expert_bytes})
        )
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    return trainer


if __name__ == "__main__":
    run_workload(Workload(**json.loads(sys.argv[1])), Path(sys.argv[2]))
