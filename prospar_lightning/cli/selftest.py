"""The command `prospar selftest`, which checks and times training on this machine's devices.

It trains briefly under every layout, which is a division of the devices into replicas × partitions. Replicas
share out the rows of a batch, and partitions share out the experts. The results must agree with those of one
CPU process. It then takes each kind of model through `fit` and `predict`. Other processes do the training
(see `auto/selftest.py`), so that this one never holds a GPU.
"""

import itertools
import json
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prospar_lightning.cli.parsing import new_parser
from prospar_lightning.errors import ProSparError, require_at_least

if TYPE_CHECKING:
    from prospar_lightning.auto.selftest import Workload

log = logging.getLogger(__name__)

# The largest difference from the CPU that is allowed in any parameter, after training in float64.
TOLERANCE = 1e-8
# The number of last lines of a failed process's output that are shown.
SHOWN_LINES = 30
# The largest difference from the CPU that is allowed in a predicted mean or standard deviation.
PREDICTION_TOLERANCE = 1e-6
# The number of rows of the synthetic table on which each kind of model is fitted.
ROWS = 500
# The standard deviation of that table's noise. Its target has a standard deviation of 0.8.
NOISE = 0.05
# The number of further steps that each fit takes when it is resumed.
RESUMED_STEPS = 20
# The largest test RMSE that passes. These short fits give 0.05 to 0.2, depending on the kind of model.
MOST_ERROR = 0.3
# The smallest share of the test rows that the 95% intervals must hold.
LEAST_COVERAGE = 0.8
# The label, the recipe and the number of steps of each fit on that table. The first has no recipe, and enough
# steps for model selection to run.
KINDS = {
    "model selection": (None, 400),
    "exact GP": ("exact", 100),
    "experts": ("rough", 100),
    "network": ("deep", 100),
    "nearest": ("nearest", 100),
}

# Pairs of (replicas, partitions).
Layouts = list[tuple[int, int]]
# Short training runs, under the label of the model that they train.
WorkloadsByLabel = dict[str, list["Workload"]]
# For each training run, its measurements and the content of its checkpoint.
Results = dict["Workload", dict[str, Any]]


def run_module(module: str, *arguments: object) -> str:
    """Run `python -m module arguments` in a new process, and return its standard output.

    Each rank gets one thread, so that more ranks use more cores. SLURM's variables are removed from the
    environment, so that the process does not take itself for one task of a job, even under srun.
    """
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SLURM_")}
    command = [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(command, env=environment | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True)
    if done.returncode:
        log.info("\n".join((done.stdout + done.stderr).splitlines()[-SHOWN_LINES:]))
        raise ProSparError(
            f"A run of the self-test failed with code {done.returncode}. Please report all of this output."
        )
    return done.stdout


def run_workloads(workloads: Iterable["Workload"]) -> Results:
    """Run the self-test's short training runs, the `workloads`, in other processes, and return the results.

    Each distinct workload maps to one dict, which holds its measurements, such as the time of a step, and the
    content of its checkpoint. Workloads with the same number of ranks share one launch of their processes.
    """
    from prospar_lightning.checkpoint.storage import read_checkpoint

    launches: dict[int, list[Workload]] = {}
    for workload in dict.fromkeys(workloads):
        launches.setdefault(workload.ranks, []).append(workload)
    results = {}
    for together in launches.values():
        with tempfile.TemporaryDirectory() as name:
            run_module("prospar_lightning.auto.selftest", json.dumps(list(map(asdict, together))), name)
            for number, workload in enumerate(together):
                measures = json.loads(Path(name, f"{number}/measures.json").read_text())
                results[workload] = measures | read_checkpoint(Path(name, f"{number}/model.ckpt"))
    return results


def _under_layouts(reference: "Workload", accelerator: str, layouts: Layouts) -> list["Workload"]:
    """Return a copy of the short training run `reference` for each way of dividing the devices.

    Each of the `layouts` is a pair (replicas, partitions). Replicas share out the rows of a batch, and
    partitions share out the model's experts. All copies run on `accelerator`.
    """
    return [
        replace(reference, accelerator=accelerator, replicas=replicas, partitions=partitions)
        for replicas, partitions in layouts
    ]


def _check_agreement(
    references: dict[str, "Workload"], by_label: WorkloadsByLabel, results: Results
) -> list[str]:
    """Check that training on the devices under test gives the same parameters as training on one CPU.

    For each model's label, `references` holds the run on one CPU, and `by_label` the runs to compare with it.
    `results` holds the checkpoints of all runs. The largest difference of each run is logged. Returns a
    description of each difference that exceeds `TOLERANCE`.
    """
    log.info("Largest difference from the CPU's kernels in any parameter, after 20 steps in float64:")
    faults = []
    for label, reference in references.items():
        for workload in by_label[label]:
            state = results[workload]["state_dict"]
            layout = f"{workload.replicas}×{workload.partitions}"
            gap = max(
                float((state[name].double() - value).abs().max().nan_to_num(float("inf")))
                for name, value in results[reference]["state_dict"].items()
                if value.numel()
            )
            log.info(f"  {workload.accelerator} {layout} {label:<7} {gap:.1e}")
            if gap > TOLERANCE:
                faults.append(f"{layout} {label} differs by {gap:.1e}")
    return faults


def _whole_path(accelerator: str, devices: int, folder: Path) -> list[str]:
    """Fit, resume and predict with each kind of model on a small synthetic table, as an end-to-end test.

    The commands run on `devices` devices of the `accelerator`, and write into `folder`. Returns a description
    of each failed check: a high RMSE, a low coverage, or predictions that differ from the CPU's.
    """
    import numpy as np

    from prospar_lightning.data.synthetic import generate
    from prospar_lightning.surrogate.loaded import load

    log.info(f"Fitting, resuming and predicting on {devices} device(s), in float32:")
    train, test = (next(generate("gfunction", 2, ROWS, seed, NOISE)) for seed in (0, 1))
    x = test[:, :-1]
    y = test[:, -1]
    np.save(folder / "train.npy", train)
    np.save(folder / "new.npy", x)
    on_devices = [f"--trainer.accelerator={accelerator}", f"--trainer.devices={devices}"]
    faults = []
    for number, (kind, (recipe, steps)) in enumerate(KINDS.items()):
        options = [f"--model.recipe={recipe}"] if recipe else []
        run = folder / str(number)
        fit = ["fit", f"--data.train={folder / 'train.npy'}", f"--trainer.default_root_dir={run}", *options]
        run_module("prospar_lightning", *fit, *on_devices, f"--trainer.max_steps={steps}")
        resumed = [f"--trainer.max_steps={steps + RESUMED_STEPS}", "--ckpt_path=last"]
        run_module("prospar_lightning", *fit, *on_devices, *resumed)
        files = [f"--ckpt_path={run / 'model.ckpt'}", f"--data.predict={folder / 'new.npy'}"]
        run_module("prospar_lightning", "predict", *files, f"--output={run / 'out.csv'}", *on_devices)

        mean, std, lower, upper = np.loadtxt(run / "out.csv", delimiter=",", skiprows=1).T
        on_cpu = load(run / "model.ckpt").predict(x, return_std=True)
        gap = np.abs(np.subtract(on_cpu, [mean, std])).max()
        error = np.sqrt(np.mean((mean - y) ** 2))
        coverage = np.mean((lower < y) & (y < upper))
        log.info(f"  {kind:<17}RMSE {error:.3f}, coverage {coverage:.3f}, difference from the CPU {gap:.1e}")
        if not error <= MOST_ERROR:
            faults.append(f"the RMSE of {kind} is over {MOST_ERROR:.2f}")
        if not coverage >= LEAST_COVERAGE:
            faults.append(f"the coverage of {kind} is under {LEAST_COVERAGE}")
        if not gap <= PREDICTION_TOLERANCE:
            faults.append(f"the predictions of {kind} differ from the CPU's by {gap:.1e}")
    return faults


def _log_speeds(by_label: WorkloadsByLabel, results: Results) -> None:
    """Log a table of the time and the memory that a training step took in each of the self-test's runs.

    `by_label` lists the runs of each model, and `results` holds their measurements. In each list, the first
    run must be the one on a single CPU core, and the second the one on a single device. The speed-ups are
    relative to those two.
    """
    log.info("Speed of a step. A star marks the layout that fit would choose.")
    row = "  {:<9}{:>8}  {:<11}{:>9}{:>12}{:>14}{:>14}{:>22}".format
    log.info(
        row(
            "model",
            "batch",
            "layout",
            "ms",
            "× one core",
            "× one device",
            "device waits",
            "experts, MiB a rank",
        )
    )
    for label, workloads in by_label.items():
        core_seconds, device_seconds = (results[workload]["step_seconds"] for workload in workloads[:2])
        for workload in dict.fromkeys(workloads):
            found = results[workload]
            seconds = found["step_seconds"]
            star = "*" if found["default"] and workload.ranks > 1 else ""
            layout = f"{workload.accelerator} {workload.replicas}×{workload.partitions}{star}"
            figures = (
                f"{1000 * seconds:.1f}",
                f"{core_seconds / seconds:.2f}",
                f"{device_seconds / seconds:.2f}",
            )
            log.info(
                row(
                    label,
                    f"{workload.batch_size:,}",
                    layout,
                    *figures,
                    f"{found['waiting_share']:.0%}",
                    f"{found['expert_bytes'] / 2**20:.1f}",
                )
            )


def run(arguments: list[str]) -> None:
    """Parse the arguments of `prospar selftest`, run all checks, and raise an error if any of them fails."""
    parser = new_parser(
        "selftest", "[options]", "It tries every layout of the devices, as replicas × partitions."
    )
    parser.add_argument(
        "--devices", type=int | None, help="How many devices. Default: all GPUs, or 2 CPU processes."
    )
    parser.add_argument(
        "--accelerator", choices=["auto", "cpu", "cuda"], default="auto", help="cpu, cuda or auto."
    )
    parser.add_argument("--num_experts", type=int, default=2048, help="Experts in the timed runs.")
    parser.add_argument("--batch_size", type=int, default=65_536, help="Rows a step in the timed runs.")
    options = parser.parse_args(arguments[1:])
    for name in ("devices", "num_experts", "batch_size"):
        require_at_least(f"--{name}", options[name], 1)

    import torch

    from prospar_lightning.auto.selftest import Workload
    from prospar_lightning.gp.names import GROUPS
    from prospar_lightning.training.devices import default_accelerator, warn_of_unusable_gpu
    from prospar_lightning.training.machine import describe_machine

    log.info("\n  ".join(["This machine:", *describe_machine()]))
    warn_of_unusable_gpu()
    accelerator = default_accelerator(options.accelerator)
    devices = options.devices or (torch.cuda.device_count() if accelerator == "cuda" else 2)
    several = [
        (devices // count, count) for count in range(1, min(devices, GROUPS) + 1) if devices % count == 0
    ]
    layouts = list(dict.fromkeys([(1, 1), *several]))
    precise = Workload("cpu", "64-true", num_experts=100)
    references = {
        "routed": replace(precise, active_experts=8, shortlist=32),
        "dense": replace(precise, active_experts=100, shortlist=100),
        "nearest": replace(precise, recipe="nearest", num_experts=300),
    }
    # GPUs run plain torch in place of the fused CPU kernels, so plain torch is checked even on a CPU.
    checks = {
        name: _under_layouts(replace(each, fused=False), accelerator, layouts)
        for name, each in references.items()
    }
    large = Workload("cpu", "32-true", options.num_experts, batch_size=options.batch_size, steps=13)
    # A row costs the network and `nearest` more time than it costs the experts, so their batch is smaller.
    smaller = replace(large, batch_size=max(devices, options.batch_size // 8))
    on_one_core = {
        "experts": large,
        "network": replace(smaller, recipe="deep"),
        "nearest": replace(smaller, recipe="nearest"),
    }
    timed = {name: [each, *_under_layouts(each, accelerator, layouts)] for name, each in on_one_core.items()}
    log.info(
        f"Training small models under {len(layouts)} layout(s), to check their results and time them. "
        "A layout D × E shares each batch among D copies of the model, and each copy among E devices."
    )
    results = run_workloads(itertools.chain(references.values(), *checks.values(), *timed.values()))
    faults = _check_agreement(references, checks, results)
    _log_speeds(timed, results)
    with tempfile.TemporaryDirectory() as folder:
        faults += _whole_path(accelerator, devices, Path(folder))
    if faults:
        raise ProSparError(f"The self-test failed: {'; '.join(faults)}. Please report all of this output.")
    log.info("The self-test passed: every layout agrees with the CPU, and every kind of model works.")
