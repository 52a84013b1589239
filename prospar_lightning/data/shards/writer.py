"""Blocks of rows to a folder of shuffled WebDataset shards. A team of ranks shares out each pass."""

import io
import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from prospar_lightning.data.holdout import held_out_rows
from prospar_lightning.data.shards.manifest import MANIFEST, SAMPLE, Manifest, Shard, TarMember
from prospar_lightning.data.shards.shuffle import FAN_OUT, gather, read_rows, scatter
from prospar_lightning.data.shards.statistics import Statistics
from prospar_lightning.data.sources import sample_rows
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import Concatenation, cannot_write, write_text
from prospar_lightning.hashing import row_hashes
from prospar_lightning.io.columns import Columns
from prospar_lightning.team import team

BLOCK_ROWS = 8192
BLOCK_BYTES = 2**24
SHARD_BYTES = 2**26
# Keeps the test groups from being those that a fit with the same seed would hold out.
TEST_SALT = 2**32


class _Split(NamedTuple):
    files: Concatenation
    rows: range


def write_shards(
    parts: Sequence[Iterable[np.ndarray]],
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
    """Each of the `parts` gives blocks of rows, and may be read by another rank.

    Everything is built in a hidden folder, which takes the final name only when complete.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ProSparError(f"{folder} is already in use. Remove it, or choose another --output.")
    try:
        place = folder.resolve()
        place.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".partial-{place.name}-", dir=place.parent) as scratch:
            writer = _Writer(columns, Path(scratch), seed, progress)
            manifest = writer.write(writer.split(writer.deal(parts), val, test), block_rows, shard_bytes)
            if place.exists():
                place.rmdir()
            writer.building.rename(place)
    except OSError as error:
        raise cannot_write(folder, error) from None
    return manifest


@dataclass(frozen=True)
class _Writer:
    columns: Columns
    scratch: Path
    seed: int
    progress: bool

    @property
    def building(self) -> Path:
        return self.scratch / "shards"

    def _bar(self, label: str, rows: int | None) -> tqdm:
        return tqdm(
            desc=label, total=rows, unit=" rows", unit_scale=True, disable=not self.progress, mininterval=0.5
        )

    def _rows_in(self, paths: Sequence[Path]) -> int:
        return Concatenation(paths).size // (8 * self.columns.training_width)

    def deal(self, parts: Sequence[Iterable[np.ndarray]]) -> list[list[Path]]:
        """Each part's files, one for each bucket."""
        with self._bar("Reading", None) as bar:
            if len(parts) == 1:
                return [self._deal_part(0, _counted(parts[0], bar))]
            dealt = []
            for paths in team().map(self._deal_part, range(len(parts)), parts):
                dealt.append(paths)
                bar.update(self._rows_in(paths))
        return dealt

    def _deal_part(self, number: int, blocks: Iterable[np.ndarray]) -> list[Path]:
        return scatter(blocks, self.scratch / f"part-{number}", np.random.default_rng([self.seed, 0, number]))

    def split(self, dealt: list[list[Path]], val: float, test: float) -> dict[str, _Split]:
        """With groups, each goes to the test split by chance."""
        rows = sum(map(self._rows_in, dealt))
        for_val, for_test = held_out_rows(val, rows), held_out_rows(test, rows)
        if for_val + for_test >= rows:
            raise ProSparError(f"--val and --test leave none of the {rows:,} rows for training. Lower them.")
        shuffle, shuffled = partial(self._shuffle, for_test / rows if self.columns.group else 0), []
        with self._bar("Shuffling", rows) as bar:
            for paths in team().map(shuffle, range(FAN_OUT), map(list, zip(*dealt, strict=True))):
                shuffled.append(paths)
                bar.update(self._rows_in(paths))
        kept, apart = zip(*shuffled, strict=True)
        files, first = Concatenation(kept), for_val + for_test * (not self.columns.group)
        splits = {
            "train": _Split(files, range(first, self._rows_in(kept))),
            "val": _Split(files, range(for_val)),
            "test": _Split(files, range(for_val, first)),
        }
        if self.columns.group:
            splits["test"] = _Split(Concatenation(apart), range(self._rows_in(apart)))
            if not splits["train"].rows or (test and not splits["test"].rows):
                taken = "none" if splits["train"].rows else "all"
                raise ProSparError(f"--test takes whole groups, and took {taken}. Change it, or --seed.")
        return {name: split for name, split in splits.items() if split.rows}

    def _shuffle(self, test_share: float, bucket: int, paths: list[Path]) -> list[Path]:
        """Returns a file of the other rows, and one of the test groups' rows."""
        written = [self.scratch / f"{name}-{bucket}" for name in ("kept", "apart")]
        rng, groups = np.random.default_rng([self.seed, 1, bucket]), self.columns.group_positions()
        with written[0].open("wb") as kept, written[1].open("wb") as apart:
            for block in gather(paths, self.columns.training_width, rng):
                if test_share:
                    chosen = row_hashes(block[:, groups], self.seed + TEST_SALT) < test_share
                    apart.write(block[chosen].tobytes())
                    block = block[~chosen]
                kept.write(block.tobytes())
        return written

    def write(self, splits: dict[str, _Split], block_rows: int, shard_bytes: int) -> Manifest:
        self.building.mkdir()
        width, statistics = self.columns.training_width, Statistics(self.columns.training_width)
        block_rows = min(block_rows, BLOCK_BYTES // (8 * width))
        shard_rows = block_rows * max(1, shard_bytes // (8 * width * block_rows))
        shards: dict[str, list[Shard]] = {name: [] for name in splits}
        with self._bar("Writing", sum(len(split.rows) for split in splits.values())) as bar:
            for name, (files, rows) in splits.items():
                runs = [rows[first : first + shard_rows] for first in range(0, len(rows), shard_rows)]
                write = partial(self._write_shard, name, files, block_rows, shard_rows // block_rows)
                for shard, own in team().map(write, range(len(runs)), runs):
                    shards[name].append(shard)
                    bar.update(sum(member.rows for member in shard.members))
                    if name == "train":
                        statistics.merge(own)
        manifest = Manifest(self.columns, shards, statistics.as_dict(), self._write_sample(splits["train"]))
        write_text(self.building / MANIFEST, manifest.to_json())
        return manifest

    def _write_shard(
        self, split: str, files: Concatenation, block_rows: int, blocks: int, number: int, rows: range
    ) -> tuple[Shard, Statistics]:
        """A full one has so many `blocks`."""
        from webdataset import TarWriter

        name, width = f"{split}-{number:06d}.tar", self.columns.training_width
        members, statistics = [], Statistics(width)
        with (self.building / name).open("w+b") as file:
            with TarWriter(file, user="", group="", encoder=False, mtime=0) as tar:
                # webdataset writes in stream mode, which buffers; the archive knows its own position.
                for key, block in enumerate(read_rows(files, width, rows[::block_rows]), number * blocks):
                    offset = tar.tarstream.offset
                    tar.write({"__key__": f"{split}-{key:09d}", "npy": _npy(block)})
                    members.append((len(block), offset, tar.tarstream.offset - offset))
                    statistics.merge(Statistics.of(block))
            size = file.tell()
            file.seek(0)
            checked = [
                TarMember(count, offset, length, zlib.crc32(file.read(length)))
                for count, offset, length in members
            ]
            os.fsync(file.fileno())
        return Shard(name, size, checked), statistics

    def _write_sample(self, train: _Split) -> TarMember:
        """The rows are shuffled, so the first ones are a uniform sample."""
        width = self.columns.training_width
        first = train.rows[: sample_rows(width)]
        (sample,) = read_rows(train.files, width, first[:: len(first)])
        content = _npy(sample)
        (self.building / SAMPLE).write_bytes(content)
        return TarMember(len(sample), 0, len(content), zlib.crc32(content))


def _counted(blocks: Iterable[np.ndarray], bar: tqdm) -> Iterator[np.ndarray]:
    for block in blocks:
        yield block
        bar.update(len(block))


def _npy(block: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(block, "<f8"))
    return buffer.getvalue()
