"""A uniform shuffle of more rows than fit in memory."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

FAN_OUT = 64
MEMORY_BYTES = 2**24


def scatter(
    blocks: Iterable[np.ndarray], prefix: Path, rng: np.random.Generator, count: int = FAN_OUT
) -> list[Path]:
    """Append each row to one of `count` files, chosen at random."""
    paths = [prefix.with_name(f"{prefix.name}-{i}") for i in range(count)]
    with ExitStack() as stack:
        files = [stack.enter_context(path.open("wb")) for path in paths]
        for block in blocks:
            labels = rng.integers(count, size=len(block), dtype=np.uint8)
            ordered = block.take(labels.argsort(kind="stable"), axis=0)
            for file, part in zip(
                files, np.split(ordered, np.bincount(labels, minlength=count).cumsum()), strict=False
            ):
                file.write(part.tobytes())
    return paths


def gather(paths: list[Path], width: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield each file's rows in random order and delete it. A large file is scattered again first."""
    for path in paths:
        size = path.stat().st_size
        if size <= max(MEMORY_BYTES, 8 * width):
            rows = np.fromfile(path).reshape(-1, width)
            path.unlink()
            order = rng.permutation(len(rows))
            yield from (rows.take(order[start : start + 8192], axis=0) for start in range(0, len(rows), 8192))
        else:
            parts = scatter(_read(path, width), path, rng, min(FAN_OUT, 2 * size // MEMORY_BYTES + 1))
            path.unlink()
            yield from gather(parts, width, rng)


def _read(path: Path, width: int) -> Iterator[np.ndarray]:
    with path.open("rb") as file:
        while raw := file.read(8 * width * max(1, MEMORY_BYTES // (32 * width))):
            yield np.frombuffer(raw).reshape(-1, width)
