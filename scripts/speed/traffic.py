"""Check the formulas for the bytes that processes exchange in a step: python -m scripts.speed.traffic

The formulas are in docs/cluster.md. This script counts the bytes of a real run on two replicas of two
partitions, and exits with status 1 if the counts differ from the formulas.
"""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Callback

from prospar_lightning.auto import selftest

# The size of a float32 in bytes.
FLOAT = 4


def parameters_per_expert(m: int, d: int) -> int:
    """Return the number of parameters of an expert with m inducing points and d inputs."""
    return m * m + m * d + d * d + 3 * m + 3 * d + 4


def payload(B: int, J: int, m: int, k: int, d: int, D: int, E: int) -> dict[str, float]:
    """Return the bytes of each kind that one rank passes to collective operations in one float32 step.

    The batch has B rows of d inputs. There are J experts of m inducing points, of which a row uses k. The
    ranks form D replicas of E partitions.
    """
    shared = FLOAT * (d * d + d + 5)
    if E > 1:
        exchange = {"keys": (8 * k + FLOAT) * B / D, "sums": FLOAT * (5 * B / D + 2) + shared}
    else:
        exchange = {"keys": 0, "sums": 0}
    return exchange | {"gradients": FLOAT * parameters_per_expert(m, d) * J / E + shared}


class ByteCounter(Callback):
    """A callback that counts the bytes passed to collectives, from a step's start to its backward pass's end.

    `step` holds the counts of the latest step, under the same keys as the result of `payload`.
    """

    def __init__(self) -> None:
        self.bytes: Counter[str] = Counter()

    def on_train_start(self, trainer: Any, module: Any) -> None:
        """Replace torch's `all_gather` and `all_reduce` with versions that count their bytes."""
        gather = dist.all_gather
        reduce = dist.all_reduce

        def counted_gather(parts: Any, tensor: Any, **options: Any) -> Any:
            self.bytes["keys"] += tensor.nbytes
            return gather(parts, tensor, **options)

        def counted_reduce(tensor: Any, *rest: Any, **options: Any) -> Any:
            among_replicas = options.get("group") is trainer.strategy.model.process_group
            kind = "gradients" if among_replicas else "sums"
            self.bytes[kind] += tensor.nbytes
            return reduce(tensor, *rest, **options)

        dist.all_gather = counted_gather
        dist.all_reduce = counted_reduce

    def on_train_batch_start(self, *_: Any) -> None:
        self.bytes.clear()

    def on_after_backward(self, *_: Any) -> None:
        self.step = dict(self.bytes)


def main() -> None:
    """Train for five steps on four processes, and compare the counted bytes with the predicted ones."""
    workload = selftest.Workload("cpu", "32-true", 256, batch_size=2048, steps=5, replicas=2, partitions=2)
    counter = ByteCounter()
    with tempfile.TemporaryDirectory() as folder:
        trainer = selftest.run_workload(workload, Path(folder), [counter])
    if trainer.is_global_zero:
        predicted = payload(
            B=workload.batch_size,
            J=workload.num_experts,
            m=25,
            k=workload.active_experts,
            d=selftest.INPUTS["axes"],
            D=2,
            E=2,
        )
        for kind, size in predicted.items():
            print(f"{kind:<10} predicted {size:9,.0f} bytes, counted {counter.step[kind]:9,}")
        raise SystemExit(int(predicted != counter.step))


if __name__ == "__main__":
    main()
