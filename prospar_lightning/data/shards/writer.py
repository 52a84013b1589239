"""`write_shards`, which turns blocks of rows into a folder of shuffled WebDataset shards.

`prospar shard` calls it, and so does `Opener` for a table that is too large for memory. It makes three passes
over the rows. The first scatters them at random into files called buckets, the second shuffles each bucket,
and the third writes the shards. The ranks of a fit share the work of each pass (see `team.py`).
"""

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
from prospar_lightning.team import ALONE, Team

# By default a block, which is one member of a tar file, has at most this many rows.
BLOCK_ROWS = 8192
# A block's rows take at most this many bytes.
BLOCK_BYTES = 2**24
# The default size of a shard, roughly, in bytes.
SHARD_BYTES = 2**26
# This is added to the seed, so that the test groups are not those that a fit with the same seed holds out.
TEST_SALT = 2**32


class _Split(NamedTuple):
    """Says where the training, validation or test rows lie: at positions `rows` of the shuffled `files`."""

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
    team: Team = ALONE,
) -> Manifest:
    """Shuffle rows, write them as WebDataset shards into a new or empty `folder`, and return their index.

    Each of the `parts` yields blocks of rows, (n, columns.training_width). `team` holds the ranks that share
    the work, and if there are several parts, different ranks may read them. `val` and `test` say how many
    rows are set aside for validation and testing, each as a count or a fraction. `block_rows` is the most
    rows in one file within a tar archive, and `shard_bytes` is the rough size of an archive.

    Everything is built in a hidden folder, which takes the final name only when it is complete.
    """
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ProSparError(f"{folder} is already in use. Remove it, or choose another --output.")
    try:
        destination = folder.resolve()
        destination.parent.mkdir(parents=True, exist_ok=True)
        prefix = f".partial-{destination.name}-"
        with tempfile.TemporaryDirectory(prefix=prefix, dir=destination.parent) as scratch:
            writer = _Writer(columns, Path(scratch), seed, progress, team)
            dealt = writer.deal(parts)
            splits = writer.split(dealt, val, test)
            manifest = writer.write(splits, block_rows, shard_bytes)
            if destination.exists():
                destination.rmdir()
            writer.building.rename(destination)
    except OSError as error:
        raise cannot_write(folder, error) from None
    return manifest


@dataclass(frozen=True)
class _Writer:
    """Shuffles more rows than fit in memory and writes them as shards, working in the folder `scratch`.

    It makes three passes. `deal` scatters the rows at random into files, `split` shuffles those and sets the
    validation and test rows aside, and `write` writes the shards. The ranks in `team` share each pass.
    """

    columns: Columns
    scratch: Path
    seed: int
    progress: bool
    team: Team

    @property
    def building(self) -> Path:
        """Return the temporary folder into which the shards are written, and which is renamed at the end."""
        return self.scratch / "shards"

    def _bar(self, label: str, rows: int | None) -> tqdm:
        return tqdm(
            desc=label, total=rows, unit=" rows", unit_scale=True, disable=not self.progress, mininterval=0.5
        )

    def _rows_in(self, paths: Sequence[Path]) -> int:
        """Return the number of rows in these scratch files of raw float64, from their sizes."""
        return Concatenation(paths).size // (8 * self.columns.training_width)

    def deal(self, parts: Sequence[Iterable[np.ndarray]]) -> list[list[Path]]:
        """Send each row to a random bucket (a small subset on disk), as the first pass of the shuffle.

        Each of the `parts` is a portion of the input, and yields matrices of rows. Returns a list of scratch
        files for each part, with one file for each bucket.
        """
        with self._bar("Reading", None) as bar:
            if len(parts) == 1:
                return [self._deal_part(0, _counted(parts[0], bar))]
            dealt = []
            for paths in self.team.map(self._deal_part, range(len(parts)), parts):
                dealt.append(paths)
                bar.update(self._rows_in(paths))
        return dealt

    def _deal_part(self, number: int, blocks: Iterable[np.ndarray]) -> list[Path]:
        """Write each row of one portion of the input to a random scratch file, and return the files' paths.

        `blocks` yields the portion's rows. Its `number` goes into the files' names and the random seed.
        """
        return scatter(blocks, self.scratch / f"part-{number}", np.random.default_rng([self.seed, 0, number]))

    def split(self, dealt: list[list[Path]], val: float, test: float) -> dict[str, _Split]:
        """Finish shuffling the rows, and return where the "train", "val" and "test" rows lie.

        A split that has no rows is left out. `dealt` has a list of scratch files for each portion of the
        input, with one file for each bucket (a random subset of the rows). `val` and `test` are each a count
        or a fraction of the rows.

        The validation rows are the first of the shuffled rows, and the test rows follow them. But if the rows
        have groups, each whole group goes to the test split by chance, so its size is only near `test`.
        """
        rows = sum(map(self._rows_in, dealt))
        val_rows = held_out_rows(val, rows)
        test_rows = held_out_rows(test, rows)
        if val_rows + test_rows >= rows:
            raise ProSparError(f"--val and --test leave none of the {rows:,} rows for training. Lower them.")
        test_share = test_rows / rows if self.columns.group else 0
        shuffle = partial(self._shuffle, test_share)
        shuffled = []
        with self._bar("Shuffling", rows) as bar:
            files_by_bucket = map(list, zip(*dealt, strict=True))
            for paths in self.team.map(shuffle, range(FAN_OUT), files_by_bucket):
                shuffled.append(paths)
                bar.update(self._rows_in(paths))
        kept, apart = zip(*shuffled, strict=True)
        files = Concatenation(kept)
        train_start = val_rows if self.columns.group else val_rows + test_rows
        splits = {
            "train": _Split(files, range(train_start, self._rows_in(kept))),
            "val": _Split(files, range(val_rows)),
            "test": _Split(files, range(val_rows, train_start)),
        }
        if self.columns.group:
            splits["test"] = _Split(Concatenation(apart), range(self._rows_in(apart)))
            if not splits["train"].rows or (test and not splits["test"].rows):
                taken = "none" if splits["train"].rows else "all"
                raise ProSparError(
                    f"--test takes whole groups, and took {taken} of them. Give another --test or --seed."
                )
        return {name: split for name, split in splits.items() if split.rows}

    def _shuffle(self, test_share: float, bucket: int, paths: list[Path]) -> list[Path]:
        """Shuffle the rows of one bucket (a random subset of rows) into two files, and return their paths.

        `paths` are the scratch files of bucket number `bucket`. The second new file holds the groups of rows
        that are set aside for testing, which are about the fraction `test_share` of all groups. The first
        holds the other rows.
        """
        written = [self.scratch / f"{name}-{bucket}" for name in ("kept", "apart")]
        rng = np.random.default_rng([self.seed, 1, bucket])
        group_columns = self.columns.group_positions()
        with written[0].open("wb") as kept, written[1].open("wb") as apart:
            for block in gather(paths, self.columns.training_width, rng):
                if test_share:
                    chosen = row_hashes(block[:, group_columns], self.seed + TEST_SALT) < test_share
                    apart.write(block[chosen].tobytes())
                    block = block[~chosen]
                kept.write(block.tobytes())
        return written

    def write(self, splits: dict[str, _Split], block_rows: int, shard_bytes: int) -> Manifest:
        """Write the shuffled training, validation and test rows as tar files, and return their index.

        It also writes a sample of the training rows, and the index itself as `manifest.json`. `block_rows` is
        the most rows in one file within a tar archive, and `shard_bytes` is the rough size of an archive.
        """
        self.building.mkdir()
        width = self.columns.training_width
        statistics = Statistics(width)
        block_rows = min(block_rows, BLOCK_BYTES // (8 * width))
        shard_rows = block_rows * max(1, shard_bytes // (8 * width * block_rows))
        shards: dict[str, list[Shard]] = {name: [] for name in splits}
        with self._bar("Writing", sum(len(split.rows) for split in splits.values())) as bar:
            for name, (files, rows) in splits.items():
                ranges = [rows[first : first + shard_rows] for first in range(0, len(rows), shard_rows)]
                write = partial(self._write_shard, name, files, block_rows, shard_rows // block_rows)
                for shard, shard_statistics in self.team.map(write, range(len(ranges)), ranges):
                    shards[name].append(shard)
                    bar.update(sum(member.rows for member in shard.members))
                    if name == "train":
                        statistics.merge(shard_statistics)
        manifest = Manifest(self.columns, shards, statistics.as_dict(), self._write_sample(splits["train"]))
        write_text(self.building / MANIFEST, manifest.to_json())
        return manifest

    def _write_shard(
        self,
        split: str,
        files: Concatenation,
        block_rows: int,
        blocks_per_shard: int,
        number: int,
        rows: range,
    ) -> tuple[Shard, Statistics]:
        """Write one tar file of rows, and return its entry for the shards' index and its columns' statistics.

        The file is shard `number` of `split` ("train", "val" or "test"). It holds the `rows` of the shuffled
        scratch `files`, in blocks of `block_rows` rows. Blocks are numbered through the whole split, and a
        full shard has `blocks_per_shard` of them.
        """
        from webdataset import TarWriter

        name = f"{split}-{number:06d}.tar"
        width = self.columns.training_width
        first_key = number * blocks_per_shard
        extents = []  # each block's number of rows, and its offset and length in bytes
        statistics = Statistics(width)
        with (self.building / name).open("w+b") as file:
            with TarWriter(file, user="", group="", encoder=False, mtime=0) as tar:
                # webdataset writes in stream mode, which buffers, so offsets must come from the archive and
                # not from the file.
                for key, block in enumerate(read_rows(files, width, rows[::block_rows]), first_key):
                    offset = tar.tarstream.offset
                    tar.write({"__key__": f"{split}-{key:09d}", "npy": _npy(block)})
                    extents.append((len(block), offset, tar.tarstream.offset - offset))
                    statistics.merge(Statistics.of(block))
            size = file.tell()
            file.seek(0)
            # The blocks lie end to end from the start of the file, so one pass reads each for its checksum.
            members = [
                TarMember(count, offset, length, zlib.crc32(file.read(length)))
                for count, offset, length in extents
            ]
            os.fsync(file.fileno())
        return Shard(name, size, members), statistics

    def _write_sample(self, train: _Split) -> TarMember:
        """Write a sample of the training rows to `sample.npy`, and return the file's size and checksum.

        Models are initialised from that sample. The rows are shuffled, so the first ones are a uniform
        sample.
        """
        width = self.columns.training_width
        rows = train.rows[: sample_rows(width)]
        # A step as long as the range makes `read_rows` yield a single block.
        (sample,) = read_rows(train.files, width, rows[:: len(rows)])
        content = _npy(sample)
        (self.building / SAMPLE).write_bytes(content)
        return TarMember(len(sample), 0, len(content), zlib.crc32(content))


def _counted(blocks: Iterable[np.ndarray], bar: tqdm) -> Iterator[np.ndarray]:
    """Yield the blocks, and advance the progress bar by the rows of each."""
    for block in blocks:
        yield block
        bar.update(len(block))


def _npy(block: np.ndarray) -> bytes:
    """Return the bytes of an .npy file that holds `block` as little-endian float64."""
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(block, "<f8"))
    return buffer.getvalue()
