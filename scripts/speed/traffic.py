"""Check the cost model against counted bytes: python -m scripts.speed.traffic"""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Callback

from prospar_lightning.auto import selftest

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


def main() -> None:
    workload, counter = (
        selftest.Workload("cpu", "32-true", 256, batch_size=2048, steps=5, replicas=2, partitions=2),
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
        raise SystemExit(int(predicted != counter.step))


if __name__ == "__main__":
    main()
