"""What a step asks of each GPU, counted without one: python -m scripts.speed.device"""

import torch

from prospar_lightning import ProSparGP
from scripts.speed.counting import Counting, LonePartition

GIB = 2**30
# How many of its shortlist a row scores; trained models mostly need fewer.
CANDIDATES = 32


def count_step(experts: int, batch: int, inputs: int, replicas: int, partitions: int) -> Counting:
    """Forward and backward on one rank, which gets an even share of the rows' experts."""
    model, rows = (
        ProSparGP(inputs, experts, local_noise=True, shortlist=128, learn_routes=True),
        batch // replicas,
    )
    if partitions > 1:
        model.split(LonePartition(partitions))
    model.to("meta")
    x, y = (torch.empty(shape, dtype=torch.float64, device="meta") for shape in [(rows, inputs), (rows,)])
    with Counting(CANDIDATES // partitions, model.active_experts // partitions) as counted:
        model.elbo(x, y).backward()
    return counted


def main() -> None:
    print(
        "| J | B | d | layout | launches | waits | GiB written | GiB held "
        "|\n|--:|--:|--:|---|--:|--:|--:|--:|"
    )
    for experts, batch, inputs, layouts in [
        (200, 1024, 5, [(1, 1)]),
        (2048, 65_536, 5, [(1, 1), (8, 1), (1, 8)]),
        (32_768, 2**20, 8, [(1, 8), (8, 8)]),
    ]:
        for replicas, partitions in layouts:
            counted = count_step(experts, batch, inputs, replicas, partitions)
            print(
                f"| {experts:,} | {batch:,} | {inputs} | {replicas} × {partitions} | "
                f"{counted.operations.total():,} | "
                f"{counted.waits} | {counted.written / GIB:.2f} | {counted.peak / GIB:.2f} |"
            )


if __name__ == "__main__":
    main()
