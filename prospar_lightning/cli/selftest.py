"""prospar selftest. Each run is a process of its own, so that this one never holds a GPU."""

import json
import logging
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prospar_lightning.cli.parsing import new_parser
from prospar_lightning.errors import ProSparError, require_at_least

if TYPE_CHECKING:
    from prospar_lightning.training.selftest import Workload

log = logging.getLogger(__name__)

TOLERANCE = 1e-8
SHOWN_LINES = 30
# Enough rows and steps for a race. The surface's spread is 0.8.
ROWS, STEPS, NOISE = 1000, 400, 0.05
MOST_ERROR, LEAST_COVERAGE = 3 * NOISE, 0.85

Layouts = list[tuple[int, int]]


def run_module(module: str, *arguments: object) -> str:
    """With one thread a rank, so that more ranks means more cores. It is alone, even under srun."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, env=environment | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)
    if done.returncode:
        log.info("\n".join((done.stdout + done.stderr).splitlines()[-SHOWN_LINES:]))
        raise ProSparError(f"That run failed with code {done.returncode}. Please report all of this output.")
    return done.stdout


def _run(workload: "Workload") -> dict[str, Any]:
    from prospar_lightning.checkpoint.storage import read_checkpoint

    with tempfile.TemporaryDirectory() as folder:
        run_module("prospar_lightning.training.selftest", json.dumps(asdict(workload)), folder)
        measures = json.loads(Path(folder, "measures.json").read_text())
        return measures | read_checkpoint(Path(folder, "model.ckpt"))


def _agreement(accelerator: str, layouts: Layouts) -> list[str]:
    """Returns the faults."""
    from prospar_lightning.training.selftest import Workload

    log.info("Largest difference from the CPU's kernels in any parameter, after 20 steps in float64:")
    faults = []
    for label, active in {"routed": 8, "dense": 100}.items():
        reference = Workload(
            "cpu", "64-true", num_experts=100, active_experts=active, shortlist=max(32, active)
        )
        expected = _run(reference)["state_dict"]
        for replicas, partitions in layouts:
            # Plain torch is what GPUs run, so it is tried on a CPU too.
            workload = replace(
                reference, accelerator=accelerator, replicas=replicas, partitions=partitions, fused=False
            )
            state = _run(workload)["state_dict"]
            gap = max(
                float((state[name].double() - value).abs().max().nan_to_num(float("inf")))
                for name, value in expected.items()
                if value.numel()
            )
            log.info(f"  {accelerator} {replicas}×{partitions} {label:<7} {gap:.1e}")
            faults += [f"{replicas}×{partitions} {label} differs by {gap:.1e}"] * (gap > TOLERANCE)
    return faults


def _whole_path(accelerator: str, devices: int, folder: Path) -> list[str]:
    import numpy as np

    from prospar_lightning.data.synthetic import generate
    from prospar_lightning.surrogate.loaded import load

    log.info(f"The whole path on {devices} device(s), in float32: race, training, error bars, prediction:")
    train, test = (next(generate("gfunction", 2, ROWS, seed, NOISE)) for seed in (0, 1))
    np.save(folder / "train.npy", train)
    np.save(folder / "new.npy", test[:, :-1])
    on, model = (
        [f"--trainer.accelerator={accelerator}", f"--trainer.devices={devices}"],
        folder / "run/model.ckpt",
    )
    # An exact GP would win, and leave the devices nothing to train.
    options = [
        "--model.store_rows=false",
        f"--trainer.max_steps={STEPS}",
        f"--trainer.default_root_dir={model.parent}",
    ]
    run_module("prospar_lightning", "fit", f"--data.train={folder / 'train.npy'}", *options, *on)
    files = [f"--ckpt_path={model}", f"--data.predict={folder / 'new.npy'}", f"--output={folder / 'out.csv'}"]
    run_module("prospar_lightning", "predict", *files, *on)
    mean, std, lower, upper = np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1).T
    gap = np.abs(np.subtract(load(model).predict(test[:, :-1], return_std=True), [mean, std])).max()
    y = test[:, -1]
    error, coverage = np.sqrt(np.mean((mean - y) ** 2)), np.mean((lower < y) & (y < upper))
    findings = {
        f"test RMSE {error:.3f} (at most {MOST_ERROR:.2f})": error <= MOST_ERROR,
        f"coverage {coverage:.3f} (at least {LEAST_COVERAGE})": coverage >= LEAST_COVERAGE,
        f"predictions differ from the CPU's by {gap:.1e} (at most {100 * TOLERANCE:g})": gap
        <= 100 * TOLERANCE,
    }
    log.info("\n".join(f"  {finding}" for finding in findings))
    return [finding for finding, good in findings.items() if not good]


def _speed(single: "Workload", layouts: Layouts) -> None:
    log.info(f"Speed with {single.num_experts:,} experts and batches of {single.batch_size:,}:")
    trials = [replace(single, replicas=replicas, partitions=partitions) for replicas, partitions in layouts]
    core = None
    for workload in dict.fromkeys([replace(single, accelerator="cpu"), *trials]):
        measured = _run(workload)
        core = core or measured["step_seconds"]
        log.info(
            f"  {workload.accelerator} {workload.replicas}×{workload.partitions} "
            f"{1000 * measured['step_seconds']:7.1f} ms a step, {core / measured['step_seconds']:.2f}× one "
            f"core; experts and their Adam state take {measured['expert_bytes'] / 2**20:.1f} MiB a rank"
        )


def run(arguments: list[str]) -> None:
    parser = new_parser("selftest", "[options]", "It tries every layout of them, as replicas × partitions.")
    parser.add_argument("--devices", type=int | None, help="Default: all GPUs, or 2 CPU processes.")
    parser.add_argument(
        "--accelerator", choices=["auto", "cpu", "cuda"], default="auto", help="cpu, cuda or auto."
    )
    parser.add_argument("--num_experts", type=int, default=2048, help="J in the timed runs.")
    parser.add_argument("--batch_size", type=int, default=65_536, help="The batch in the timed runs.")
    options = parser.parse_args(arguments[1:])
    for name in ("devices", "num_experts", "batch_size"):
        require_at_least(f"--{name}", options[name], 1)

    import torch

    from prospar_lightning.gp.names import GROUPS
    from prospar_lightning.training.devices import default_accelerator, warn_of_unusable_gpu
    from prospar_lightning.training.machine import describe_machine
    from prospar_lightning.training.selftest import Workload

    log.info("\n  ".join(["This machine:", *describe_machine()]))
    warn_of_unusable_gpu()
    accelerator = default_accelerator(options.accelerator)
    devices = options.devices or (torch.cuda.device_count() if accelerator == "cuda" else 2)
    several = [
        (devices // count, count) for count in range(1, min(devices, GROUPS) + 1) if devices % count == 0
    ]
    layouts = list(dict.fromkeys([(1, 1), *several]))
    faults = _agreement(accelerator, layouts)
    with tempfile.TemporaryDirectory() as folder:
        faults += _whole_path(accelerator, devices, Path(folder))
    _speed(Workload(accelerator, "32-true", options.num_experts, batch_size=options.batch_size), layouts)
    if faults:
        raise ProSparError(f"The self-test failed: {'; '.join(faults)}. Please report all of this output.")
    log.info("All layouts agree, and the whole path works.")
