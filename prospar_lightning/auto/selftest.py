"""One rank's part in `prospar selftest`: train briefly on made-up rows, and record the model and its speed.

`cli/selftest.py` runs this module as a program, and compares the results of different layouts of devices.
"""

import json
import math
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
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

from prospar_lightning.auto.module import ProSparModule
from prospar_lightning.data.synthetic import generate
from prospar_lightning.distributed.strategy import ExpertParallelStrategy, default_layout
from prospar_lightning.gp.partition import partitioned_in
from prospar_lightning.io.columns import Columns
from prospar_lightning.training.datamodule import ProSparDataModule
from prospar_lightning.training.environment import quiet_lightning
from prospar_lightning.training.internals import stop_asking_for_sigterm

# The made-up rows have this many inputs, for each recipe that is tried.
INPUTS = {"axes": 5, "deep": 5, "nearest": 2}
# The profiler watches this many steps, near the end of a run.
PROFILED_STEPS = 2


@dataclass(frozen=True)
class Workload:
    """The settings of one run of `prospar selftest`: its model, its length, and how it uses the devices.

    The experts are divided among `partitions` devices, and `replicas` copies of that model share each batch.
    """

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
    """A callback that times the steps of a run, and profiles the last few to see how busy the device is.

    It synchronises with the GPU only where the timing or the profiling starts or ends, so that the host can
    run ahead as it does in any fit.
    """

    def __init__(self, workload: Workload) -> None:
        self.fused = workload.fused
        self.timed_from = workload.steps // 4
        self.profiled_from = workload.steps - PROFILED_STEPS - 1
        self.times: list[float] = []
        self.busy_seconds = 0.0  # the time for which the device works in one step
        self.expert_bytes = 0
        on_gpu = workload.accelerator == "cuda"
        self.device_type = DeviceType.CUDA if on_gpu else DeviceType.CPU
        self.profiler = profile(activities=[ProfilerActivity.CUDA if on_gpu else ProfilerActivity.CPU])

    @property
    def step_seconds(self) -> float:
        return (self.times[1] - self.times[0]) / (self.profiled_from - self.timed_from)

    def on_fit_start(self, trainer: Trainer, module: ProSparModule) -> None:
        """Switch the compiled CPU code on or off, as the test run asks.

        This is done after the model has been initialised, so that all runs start from the same weights.
        """
        for member in module.model.members.values():
            member.use_kernels(self.fused, module.description.training_rows)

    def on_train_start(self, trainer: Trainer, module: ProSparModule) -> None:
        stop_asking_for_sigterm(trainer)  # as `prospar fit` does

    def on_train_batch_end(self, trainer: Trainer, module: ProSparModule, outputs: Any, *_: Any) -> None:
        """Note the time where the timed and the profiled steps begin and end, and run the profiler."""
        step = trainer.global_step
        if step not in (self.timed_from, self.profiled_from, self.profiled_from + PROFILED_STEPS):
            return
        if module.device.type == "cuda":
            torch.cuda.synchronize()
        self.times.append(time.perf_counter())
        if step == self.profiled_from:
            self.expert_bytes = _expert_bytes(trainer, module)
            self.profiler.start()
        elif step > self.profiled_from:
            self.profiler.stop()
            events = [each for each in self.profiler.events() if each.device_type == self.device_type]
            spans = [(each.time_range.start, each.time_range.end) for each in events]
            self.busy_seconds = covered_length(spans) / 1e6 / PROFILED_STEPS


def covered_length(spans: list[tuple[float, float]]) -> float:
    """Return the length of the union of some intervals, which may overlap."""
    total = 0.0
    reached = -math.inf
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


def _expert_bytes(trainer: Trainer, module: ProSparModule) -> int:
    """Return the memory that this rank's experts take, with their optimiser's state."""
    parameters = [parameter for part in partitioned_in(module) for parameter in part.local_parameters()]
    states = [value for each in parameters for value in trainer.optimizers[0].state.get(each, {}).values()]
    return sum(tensor.nbytes for tensor in parameters + states)


def run_workload(workload: Workload, folder: Path, callbacks: Sequence[Callback] = ()) -> Trainer:
    """Train on made-up rows as the workload says, and return the Trainer.

    The first rank writes the model to model.ckpt in `folder`, and its time and memory to measures.json.
    """
    ranks = workload.ranks
    timer = _Timer(workload)
    inputs = INPUTS[workload.recipe]
    row_count = max(4 * workload.batch_size, 40 * workload.num_experts)
    rows = np.concatenate(list(generate("gfunction", inputs, row_count, seed=0)))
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
        measures = {
            "step_seconds": timer.step_seconds,
            "waiting_share": max(0.0, 1 - timer.busy_seconds / timer.step_seconds),
            "expert_bytes": timer.expert_bytes,
        }
        chosen = default_layout(module, ranks, ranks).partitions == workload.partitions
        (folder / "measures.json").write_text(json.dumps(measures | {"default": chosen}))
    return trainer


def main(workloads: str, folder: str) -> None:
    """Run each workload of the JSON list `workloads`, with its results in a numbered folder under `folder`.

    All the workloads must have the same number of ranks, because the ranks are started only once.
    """
    for number, workload in enumerate(json.loads(workloads)):
        run_workload(Workload(**workload), Path(folder, str(number)))
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


if __name__ == "__main__":
    main(*sys.argv[1:])
