"""prospar selftest"""

import json
import logging
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from prospar_lightning.cli.parsing import new_parser
from prospar_lightning.errors import ProSparError, require_at_least

log = logging.getLogger(__name__)

TOLERANCE = 1e-8


def _run(trial: Any) -> dict[str, Any]:
    from prospar_lightning.checkpoint.storage import read_checkpoint

    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "prospar_lightning.training.selftest",
            json.dumps(asdict(trial)),
            folder,
        ]
        # One thread a rank, so that more ranks means more cores.
        done = subprocess.run(
            command, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True
        )
        if done.returncode:
            reason = (done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1]
            raise ProSparError(f"The {trial.replicas}×{trial.partitions} run failed: {reason}")
        return json.loads((Path(folder) / "measures.json").read_text()) | read_checkpoint(
            Path(folder) / "model.ckpt"
        )


def run(arguments: list[str]) -> None:
    parser = new_parser("selftest", "[options]", "It tries every layout of this machine's devices.")
    parser.add_argument("--devices", type=int | None, help="Default: all GPUs, or 2 CPU processes.")
    parser.add_argument(
        "--accelerator", choices=["auto", "cpu", "cuda"], default="auto", help="cpu, cuda or auto."
    )
    parser.add_argument("--num_experts", type=int, default=2048, help="J in the timed runs.")
    parser.add_argument("--batch_size", type=int, default=65_536, help="The batch in the timed runs.")
    options = parser.parse_args(arguments[1:])

    import torch

    from prospar_lightning.gp.partition import GROUPS
    from prospar_lightning.training.environment import default_accelerator
    from prospar_lightning.training.selftest import Trial

    accelerator = default_accelerator(options.accelerator)
    devices = options.devices or (torch.cuda.device_count() if accelerator == "cuda" else 2)
    require_at_least("--devices", devices, 2)
    layouts = [
        (devices // count, count) for count in range(1, min(devices, GROUPS) + 1) if devices % count == 0
    ]

    log.info(f"Largest difference from one process in any parameter after 20 steps ({accelerator}, float64):")
    worst = 0.0
    for label, active in {"routed": 8, "dense": 100}.items():
        single = Trial(
            accelerator, 1, 1, "64-true", steps=20, num_experts=100, active_experts=active, batch_size=256
        )
        expected = _run(single)["state_dict"]
        for replicas, partitions in layouts:
            state = _run(replace(single, replicas=replicas, partitions=partitions))["state_dict"]
            gap = max(
                float((state[name].double() - value).abs().max().nan_to_num(torch.inf))
                for name, value in expected.items()
                if value.numel()
            )
            worst = max(worst, gap)
            log.info(f"  {replicas}×{partitions} {label:<7} {gap:.1e}")

    log.info(
        f"Speed with {options.num_experts:,} experts and batches of {options.batch_size:,} (replicas × "
        "partitions):"
    )
    single = Trial(accelerator, 1, 1, "32-true", 20, options.num_experts, 16, options.batch_size)
    alone = _run(single)
    for replicas, partitions in [(1, 1), *layouts]:
        measured = (
            alone
            if replicas * partitions == 1
            else _run(replace(single, replicas=replicas, partitions=partitions))
        )
        log.info(
            f"  {replicas}×{partitions}  {1000 * measured['step_seconds']:7.1f} ms a step, "
            f"{alone['step_seconds'] / measured['step_seconds']:.2f}× one device; experts and their Adam "
            "state "
            f"take {measured['expert_bytes'] / 2**20:.1f} MiB a rank"
        )
    if worst > TOLERANCE:
        raise ProSparError(
            f"Layouts differ by {worst:.1e}, more than {TOLERANCE:g}. Train on one device, and report "
            "this output."
        )
    log.info("All layouts agree.")
