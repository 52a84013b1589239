"""Check the cost model against counted bytes, then project it: python -m scripts.speed.traffic"""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Callback

from prospar_lightning.training import selftest

FLOAT = 4


def parameters_per_expert(m: int, d: int) -> int:
    return m * m + m * d + d * d + 3 * m + 3 * d + 4


def payload(B: int, J: int, m: int, k: int, d: int, D: int, E: int) -> dict[str, float]:
    """Bytes that one rank hands to collectives in one float32 step."""
    shared = FLOAT * (d * d + d + 5)
    exchange = (
        {"keys": (8 * k + FLOAT) * B / D, "sums": FLOAT * (5 * B / D + 2) + shared}
        if E > 1
        else {"keys": 0, "sums": 0}
    )
    return exchange | {"gradients": FLOAT * parameters_per_expert(m, d) * J / E + shared}


def flops(B: int, J: int, m: int, k: int, d: int, D: int, E: int) -> float:
    """Per rank and step on the portable path, if a row scores 32 candidates."""
    pair = 2 * d * d + 2 * m * d + 2 * m * m
    per_row = 2 * (2 * d + 1) * J / E + 32 / E * pair + 3 * k / E * (pair + 2 * m * m)
    return B / D * per_row + 8 * m**3 * J / E


class ByteCounter(Callback):
    """Counts the tensors given to collectives from the start of a step to the end of its backward pass."""

    def __init__(self) -> None:
        self.bytes: Counter[str] = Counter()

    def on_train_start(self, trainer: Any, module: Any) -> None:
        gather, reduce = dist.all_gather, dist.all_reduce

        def counted_gather(parts: Any, tensor: Any, **options: Any) -> Any:
            self.bytes["keys"] += tensor.nbytes
            return gather(parts, tensor, **options)

        def counted_reduce(tensor: Any, *rest: Any, **options: Any) -> Any:
            self.bytes[
                "gradients" if options.get("group") is trainer.strategy.model.process_group else "sums"
            ] += tensor.nbytes
            return reduce(tensor, *rest, **options)

        dist.all_gather, dist.all_reduce = counted_gather, counted_reduce

    def on_train_batch_start(self, *_: Any) -> None:
        self.bytes.clear()

    def on_after_backward(self, *_: Any) -> None:
        self.step = dict(self.bytes)


def project() -> None:
    B, J, m, k, d, D, E = 2**20, 32_768, 25, 16, 8, 8, 8
    sent = payload(B, J, m, k, d, D, E)
    in_node = ((E - 1) * sent["keys"] + 2 * (E - 1) / E * sent["sums"]) / 100e9
    between = 2 * (D - 1) / D * sent["gradients"] / 3e9
    compute = flops(B, J, m, k, d, D, E) / 1e12
    step = in_node + between + compute
    print(
        f"Projection for {D}×{E}, J = {J:,}, B = {B:,}, d = {d}: compute {1000 * compute:.0f} ms, within "
        "nodes "
        f"{1000 * in_node:.1f} ms, between nodes {1000 * between:.1f} ms; one pass over 10⁹ rows "
        f"{step * 1e9 / B:.0f} s"
    )


def main() -> None:
    workload, counter = (
        selftest.Workload("cpu", "32-true", 256, batch_size=2048, steps=4, replicas=2, partitions=2),
        ByteCounter(),
    )
    with tempfile.TemporaryDirectory() as folder:
        trainer = selftest.run_workload(workload, Path(folder), [counter])
    if trainer.is_global_zero:
        predicted = payload(
            workload.batch_size,
            workload.num_experts,
            25,
            workload.active_experts,
            selftest.INPUTS["axes"],
            2,
            2,
        )
        for kind, size in predicted.items():
            print(f"{kind:<10} predicted {size:9,.0f} bytes, counted {counter.step[kind]:9,}")
        project()
        raise SystemExit(int(predicted != counter.step))


if __name__ == "__main__":
    main()
