"""A uniform shuffle of more rows than fit in memory: deal them into files at random, and shuffle each."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from prospar_lightning.files import Concatenation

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
    """Yield the rows of these files in random order, and delete them. Too many are scattered again first."""
    files, most = Concatenation(paths), max(1, MEMORY_BYTES // (8 * width))
    blocks = read_rows(files, width, range(0, files.size // (8 * width), most))
    if files.size <= 8 * width * most:
        yield from (rows.take(rng.permutation(len(rows)), axis=0) for rows in blocks)
        files.remove()
        return
    parts = scatter(blocks, paths[0], rng, min(FAN_OUT, 2 * files.size // MEMORY_BYTES + 1))
    files.remove()
    for part in parts:
        yield from gather([part], width, rng)


def read_rows(files: Concatenation, width: int, rows: range) -> Iterator[np.ndarray]:
    """A block for each step of the range."""
    for start in rows:
        content = files.read(8 * width * start, 8 * width * min(start + rows.step, rows.stop))
        yield np.frombuffer(content).reshape(-1, width)
