"""From what the user names (tables or shards) to rows that can be trained on."""

import hashlib
import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from filelock import FileLock

from prospar_lightning.data.columns import Columns, assign_roles, listing, locate, matches
from prospar_lightning.data.holdout import Holdout, count_to_hold_out, lots, share_for, substituted
from prospar_lightning.data.shards.manifest import MANIFEST
from prospar_lightning.data.shards.reader import ShardSet, is_shards
from prospar_lightning.data.shards.writer import BLOCK_ROWS, write_shards
from prospar_lightning.data.sources import Rows, in_memory, sample_rows
from prospar_lightning.data.tables.base import ReadOptions, Table
from prospar_lightning.data.tables.reader import choose_columns, expand, open_table, read_blocks
from prospar_lightning.errors import ProSparError
from prospar_lightning.files import cannot_write

log = logging.getLogger(__name__)

Source = str | list[str]
# What format version 1 held out of a middle-sized table.
POSITIONAL_ROWS = 600
# A validation split with more of its inputs in the training rows than this cannot judge a fit.
MAX_TWIN_SHARE = 0.2


class Dataset(NamedTuple):
    columns: Columns
    rows: Rows
    at_hand: np.ndarray  # the first of `rows`, which are in random order; all of them if they are in memory
    minimum: list[float]  # of each column
    maximum: list[float]
    val: Rows | None = None
    holdout: Holdout = Holdout()

    @property
    def sample(self) -> np.ndarray:
        return self.at_hand[: sample_rows(self.at_hand.shape[1])]

    def _inputs(self, rows: np.ndarray) -> np.ndarray:
        return rows[:, : len(self.columns.inputs)]

    def val_has_twins(self) -> bool:
        """Whether many validation rows repeat the inputs of training rows."""
        assert self.val is not None
        held = lots(self._inputs(self.val.read(0, min(len(self.val), 5000))), 0)
        found = np.isin(held, lots(self._inputs(self.at_hand), 0)).mean()
        return bool(found > MAX_TWIN_SHARE * len(self.at_hand) / len(self.rows))

    def draw_holdout(self, amount: float | None, seed: int) -> Holdout:
        total, drawn = len(self.rows), lots(self._inputs(self.at_hand), seed)
        count = count_to_hold_out(amount, total)
        if len(drawn) < total:
            # Only the rows at hand can serve, and the rule costs the same share of the rest.
            count = count_to_hold_out(
                amount if amount is None or amount < 1 else min(amount, len(drawn) // 2), len(drawn)
            )
        return Holdout(seed, share_for(drawn, count))

    def hold_out(self, rule: Holdout, amount: float | None) -> "Dataset":
        """Move the rule's near rows to validation."""
        if rule.by_position:
            count = count_to_hold_out(amount, len(self.rows), POSITIONAL_ROWS)
            rows, val = self.rows.split(count)
            return self._replace(rows=rows, at_hand=self.at_hand[: len(rows)], val=val) if count else self
        near = rule.near(self._inputs(self.at_hand))
        if near.all() or not near.any():
            return self
        held = self._replace(at_hand=self.at_hand[~near], val=in_memory(self.at_hand[near]))
        if len(near) == len(self.rows):
            return held._replace(rows=self.rows.only(np.flatnonzero(~near)))
        return held._replace(rows=self.rows.mapped(partial(held._screened, rule)))

    def _screened(self, rule: Holdout, rows: np.ndarray) -> np.ndarray:
        return substituted(rows, rule.near(self._inputs(rows)), self.at_hand, rule.salt + 2)


def from_array(values: np.ndarray, columns: Columns, seed: int) -> Dataset:
    values = values.take(np.random.default_rng(seed).permutation(len(values)), axis=0)
    return Dataset(columns, in_memory(values), values, values.min(0).tolist(), values.max(0).tolist())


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
            group=_shard_group(roles["group"], stored, inputs, shards.store.location),
        )

    def blocks(self, source: Source, columns: Columns, training: bool = False) -> Iterator[np.ndarray]:
        tables = self.tables(source)
        return (
            block.values for table in tables for block in read_blocks(table, columns, with_group=training)
        )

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

    def lacks_split(self, source: Source, split: str) -> bool:
        """Whether these are shards whose training rows stand in for that split."""
        return is_shards(source) and split not in ShardSet(str(source), self.allow_pipe).manifest.splits

    def split(self, location: str, split: str, columns: Columns) -> Rows:
        """The named split of a shard set or, if it has none, its training rows."""
        shards = ShardSet(location, self.allow_pipe)
        return shards.rows(split if split in shards.manifest.splits else "train", _positions(shards, columns))

    def dataset(
        self, source: Source, columns: Columns, seed: int, overflow: Path, max_bytes: float
    ) -> Dataset:
        """Tables are held in memory if they fit in `max_bytes`, and sharded into `overflow` if not."""
        if is_shards(source):
            return _from_shards(ShardSet(str(source), self.allow_pipe), columns)
        blocks, held, size = self.blocks(source, columns, training=True), [], 0
        for block in blocks:
            held.append(block)
            size += block.nbytes
            if size > max_bytes:
                folder = overflow.with_name(f"{overflow.name}-{self.fingerprint(source, columns, seed)}")
                _shard_once(itertools.chain(_drain(held), blocks), columns, folder, seed)
                return _from_shards(ShardSet(str(folder)), columns)
        return from_array(np.concatenate(list(_drain(held))), columns, seed)


def _shard_group(asked: list[str] | None, stored: Columns, inputs: list[str], where: str) -> list[str] | None:
    if asked is None or asked == stored.group:
        return stored.group if stored.keyed or set(stored.group or []) <= set(inputs) else None
    if not all(matches(name, inputs) for name in asked):
        raise ProSparError(
            f"{where} does not store the group {listing(asked)}. Name inputs with --data.group, or shard "
            "the tables again with --group."
        )
    return [inputs[i] for i in locate(asked, inputs, where)]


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
    if columns.keyed and not manifest.columns.keyed:
        raise ProSparError(f"{shards.store.location} stores no groups. Shard the tables again with --group.")
    positions = positions + manifest.columns.group_positions() * columns.keyed
    val = shards.rows("val", positions) if "val" in manifest.splits else None
    return Dataset(
        columns, shards.rows("train", positions), shards.sample()[:, positions], minimum, maximum, val
    )
