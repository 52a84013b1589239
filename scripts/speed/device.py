"""Count the work that a training step asks of each GPU, without a GPU: python -m scripts.speed.device"""

import torch

from prospar_lightning import ProSparGP
from scripts.speed.counting import Counting, LonePartition

# The number of bytes in a gibibyte.
GIB = 2**30
# The number of shortlisted experts that each row is assumed to score. Trained models mostly need fewer.
CANDIDATES = 32


def count_step(experts: int, batch: int, inputs: int, replicas: int, partitions: int) -> Counting:
    """Count the work of one rank's forward and backward pass, for a batch of `batch` rows in all.

    The replicas divide the batch, and the partitions divide the experts. The rank is assumed to hold an even
    share of each row's experts.
    """
    model = ProSparGP(inputs, experts, local_noise=True, shortlist=128, learn_routes=True)
    rows = batch // replicas
    if partitions > 1:
        model.split(LonePartition(partitions))
    model.to("meta")
    x, y = (torch.empty(shape, dtype=torch.float64, device="meta") for shape in [(rows, inputs), (rows,)])
    with Counting(CANDIDATES // partitions, model.active_experts // partitions) as counted:
        model.elbo(x, y).backward()
    return counted


def main() -> None:
    """Print a Markdown table of the counts for J experts, batches of B rows, d inputs and several layouts."""
    print("| J | B | d | layout | launches | waits | GiB written | GiB held |")
    print("|--:|--:|--:|---|--:|--:|--:|--:|")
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
