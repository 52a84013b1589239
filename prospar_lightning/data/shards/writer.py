"""Blocks of rows to a folder of shuffled WebDataset shards."""

import io
import itertools
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from prospar_lightning.data.columns import Columns
from prospar_lightning.data.holdout import held_out_rows
from prospar_lightning.data.shards.manifest import MANIFEST, SAMPLE, Manifest, Shard, TarMember
from prospar_lightning.data.shards.shuffle import gather, scatter
from prospar_lightning.data.shards.statistics import Statistics
from prospar_lightning.data.sources import rebatch, sample_rows
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import cannot_write, write_text
from prospar_lightning.hashing import row_hashes

BLOCK_ROWS = 8192
BLOCK_BYTES = 2**24
SHARD_BYTES = 2**26
# Keeps the test groups from being those that a fit with the same seed would hold out.
TEST_SALT = 2**32


def write_shards(
    blocks: Iterable[np.ndarray],
    columns: Columns,
    folder: Path,
    *,
    val: float = 0,
    test: float = 0,
    seed: int = 0,
    block_rows: int = BLOCK_ROWS,
    shard_bytes: int = SHARD_BYTES,
    progress: bool = False,
) -> Manifest:
    """Everything is built in a hidden folder, which takes the final name only when complete."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ProSparError(f"{folder} is already in use. Remove it, or choose another --output.")
    width, rng = columns.training_width, np.random.default_rng(seed)
    try:
        place = folder.resolve()
        place.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".partial-{place.name}-", dir=place.parent) as scratch:
            buckets = scatter(_counted(blocks, "Reading", None, progress), Path(scratch) / "rows", rng)
            rows = sum(path.stat().st_size for path in buckets) // (8 * width)
            sizes = {"val": held_out_rows(val, rows), "test": held_out_rows(test, rows)}
            sizes["train"] = rows - sum(sizes.values())
            if sizes["train"] < 1:
                raise ProSparError(
                    f"--val and --test leave none of the {rows:,} rows for training. Lower them."
                )
            shuffled = _counted(gather(buckets, width, rng), "Writing", rows, progress)
            if columns.group:
                labelled = _label_by_group(shuffled, columns, sizes, seed, Path(scratch) / "test")
            else:
                labelled = _label(shuffled, sizes)
            building = _Builder(
                Path(scratch) / "shards", width, min(block_rows, BLOCK_BYTES // (8 * width)), shard_bytes
            )
            splits = {
                split: building.write_split(split, (block for _, block in of_split))
                for split, of_split in itertools.groupby(labelled, lambda item: item[0])
            }
            if "train" not in splits or (test and "test" not in splits):
                raise ProSparError(
                    f"--test takes whole groups, and took {'none' if 'train' in splits else 'all'}. "
                    "Change it, or --seed."
                )
            manifest = Manifest(columns, splits, building.statistics.as_dict(), building.write_sample())
            write_text(building.folder / MANIFEST, manifest.to_json())
            if place.exists():
                place.rmdir()
            shutil.move(building.folder, place)
    except OSError as error:
        raise cannot_write(folder, error) from None
    return manifest


def _counted(blocks: Iterable[np.ndarray], label: str, rows: int | None, show: bool) -> Iterator[np.ndarray]:
    with tqdm(
        desc=label, total=rows, unit=" rows", unit_scale=True, disable=not show, mininterval=0.5
    ) as bar:
        for block in blocks:
            yield block
            bar.update(len(block))


def _label(blocks: Iterable[np.ndarray], sizes: dict[str, int]) -> Iterator[tuple[str, np.ndarray]]:
    remaining = dict(sizes)
    for block in blocks:
        for split in sizes:
            part, block = block[: remaining[split]], block[remaining[split] :]
            remaining[split] -= len(part)
            if len(part):
                yield split, part


def _label_by_group(
    blocks: Iterable[np.ndarray], columns: Columns, sizes: dict[str, int], seed: int, spill: Path
) -> Iterator[tuple[str, np.ndarray]]:
    """Each group goes to the test split by chance, and waits in a file until the others are written."""
    share = sizes["test"] / sum(sizes.values())

    def others() -> Iterator[np.ndarray]:
        with spill.open("wb") as file:
            for block in blocks:
                chosen = row_hashes(block[:, columns.group_positions()], seed + TEST_SALT) < share
                file.write(block[chosen].tobytes())
                yield block[~chosen]

    yield from _label(others(), {"val": sizes["val"], "train": sum(sizes.values())})
    with spill.open("rb") as file:
        while content := file.read(8 * BLOCK_ROWS * columns.training_width):
            yield "test", np.frombuffer(content).reshape(-1, columns.training_width)


def _npy(block: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(block, "<f8"))
    return buffer.getvalue()


class _Builder:
    def __init__(self, folder: Path, width: int, block_rows: int, shard_bytes: int) -> None:
        folder.mkdir()
        self.folder, self.block_rows = folder, block_rows
        self.shard_blocks = max(1, shard_bytes // (8 * width * block_rows))
        self.statistics = Statistics(width)
        self.sample: list[np.ndarray] = []
        self.sample_room = sample_rows(width)

    def write_split(self, split: str, blocks: Iterable[np.ndarray]) -> list[Shard]:
        numbered = enumerate(rebatch(blocks, self.block_rows))
        groups = itertools.groupby(numbered, lambda item: item[0] // self.shard_blocks)
        return [self._write_shard(split, f"{split}-{number:06d}.tar", group) for number, group in groups]

    def _write_shard(self, split: str, name: str, blocks: Iterable[tuple[int, np.ndarray]]) -> Shard:
        from webdataset import TarWriter

        members = []
        with (self.folder / name).open("w+b") as file:
            with TarWriter(file, user="", group="", encoder=False, mtime=0) as tar:
                # webdataset writes in stream mode, which buffers; the archive knows its own position.
                for number, block in blocks:
                    offset = tar.tarstream.offset
                    tar.write({"__key__": f"{split}-{number:09d}", "npy": _npy(block)})
                    members.append((len(block), offset, tar.tarstream.offset - offset))
                    if split == "train":
                        self._note(block)
            size = file.tell()
            file.seek(0)
            checked = [
                TarMember(rows, offset, length, zlib.crc32(file.read(length)))
                for rows, offset, length in members
            ]
            os.fsync(file.fileno())
        return Shard(name, size, checked)

    def _note(self, block: np.ndarray) -> None:
        self.statistics.add(block)
        if self.sample_room > 0:
            self.sample.append(block[: self.sample_room])
            self.sample_room -= len(block)

    def write_sample(self) -> TarMember:
        """The rows are shuffled, so the first ones are a uniform sample."""
        content = _npy(np.concatenate(self.sample))
        (self.folder / SAMPLE).write_bytes(content)
        return TarMember(sum(map(len, self.sample)), 0, len(content), zlib.crc32(content))
