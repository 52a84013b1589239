"""From what the user names (tables or shards) to rows that can be trained on."""

import hashlib
import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock

from prospar_lightning.data.columns import Columns, assign_roles, locate
from prospar_lightning.data.shards.manifest import MANIFEST
from prospar_lightning.data.shards.reader import ShardSet, is_shards
from prospar_lightning.data.shards.writer import BLOCK_ROWS, held_out_rows, write_shards
from prospar_lightning.data.sources import Rows, in_memory, sample_rows
from prospar_lightning.data.tables.base import ReadOptions, Table
from prospar_lightning.data.tables.reader import choose_columns, expand, open_table, read_blocks
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import cannot_write

log = logging.getLogger(__name__)

Source = str | list[str]
MIN_ROWS_TO_HOLD_OUT = 40


class Dataset(NamedTuple):
    columns: Columns
    rows: Rows
    sample: np.ndarray  # the first of `rows`, which are in random order
    minimum: list[float]  # of each column
    maximum: list[float]
    val: Rows | None = None

    def hold_out(self, amount: float | None) -> "Dataset":
        """Move some rows to validation. By default enough to calibrate on, and no more."""
        total = len(self.rows)
        if amount is not None:
            count = held_out_rows(amount, total)
        elif total >= MIN_ROWS_TO_HOLD_OUT:
            count = min(total // 10, max(600, total // 25), 20_000)
        else:
            count = 0
        if count >= total:
            raise ProSparError(
                f"--data.holdout {amount:g} leaves none of the {total:,} rows for training. Lower it."
            )
        if count == 0:
            return self
        rows, val = self.rows.split(count)
        return self._replace(rows=rows, sample=self.sample[: len(rows)], val=val)


def from_array(values: np.ndarray, columns: Columns, seed: int) -> Dataset:
    values = values.take(np.random.default_rng(seed).permutation(len(values)), axis=0)
    sample = values[: sample_rows(values.shape[1])]
    return Dataset(columns, in_memory(values), sample, values.min(0).tolist(), values.max(0).tolist())


@dataclass(frozen=True)
class Opener:
    """Opens sources under one set of options. `roles` holds the arguments of `choose_columns`."""

    options: ReadOptions
    roles: dict
    allow_pipe: bool = False

    def tables(self, source: Source) -> list[Table]:
        return [open_table(path, self.options) for path in expand(source)]

    def columns(self, source: Source) -> Columns:
        if is_shards(source):
            return self._shard_columns(ShardSet(str(source), self.allow_pipe))
        return choose_columns(self.tables(source), **self.roles)

    def _shard_columns(self, shards: ShardSet) -> Columns:
        stored, roles = shards.manifest.columns, self.roles
        inputs, target, noise_std = assign_roles(
            stored.names,
            shards.store.location,
            inputs=roles["inputs"],
            target=roles["target"] or stored.target,
            noise_std=roles["noise_std"] or stored.noise_std,
        )
        return replace(
            stored,
            inputs=inputs,
            target=target,
            noise_std=noise_std,
            log_target=roles["log_target"] or stored.log_target,
        )

    def blocks(self, source: Source, columns: Columns) -> Iterator[np.ndarray]:
        return (block.values for table in self.tables(source) for block in read_blocks(table, columns))

    def stream(self, source: Source, split: str, columns: Columns) -> Iterator[np.ndarray]:
        """Every row of tables, or of a split of shards, in order."""
        if not is_shards(source):
            return self.blocks(source, columns)
        rows = self.split(str(source), split, columns)
        return (
            rows.read(start, min(start + BLOCK_ROWS, len(rows))) for start in range(0, len(rows), BLOCK_ROWS)
        )

    def fingerprint(self, source: Source, columns: Columns, seed: int) -> str:
        files = [
            (str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in expand(source)
        ]
        return hashlib.sha256(repr((files, columns, self.options, seed)).encode()).hexdigest()[:12]

    def split(self, location: str, split: str, columns: Columns) -> Rows:
        """The named split of a shard set or, if it is not split, all of it."""
        shards = ShardSet(location, self.allow_pipe)
        if split not in shards.manifest.splits and split != "train":
            log.info(f"{location} has no {split} split; using its training rows.")
        return shards.rows(split if split in shards.manifest.splits else "train", _positions(shards, columns))

    def dataset(
        self, source: Source, columns: Columns, seed: int, overflow: Path, max_bytes: float
    ) -> Dataset:
        """Tables are held in memory if they fit in `max_bytes`, and sharded into `overflow` if not."""
        if is_shards(source):
            return _from_shards(ShardSet(str(source), self.allow_pipe), columns)
        blocks, held, size = self.blocks(source, columns), [], 0
        for block in blocks:
            held.append(block)
            size += block.nbytes
            if size > max_bytes:
                folder = overflow.with_name(f"{overflow.name}-{self.fingerprint(source, columns, seed)}")
                _shard_once(itertools.chain(_drain(held), blocks), columns, folder, seed)
                return _from_shards(ShardSet(str(folder)), columns)
        return from_array(np.concatenate(list(_drain(held))), columns, seed)


def _drain(blocks: list[np.ndarray]) -> Iterator[np.ndarray]:
    while blocks:
        yield blocks.pop(0)


def _shard_once(blocks: Iterable[np.ndarray], columns: Columns, folder: Path, seed: int) -> None:
    """The first rank to get here writes the shards; other ranks, and a resumed run, reuse them."""
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_name(f".{folder.name}.lock")):
            if not (folder / MANIFEST).exists():
                log.info(f"The table is larger than --data.max_memory_mb, so it is sharded into {folder}.")
                write_shards(blocks, columns, folder, seed=seed, progress=log.isEnabledFor(logging.INFO))
    except OSError as error:
        raise cannot_write(folder, error) from None


def _positions(shards: ShardSet, columns: Columns) -> list[int]:
    stored, where = shards.manifest.columns, shards.store.location
    positions = locate(
        columns.names, columns.label(stored.names, stored.named, where, need_target=True), where
    )
    least = shards.manifest.statistics["min"][positions[len(columns.inputs)]]
    if columns.log_target and least <= 0:
        raise ProSparError(
            f"{where}, column {columns.target!r}: {least:g} has no logarithm. Leave out --data.log_target, "
            "or give it to prospar shard to find the row."
        )
    return positions


def _from_shards(shards: ShardSet, columns: Columns) -> Dataset:
    positions, manifest = _positions(shards, columns), shards.manifest
    minimum, maximum = ([manifest.statistics[name][i] for i in positions] for name in ("min", "max"))
    val = shards.rows("val", positions) if "val" in manifest.splits else None
    return Dataset(
        columns, shards.rows("train", positions), shards.sample()[:, positions], minimum, maximum, val
    )
