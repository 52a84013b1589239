"""When two partitions are quicker than two replicas: python -m scripts.speed.layouts

`ROWS_PER_EXPERT` in the package is the batch, per expert, at which they are level.
"""

import argparse
from dataclasses import replace

from prospar_lightning.auto.selftest import Workload
from prospar_lightning.cli.selftest import run_workloads


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accelerator", default="cpu")
    sizes = [(experts, rows * experts) for experts in (512, 2048) for rows in (1, 2, 4, 8)]
    alone = [Workload(parser.parse_args().accelerator, "32-true", J, batch_size=B) for J, B in sizes]
    shared = [replace(each, **{layout: 2}) for layout in ("replicas", "partitions") for each in alone]
    times = {each: found["step_seconds"] for each, found in run_workloads(alone + shared).items()}
    for each in alone:
        replicas, partitions = (
            times[each] / times[replace(each, **{k: 2})] for k in ("replicas", "partitions")
        )
        print(
            f"J = {each.num_experts:5,}, B = {each.batch_size:6,}: {1000 * times[each]:5.1f} ms alone; "
            f"2 × 1 is {replicas:.2f}× as fast, and 1 × 2 {partitions:.2f}×"
        )


if __name__ == "__main__":
    main()
