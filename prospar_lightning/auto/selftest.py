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

from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.data.synthetic import generate
from prospar_lightning.distributed.strategy import ExpertParallelStrategy, default_layout
from prospar_lightning.gp.partition import partitioned_in
from prospar_lightning.io.columns import Columns
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.environment import quiet_lightning
from prospar_lightning.training.internals import stop_asking_for_sigterm

# Those of the made-up rows, for each recipe that is tried.
INPUTS = {"axes": 5, "deep": 5, "nearest": 2}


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
    recipe: str = "axes"

    @property
    def ranks(self) -> int:
        return self.replicas * self.partitions


class _Timer(Callback):
    def __init__(self, fused: bool) -> None:
        self.fused = fused
        self.times: list[float] = []
        self.expert_bytes = 0

    def on_fit_start(self, trainer: Trainer, module: ProSparModule) -> None:
        """Only now, so that all runs start from the same weights."""
        for member in module.model.members.values():
            member.use_kernels(self.fused, module.description.training_rows)

    def on_train_start(self, trainer: Trainer, module: ProSparModule) -> None:
        stop_asking_for_sigterm(trainer)  # as `prospar fit` does

    def on_train_batch_end(self, trainer: Trainer, module: ProSparModule, outputs: Any, *_: Any) -> None:
        float(outputs["loss"])  # waits for the device
        self.times.append(time.perf_counter())
        tensors = [
            tensor
            for part in partitioned_in(module)
            for p in part.local_parameters()
            for tensor in (p, *trainer.optimizers[0].state.get(p, {}).values())
        ]
        self.expert_bytes = sum(tensor.nbytes for tensor in tensors)


def run_workload(workload: Workload, folder: Path, callbacks: Sequence[Callback] = ()) -> Trainer:
    """Rank 0 writes model.ckpt and measures.json into the folder."""
    ranks, timer, inputs = workload.ranks, _Timer(workload.fused), INPUTS[workload.recipe]
    rows = np.concatenate(
        list(generate("gfunction", inputs, max(4 * workload.batch_size, 40 * workload.num_experts), seed=0))
    )
    data = ProSparDataModule(batch_size=workload.batch_size, holdout=0)
    data.use_array(rows, Columns([f"x{i}" for i in range(inputs)], "y"), seed=0)
    experts: dict[str, Any] = {"linear_map": True, "learning_rate": 0.01}
    experts |= {name: getattr(workload, name) for name in ("num_experts", "active_experts", "shortlist")}
    module = ProSparModule(recipe=workload.recipe, **(experts if workload.recipe == "axes" else {}))
    with quiet_lightning():
        trainer = Trainer(
            accelerator=workload.accelerator,
            devices=ranks,
            strategy=ExpertParallelStrategy(workload.partitions) if ranks > 1 else "auto",
            precision=workload.precision,  # type: ignore[arg-type]
            max_steps=workload.steps,
            gradient_clip_val=0.5 if workload.precision == "64-true" else None,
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
        measures = {"step_seconds": step_seconds, "expert_bytes": timer.expert_bytes}
        chosen = default_layout(module, ranks, ranks).partitions == workload.partitions
        (folder / "measures.json").write_text(json.dumps(measures | {"default": chosen}))
    return trainer


def main(workloads: str, folder: str) -> None:
    """They have the same number of ranks, which start only once."""
    for number, workload in enumerate(json.loads(workloads)):
        run_workload(Workload(**workload), Path(folder, str(number)))
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
