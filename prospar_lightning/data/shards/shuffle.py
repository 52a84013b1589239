"""A uniform shuffle of more rows than fit in memory, for `writer.py`.

`scatter` sends each row to one of several files at random, and `gather` then shuffles each file in memory.
The files hold nothing but rows of float64, so a row of `width` columns takes 8 × `width` bytes.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from prospar_lightning.files import Concatenation

# Rows are scattered into at most this many files at once.
FAN_OUT = 64
# No more than this many bytes of rows are shuffled in memory at once.
MEMORY_BYTES = 2**24


def scatter(
    blocks: Iterable[np.ndarray], prefix: Path, rng: np.random.Generator, count: int = FAN_OUT
) -> list[Path]:
    """Write each row of the `blocks` to one of `count` new files, chosen at random, and return their paths.

    This is the first pass of a shuffle of more rows than fit in memory. Each block is a matrix (n, width) of
    float64, and each path is `prefix` followed by the file's number.
    """
    paths = [prefix.with_name(f"{prefix.name}-{i}") for i in range(count)]
    with ExitStack() as stack:
        files = [stack.enter_context(path.open("wb")) for path in paths]
        for block in blocks:
            destinations = rng.integers(count, size=len(block), dtype=np.uint8)
            ordered = block.take(destinations.argsort(kind="stable"), axis=0)
            ends = np.bincount(destinations, minlength=count).cumsum()
            for file, part in zip(files, np.split(ordered, ends), strict=False):
                file.write(part.tobytes())
    return paths


def gather(paths: list[Path], width: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield the rows of these scratch files in random order, in blocks (n, width), and delete the files.

    The files hold raw float64 rows of `width` columns. If the rows take more than `MEMORY_BYTES`, they are
    first dealt at random into smaller files, each of which is then shuffled in turn.
    """
    files = Concatenation(paths)
    max_rows = max(1, MEMORY_BYTES // (8 * width))
    blocks = read_rows(files, width, range(0, files.size // (8 * width), max_rows))
    if files.size <= 8 * width * max_rows:
        yield from (rows.take(rng.permutation(len(rows)), axis=0) for rows in blocks)
        files.remove()
        return
    parts = scatter(blocks, paths[0], rng, min(FAN_OUT, 2 * files.size // MEMORY_BYTES + 1))
    files.remove()
    for part in parts:
        yield from gather([part], width, rng)


def read_rows(files: Concatenation, width: int, rows: range) -> Iterator[np.ndarray]:
    """Yield the rows from `rows.start` up to `rows.stop`, in blocks of at most `rows.step` rows.

    `files` are read as one sequence of raw float64 rows of `width` columns. Each block is (n, width).
    """
    for start in rows:
        content = files.read(8 * width * start, 8 * width * min(start + rows.step, rows.stop))
        yield np.frombuffer(content).reshape(-1, width)
