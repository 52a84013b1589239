"""Find when two partitions train more quickly than two replicas: python -m scripts.speed.layouts

Partitions divide the experts between processes, and replicas divide the batch. `ROWS_PER_EXPERT` in
distributed/layout.py is the batch size per expert at which both are equally quick.
"""

import argparse
from dataclasses import replace

from prospar_lightning.auto.selftest import Workload
from prospar_lightning.cli.selftest import run_workloads


def main() -> None:
    """Print the speed-up of each layout over one process, for several numbers of experts and batch sizes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    accelerator = parser.parse_args().accelerator
    alone = [
        Workload(accelerator, "32-true", experts, batch_size=rows_per_expert * experts)
        for experts in (512, 2048)
        for rows_per_expert in (1, 2, 4, 8)
    ]
    shared = [replace(workload, **{layout: 2}) for layout in ("replicas", "partitions") for workload in alone]
    times = {workload: result["step_seconds"] for workload, result in run_workloads(alone + shared).items()}
    for workload in alone:
        seconds = times[workload]
        replica_speedup = seconds / times[replace(workload, replicas=2)]
        partition_speedup = seconds / times[replace(workload, partitions=2)]
        print(
            f"J = {workload.num_experts:5,}, B = {workload.batch_size:6,}: {1000 * seconds:5.1f} ms alone; "
            f"2 × 1 is {replica_speedup:.2f}× as fast, and 1 × 2 {partition_speedup:.2f}×"
        )


if __name__ == "__main__":
    main()
