"""From what the user names (tables or shards) to rows that can be trained on."""

import hashlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from prospar_lightning.data.datasets import Dataset, from_array
from prospar_lightning.data.shards.manifest import MANIFEST
from prospar_lightning.data.shards.reader import ShardSet, is_shards
from prospar_lightning.data.shards.writer import BLOCK_ROWS, write_shards
from prospar_lightning.data.sources import Rows
from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, assign_roles, expand_names, listing, locate, matches
from prospar_lightning.io.meanings import breaches
from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.in_memory import InMemory, MemoryTable, is_location
from prospar_lightning.io.tables.labels import level_codes
from prospar_lightning.io.tables.opening import expand, open_table
from prospar_lightning.io.tables.reader import read_blocks
from prospar_lightning.io.tables.roles import Roles, choose_columns, find_levels
from prospar_lightning.io.tables.source import RemoteSource, Url
from prospar_lightning.team import team

log = logging.getLogger(__name__)

Source = str | list[str] | InMemory
# Many files are sharded in so many runs, which ranks share out.
MAX_PARTS = 64


def as_source(given: Any, split: str, options: ReadOptions) -> Source | None:
    """Return what the user gave for a split as an `Opener` takes it, or None if that was nothing."""
    if given is None:
        return None
    if not is_location(given):
        return InMemory(given, f"the {split} data")
    if isinstance(given, list | tuple):
        return [str(name) for name in given] or None
    folder = Path(given).expanduser()
    if options.x_key and folder.is_dir() and not (folder / MANIFEST).exists():
        shards = [str(path) for ending in ("tar", "tar.gz", "tgz") for path in folder.glob(f"*.{ending}")]
        return sorted(shards) or str(given)
    return str(given) or None


@dataclass(frozen=True)
class Opener:
    """Opens sources under one set of options."""

    options: ReadOptions
    roles: Roles = Roles()
    allow_pipe: bool = False
    _open: dict[tuple, Table] = field(default_factory=dict, repr=False, compare=False)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_open": {}}

    def tables(self, source: Source, columns: Columns | None = None) -> list[Table]:
        """Each file is opened once, so that what is said of it is said once."""
        if isinstance(source, InMemory):
            if (source,) not in self._open:
                self._open[source,] = MemoryTable(source, self.options)
            return [self._open[source,]]
        target = [self.roles.target] if isinstance(self.roles.target, str) else self.roles.target or []
        for path in (paths := expand(source)):
            if (key := (path, _stamp(path))) not in self._open:
                self._open[key] = open_table(path, self.options, columns.names if columns else target)
        return [self._open[path, _stamp(path)] for path in paths]

    def columns(self, source: Source) -> Columns:
        if is_shards(source):
            return self._shard_columns(ShardSet(str(source), self.allow_pipe))
        return choose_columns(self.tables(source), self.roles)

    def _shard_columns(self, shards: ShardSet) -> Columns:
        stored, roles = shards.manifest.columns, self.roles
        where, asked = shards.store.location, [*(roles.categorical or []), *(roles.dates or [])]
        if not all(matches(name, [*stored.levels, *stored.dates]) for name in asked):
            raise ProSparError(
                f"{where} holds those columns as numbers. Give --categorical or --dates to prospar shard."
            )
        targets = expand_names(roles.target, stored.names, where) or stored.targets
        own_noise = dict(zip(stored.targets, stored.noises, strict=False))
        chosen = assign_roles(
            stored.names,
            where,
            inputs=roles.inputs,
            target=targets,
            noise_std=roles.noise_std or [own_noise[name] for name in targets if name in own_noise],
            # Other outputs have gaps, and are not known where a prediction is wanted.
            left_out=locate([*stored.targets, *stored.noises], stored.names, where)
            if stored.more_targets
            else [],
        )
        if roles.weight and not matches(roles.weight, [stored.weight or ""]):
            raise ProSparError(f"{where} does not store that weight. Shard the tables again with --weight.")
        columns = replace(
            stored.with_outputs(chosen.targets, chosen.noises),
            inputs=chosen.inputs,
            log_target=roles.log_target or stored.log_target,
            group=_shard_group(roles.group, stored, chosen.inputs, where),
            levels={name: levels for name, levels in stored.levels.items() if name in chosen.inputs},
            dates=[name for name in stored.dates if name in chosen.inputs],
            keep_missing=roles.keep_missing or stored.keep_missing,
            ranges={
                name: ends
                for name, ends in stored.ranges.items()
                if name in chosen.targets and not roles.log_target
            },
            periods={name: periods for name, periods in stored.periods.items() if name in chosen.inputs},
            sphere=stored.sphere if set(stored.sphere) <= set(chosen.inputs) else [],
        )
        return roles.meant(columns, where)

    def with_new_levels(self, source: Source, columns: Columns) -> Columns:
        """A trained model's columns, with the levels that these training rows have if any are new to it."""
        if not columns.levels:
            return columns
        found = (
            self.columns(source).levels
            if is_shards(source)
            else find_levels(self.tables(source), columns, list(columns.levels))
        )
        found = {name: found.get(name, []) for name in columns.levels}
        return (
            columns
            if all(set(found[name]) <= set(columns.levels[name]) for name in found)
            else replace(columns, levels=found)
        )

    def blocks(self, source: Source, columns: Columns, training: bool = False) -> Iterator[np.ndarray]:
        tables = self.tables(source, columns)
        return (
            block.values for table in tables for block in read_blocks(table, columns, with_group=training)
        )

    def places(self, sources: list[Source], columns: Columns, hashes: list[float]) -> dict[float, str]:
        """The file and line of rows, by `Columns.row_hashes`. Shards do not remember them."""
        found: dict[float, str] = {}
        for table in (t for source in sources if not is_shards(source) for t in self.tables(source, columns)):
            for block in read_blocks(table, columns):
                every = columns.row_hashes(block.values)
                for row in np.flatnonzero(np.isin(every, hashes)):
                    found.setdefault(float(every[row]), f"{table.path}, {table.unit} {block.positions[row]}")
                if len(found) == len(hashes):
                    return found
        return found

    def stream(self, source: Source, split: str, columns: Columns) -> Iterator[np.ndarray]:
        """Every row of tables, or of a split of shards, in order."""
        if not is_shards(source):
            return self.blocks(source, columns)
        rows = self.split(str(source), split, columns)
        return (
            rows.read(start, min(start + BLOCK_ROWS, len(rows))) for start in range(0, len(rows), BLOCK_ROWS)
        )

    def estimated_rows(self, source: Source, columns: Columns) -> int:
        """Without reading them. A file that does not say is taken to have 8 bytes for each cell."""
        if is_shards(source):
            return ShardSet(str(source), self.allow_pipe).manifest.rows("train")
        return 1 + sum(
            table.rows or sum(size for size, _ in _stamp(_file_of(table))) // (8 * len(table.names))
            for table in self.tables(source, columns)
        )

    def fingerprint(self, source: str | list[str], columns: Columns, seed: int) -> str:
        files = [
            (str(path.resolve() if isinstance(path, Path) else path), _stamp(_file_of(table)))
            for path, table in zip(expand(source), self.tables(source), strict=True)
        ]
        return hashlib.sha256(repr((files, columns, self.options, seed)).encode()).hexdigest()[:12]

    def lacks_split(self, source: Source, split: str) -> bool:
        """Whether these are shards whose training rows stand in for that split."""
        return is_shards(source) and split not in ShardSet(str(source), self.allow_pipe).manifest.splits

    def split(self, location: str, split: str, columns: Columns) -> Rows:
        """The named split of a shard set or, if it has none, its training rows."""
        shards = ShardSet(location, self.allow_pipe)
        rows = shards.rows(split if split in shards.manifest.splits else "train", _positions(shards, columns))
        return rows.mapped(_Recoding(shards.manifest.columns, columns))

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
            if size > max_bytes and not isinstance(source, InMemory):
                folder = overflow.with_name(f"{overflow.name}-{self.fingerprint(source, columns, seed)}")
                held.clear()
                team().lead(partial(_shard_once, self, source, columns, folder, seed))
                return _from_shards(ShardSet(str(folder)), columns)
        return from_array(np.concatenate(list(_drain(held))), columns, seed)


def _file_of(table: Table) -> Path | Url:
    return table.source.url if isinstance(table.source, RemoteSource) else table.source.file


def _stamp(path: Path | Url) -> tuple[tuple[int, int], ...]:
    """Return sizes and times that change when the file, or any in the folder, does. A URL has none."""
    if isinstance(path, Url):
        return ()
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return tuple((file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file())


def _shard_group(asked: list[str] | None, stored: Columns, inputs: list[str], where: str) -> list[str] | None:
    if asked is None or asked == stored.group:
        return stored.group if stored.keyed or set(stored.group or []) <= set(inputs) else None
    if not all(matches(name, inputs) for name in asked):
        raise ProSparError(
            f"{where} does not store the group {listing(asked)}. Name inputs with --data.group, or shard "
            "the tables again with --group."
        )
    return [inputs[i] for i in locate(asked, inputs, where)]


@dataclass(frozen=True)
class _Recoding:
    """From the shards' positions of levels to a model's, by name."""

    stored: Columns
    wanted: Columns

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        for name, levels in self.wanted.levels.items():
            if name not in self.stored.levels:
                raise ProSparError(
                    f"The shards hold {name!r} as numbers. Shard the tables again with --categorical."
                )
            if levels != self.stored.levels[name]:
                codes, _ = level_codes(
                    pa.array(self.stored.levels[name]), levels, None, self.wanted.drop_thousands
                )
                rows, column = rows.copy(), self.wanted.inputs.index(name)
                rows[:, column] = np.append(codes, np.nan)[np.nan_to_num(rows[:, column], nan=-1).astype(int)]
        return rows


def _drain(blocks: list[np.ndarray]) -> Iterator[np.ndarray]:
    while blocks:
        yield blocks.pop(0)


@dataclass(frozen=True)
class _TrainingBlocks:
    """Of some files, for whichever rank reads them."""

    opener: Opener
    files: list[str]
    columns: Columns

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.opener.blocks(self.files, self.columns, training=True)


def _shard_once(opener: Opener, source: str | list[str], columns: Columns, folder: Path, seed: int) -> None:
    """A resumed run reuses the shards."""
    if (folder / MANIFEST).exists():
        return
    log.info(f"The table is larger than --data.max_memory_mb, so it is sharded into {folder}.")
    files = list(map(os.fspath, expand(source)))
    runs = np.array_split(files, min(len(files), MAX_PARTS))
    parts = [_TrainingBlocks(opener, run.tolist(), columns) for run in runs]
    try:
        write_shards(parts, columns, folder, seed=seed, progress=log.isEnabledFor(logging.INFO))
    except ProSparError:
        # Processes that are no team yet each write the same shards, and the first to finish has the name.
        if not (folder / MANIFEST).exists():
            raise


def _positions(shards: ShardSet, columns: Columns) -> list[int]:
    stored, where = shards.manifest.columns, shards.store.location
    positions = locate(
        columns.names, columns.label(stored.names, stored.named, where, need_target=True), where
    )
    if stored.keep_missing > columns.keep_missing:
        raise ProSparError(
            f"{where} may have empty inputs, which the model does not take. Shard without --keep_missing."
        )
    for name, position in zip(columns.names, positions, strict=True):
        ends = np.array([shards.manifest.statistics[end][position] for end in ("min", "max")])
        wrong, problem = breaches(columns, name, ends)
        if len(wrong):
            raise ProSparError(
                f"{where}, column {name!r}: {ends[wrong[0]]:g} {problem}. Given the option, prospar shard "
                f"finds the row."
            )
    return positions


def _from_shards(shards: ShardSet, columns: Columns) -> Dataset:
    positions, manifest = _positions(shards, columns), shards.manifest
    minimum, maximum = ([manifest.statistics[name][i] for i in positions] for name in ("min", "max"))
    if columns.keyed and not manifest.columns.keyed:
        raise ProSparError(f"{shards.store.location} stores no groups. Shard the tables again with --group.")
    if columns.weight and not manifest.columns.weight:
        raise ProSparError(
            f"{shards.store.location} stores no weights. Shard the tables again with --weight."
        )
    positions = positions + manifest.columns.group_positions() * columns.keyed
    positions += [manifest.columns.training_width - 1] * bool(columns.weight)
    recode = _Recoding(manifest.columns, columns)
    val = shards.rows("val", positions).mapped(recode) if "val" in manifest.splits else None
    for i, levels in enumerate(columns.categories):
        minimum[i], maximum[i] = (0, levels - 1) if levels else (minimum[i], maximum[i])
    return Dataset(
        columns,
        shards.rows("train", positions).mapped(recode),
        recode(shards.sample()[:, positions]),
        minimum,
        maximum,
        val,
        checksum=manifest.checksum("train"),
    )
