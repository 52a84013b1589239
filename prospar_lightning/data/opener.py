"""`Opener`, which turns the tables or shards that the user names into columns, rows and datasets.

Shards are the tar files of shuffled rows that `prospar shard` writes, and a shard set is a folder of them.
`ProSparDataModule` and the commands that read data, such as `prospar shard` and `prospar report`, call this
module. The parsing of tables is in `io/tables/`, and that of shards in `data/shards/`.
"""

import hashlib
import logging
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import suppress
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
from prospar_lightning.io.crs import name_of, transformer
from prospar_lightning.io.meanings import invalid_values
from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.in_memory import InMemory, MemoryTable, is_location
from prospar_lightning.io.tables.labels import category_codes
from prospar_lightning.io.tables.opening import expand, open_table
from prospar_lightning.io.tables.reader import read_blocks
from prospar_lightning.io.tables.roles import Roles, choose_columns, find_categories
from prospar_lightning.io.tables.source import RemoteSource, Url
from prospar_lightning.team import ALONE, Team

log = logging.getLogger(__name__)

# Rows come from one path, pattern or URL, from a list of them, or from an object in memory.
Source = str | list[str] | InMemory
# To be sharded, a list of files is cut into at most this many parts, which the ranks share among them.
MAX_PARTS = 64


def as_source(given: Any, split: str, options: ReadOptions) -> Source | None:
    """Normalise the data that the user gave to a path or URL, a list of them, or an `InMemory` wrapper.

    Returns None if nothing was given. `split`, such as "train", names in-memory data in messages. With
    `--data.x_key`, a folder that `prospar shard` did not write stands for the WebDataset tar files in it.
    """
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
    """Opens the user's data files, whether tables or shards, and reads their columns and rows.

    It remembers the tables that it has opened. `options` say how files are parsed, and `roles` say which
    columns the user chose as inputs, targets and so on. `allow_pipe` lets a `pipe:` location run its shell
    command.
    """

    options: ReadOptions
    roles: Roles = Roles()
    allow_pipe: bool = False
    _open: dict[tuple, Table] = field(default_factory=dict, repr=False, compare=False)
    # The folders of the shards that stand in for tables which did not fit in memory.
    shard_folders: set[Path] = field(default_factory=set, repr=False, compare=False)

    def __getstate__(self) -> dict[str, object]:
        """Leave the open tables out of a pickle. Whoever receives it opens them again."""
        return vars(self) | {"_open": {}}

    def tables(self, source: Source, columns: Columns | None = None) -> list[Table]:
        """Return an open `Table` for each file that `source` names, or for its in-memory data.

        `source` must not be a folder of shards. If a file holds several tables, the one with the `columns` is
        taken, or else the one with the target. Each file is opened only once unless it changes, so that
        messages about it are logged only once.
        """
        if isinstance(source, InMemory):
            if (source,) not in self._open:
                self._open[source,] = MemoryTable(source, self.options)
            return [self._open[source,]]
        target = [self.roles.target] if isinstance(self.roles.target, str) else self.roles.target or []
        paths = expand(source)
        for path in paths:
            key = (path, _stamp(path))
            if key not in self._open:
                self._open[key] = open_table(path, self.options, columns.names if columns else target)
        return [self._open[path, _stamp(path)] for path in paths]

    def columns(self, source: Source) -> Columns:
        """Return the names and roles (input, target and so on) of the columns of these tables or shards.

        The roles follow the user's options, such as `--data.target`.
        """
        if is_shards(source):
            return self._shard_columns(ShardSet(str(source), self.allow_pipe))
        return choose_columns(self.tables(source), self.roles)

    def _shard_columns(self, shards: ShardSet) -> Columns:
        """Return the columns to read from a folder of shards, with the user's choice of inputs and targets.

        The user may choose other inputs and targets among the stored columns than the shards were written
        with. Categories, dates and weights are fixed when the shards are written, so asking for others is an
        error.
        """
        stored = shards.manifest.columns
        roles = self.roles.among(stored.names)
        where = shards.store.location
        categories_and_dates = [*(roles.categorical or []), *(roles.dates or [])]
        if not all(matches(name, [*stored.levels, *stored.dates]) for name in categories_and_dates):
            raise ProSparError(
                f"{where} holds a column of --data.categorical or --data.dates as plain numbers. Give "
                "--categorical or --dates to prospar shard."
            )
        targets = expand_names(roles.target, stored.names, where) or stored.targets
        noise_of = dict(zip(stored.targets, stored.noises, strict=False))
        noise_std = roles.noise_std or [noise_of[name] for name in targets if name in noise_of]
        # If the shards store several targets, those that are not chosen do not become inputs. They have
        # missing values, and are not known at the points where a prediction is wanted.
        outputs = [*stored.targets, *stored.noises]
        left_out = locate(outputs, stored.names, where) if stored.more_targets else []
        chosen = assign_roles(
            stored.names,
            where,
            inputs=roles.inputs,
            target=targets,
            noise_std=noise_std,
            left_out=left_out,
        )
        if roles.weight and not matches(roles.weight, [stored.weight or ""]):
            raise ProSparError(
                f"{where} does not store the column of --data.weight as its weights. Shard the tables again "
                "with --weight."
            )
        columns = replace(
            stored.with_outputs(chosen.targets, chosen.noises).with_place_among(chosen.inputs),
            inputs=chosen.inputs,
            log_target=roles.log_target or stored.log_target,
            group=_shard_group(roles.group, stored, chosen.inputs, where),
            levels={name: labels for name, labels in stored.levels.items() if name in chosen.inputs},
            dates=[name for name in stored.dates if name in chosen.inputs],
            keep_missing=roles.keep_missing or stored.keep_missing,
            ranges={
                name: ends
                for name, ends in stored.ranges.items()
                if name in chosen.targets and not roles.log_target
            },
            periods={name: periods for name, periods in stored.periods.items() if name in chosen.names},
            sphere=stored.sphere if set(stored.sphere) <= set(chosen.inputs) else [],
        )
        return roles.meant(columns, where)

    def with_new_categories(self, source: Source, columns: Columns) -> Columns:
        """Return a trained model's `columns`, updated for the categories in the training rows of `source`.

        If the rows have no category that is new to the model, `columns` is returned unchanged. Otherwise
        every categorical input gets the categories that are found in these rows.
        """
        if not columns.levels:
            return columns
        if is_shards(source):
            found = self.columns(source).levels
        else:
            found = find_categories(self.tables(source), columns, list(columns.levels))
        found = {name: found.get(name, []) for name in columns.levels}
        if all(set(found[name]) <= set(columns.levels[name]) for name in found):
            return columns
        return replace(columns, levels=found)

    def blocks(self, source: Source, columns: Columns, training: bool = False) -> Iterator[np.ndarray]:
        """Return an iterator over the rows of the tables in `source`, in order, as matrices (n, columns).

        A row holds the inputs, the targets and any known noise. With `training`, it also ends with a number
        that identifies its group and with its weight, if `columns` has those.
        """
        tables = self.tables(source, columns)
        return (
            block.values for table in tables for block in read_blocks(table, columns, with_group=training)
        )

    def places(self, sources: list[Source], columns: Columns, hashes: list[float]) -> dict[float, str]:
        """Find rows in the user's tables by their `hashes`, so that a message can say where they are.

        A row's hash is computed from its inputs and targets, by `Columns.row_hashes`. The result maps each
        hash that was found to a text such as "train.csv, line 7". Shards are not searched, because they do
        not record where their rows came from.
        """
        found: dict[float, str] = {}
        table_sources = (source for source in sources if not is_shards(source))
        tables = (table for source in table_sources for table in self.tables(source, columns))
        for table in tables:
            for block in read_blocks(table, columns):
                block_hashes = columns.row_hashes(block.values)
                for row in np.flatnonzero(np.isin(block_hashes, hashes)):
                    place = f"{table.path}, {table.unit} {block.positions[row]}"
                    found.setdefault(float(block_hashes[row]), place)
                if len(found) == len(hashes):
                    return found
        return found

    def stream(self, source: Source, split: str, columns: Columns) -> Iterator[np.ndarray]:
        """Return an iterator over all rows of `source`, in order, as matrices (n, columns).

        If `source` is a folder of shards, `split` ("train", "val" or "test") says which of its rows to read.
        """
        if not is_shards(source):
            return self.blocks(source, columns)
        rows = self.split(str(source), split, columns)
        return (
            rows.read(start, min(start + BLOCK_ROWS, len(rows))) for start in range(0, len(rows), BLOCK_ROWS)
        )

    def estimated_rows(self, source: Source, columns: Columns) -> int:
        """Estimate the number of training rows in a source, without reading them.

        A file that does not state its number of rows is assumed to take 8 bytes for each cell.
        """
        if is_shards(source):
            return ShardSet(str(source), self.allow_pipe).manifest.rows("train")
        return 1 + sum(
            table.rows or sum(size for size, _ in _stamp(_file_of(table))) // (8 * len(table.names))
            for table in self.tables(source, columns)
        )

    def fingerprint(self, source: str | list[str], columns: Columns, seed: int) -> str:
        """Return a short hash that identifies the shards which would be written from the tables in `source`.

        It goes into the name of the shards' folder, so that they are reused only if nothing has changed. It
        covers the files' paths, sizes and modification times, the columns, the options and the seed.
        """
        files = [
            (str(path.resolve() if isinstance(path, Path) else path), _stamp(_file_of(table)))
            for path, table in zip(expand(source), self.tables(source), strict=True)
        ]
        return hashlib.sha256(repr((files, columns, self.options, seed)).encode()).hexdigest()[:12]

    def lacks_split(self, source: Source, split: str) -> bool:
        """Return whether `source` is a folder of shards that has no rows for `split` ("val" or "test").

        Its training rows are then read instead, so callers warn that the scores are not on new rows.
        """
        return is_shards(source) and split not in ShardSet(str(source), self.allow_pipe).manifest.splits

    def split(self, location: str, split: str, columns: Columns) -> Rows:
        """Return the "train", "val" or "test" rows of the shards at `location`, with these `columns`.

        If the shards have no rows for that `split`, their training rows are returned.
        """
        shards = ShardSet(location, self.allow_pipe)
        rows = shards.rows(split if split in shards.manifest.splits else "train", _positions(shards, columns))
        return rows.mapped(_Recoding(shards.manifest.columns, columns))

    def dataset(
        self,
        source: Source,
        columns: Columns,
        seed: int,
        overflow: Path,
        max_bytes: float,
        team: Team = ALONE,
    ) -> Dataset:
        """Open the tables, shards or in-memory data of `source` as a `Dataset` of shuffled rows to train on.

        Tables are held in memory if their numbers fit in `max_bytes`. Larger ones are written as shards (tar
        files of shuffled rows), into a folder whose path is `overflow` followed by a hash of the files and
        options. `team` holds the ranks that share that work. Rows that the user gave in memory always stay
        there.
        """
        if is_shards(source):
            return _from_shards(ShardSet(str(source), self.allow_pipe), columns)
        blocks = self.blocks(source, columns, training=True)
        held = []
        size = 0
        for block in blocks:
            held.append(block)
            size += block.nbytes
            if size > max_bytes and not isinstance(source, InMemory):
                folder = overflow.with_name(f"{overflow.name}-{self.fingerprint(source, columns, seed)}")
                held.clear()
                self.shard_folders.add(folder)
                team.lead(partial(_shard_once, self, source, columns, folder, seed, team))
                return _from_shards(ShardSet(str(folder)), columns)
        return from_array(np.concatenate(list(_drain(held))), columns, seed)


def _file_of(table: Table) -> Path | Url:
    """Return the local path or the URL from which a table is read."""
    return table.source.url if isinstance(table.source, RemoteSource) else table.source.file


def _stamp(path: Path | Url) -> tuple[tuple[int, int], ...]:
    """Return the size and modification time of a file, or of each file in a folder, to detect changes by.

    For a URL the result is empty.
    """
    if isinstance(path, Url):
        return ()
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return tuple((file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file())


def _shard_group(asked: list[str] | None, stored: Columns, inputs: list[str], where: str) -> list[str] | None:
    """Return the names of the columns that identify a row's group in shards, or None for no groups.

    A group is a set of related rows, such as those of one experiment, which are held out together. `asked` is
    `--data.group`, `stored` describes the shards' columns, and `where` names the shards in messages. The
    group that the shards were written with applies by default, unless it relies on columns that are not among
    the chosen `inputs`. Any other group must be defined by input columns.
    """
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
    """Renumbers the categories in rows that are read from shards, to match a model's numbering.

    A categorical input holds the position of its category in a list of names. The shards' list (`stored`) may
    differ from the model's (`wanted`), so the categories are matched by name.
    """

    stored: Columns
    wanted: Columns

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` (n, columns) with the categories changed from the shards' numbering to the model's.

        The given matrix is left unchanged.
        """
        for name, categories in self.wanted.levels.items():
            if name not in self.stored.levels:
                raise ProSparError(
                    f"The shards hold {name!r} as numbers. Shard the tables again with --categorical."
                )
            if categories != self.stored.levels[name]:
                codes, _ = category_codes(
                    pa.array(self.stored.levels[name]), categories, None, self.wanted.spelling
                )
                rows = rows.copy()
                column = self.wanted.inputs.index(name)
                # An empty input is NaN. It becomes index −1, which picks the NaN appended to the codes.
                stored_codes = np.nan_to_num(rows[:, column], nan=-1).astype(int)
                rows[:, column] = np.append(codes, np.nan)[stored_codes]
        return rows


def _drain(blocks: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the blocks and empty their list, so that the list does not keep their memory alive."""
    while blocks:
        yield blocks.pop(0)


@dataclass(frozen=True)
class _TrainingBlocks:
    """Yields the training rows of some files in blocks. It can be pickled, so any rank may read them."""

    opener: Opener
    files: list[str]
    columns: Columns

    def __iter__(self) -> Iterator[np.ndarray]:
        return self.opener.blocks(self.files, self.columns, training=True)


def _shard_once(
    opener: Opener, source: str | list[str], columns: Columns, folder: Path, seed: int, team: Team
) -> None:
    """Write the tables of `source` as shuffled shards into `folder`, unless finished shards are there.

    They are there when a run resumes, for example. `team` holds the ranks that share the work.
    """
    if (folder / MANIFEST).exists():
        return
    # The folder has a name of our own making, so anything in it is left from shards that were damaged.
    with suppress(OSError):
        damaged = folder.with_name(f".partial-{secrets.token_hex(4)}")
        if folder.exists() and not (folder / MANIFEST).exists():
            shutil.rmtree(folder.rename(damaged))
    log.info(f"The table is larger than --data.max_memory_mb, so it is sharded into {folder}.")
    files = list(map(os.fspath, expand(source)))
    files_by_part = np.array_split(files, min(len(files), MAX_PARTS))
    parts = [_TrainingBlocks(opener, part_files.tolist(), columns) for part_files in files_by_part]
    try:
        write_shards(parts, columns, folder, seed=seed, progress=log.isEnabledFor(logging.INFO), team=team)
    except ProSparError:
        # Processes that are not in one team each write the same shards. The first to finish takes the
        # folder's name. The others then fail, and can use its shards.
        if not (folder / MANIFEST).exists():
            raise


def _positions(shards: ShardSet, columns: Columns) -> list[int]:
    """Return the index, among the columns that the shards store, of each input, target and noise column.

    `columns` describes the columns that the model needs. This also raises an error if the shards do not suit
    the model: if they use another coordinate reference system, if they may have empty inputs and it takes
    none, or if a column's least or greatest value is one that it does not allow.
    """
    stored = shards.manifest.columns
    where = shards.store.location
    stored_names = columns.label(stored.names, stored.named, where, need_target=True)
    positions = locate(columns.names, stored_names, where)
    if stored.crs and columns.crs and transformer(stored.crs, columns.crs, where):
        raise ProSparError(
            f"{where} is in {name_of(stored.crs)}, but the model is in {name_of(columns.crs)}. Give the "
            f"tables themselves, whose points can be transformed."
        )
    if stored.keep_missing > columns.keep_missing:
        raise ProSparError(
            f"{where} may have empty inputs, which the model does not take. Shard without --keep_missing."
        )
    for name, position in zip(columns.names, positions, strict=True):
        extremes = np.array([shards.manifest.statistics[end][position] for end in ("min", "max")])
        wrong, problem = invalid_values(columns, name, extremes)
        if len(wrong):
            raise ProSparError(
                f"{where}, column {name!r}: {extremes[wrong[0]]:g} {problem}. To find the row, shard the "
                "tables again with the same options for this column."
            )
    return positions


def _from_shards(shards: ShardSet, columns: Columns) -> Dataset:
    """Return a `Dataset` that reads these `columns` from the shards on demand.

    Only a sample of the training rows, which is stored with the shards, is held in memory.
    """
    positions = _positions(shards, columns)
    manifest = shards.manifest
    minimum = [manifest.statistics["min"][i] for i in positions]
    maximum = [manifest.statistics["max"][i] for i in positions]
    if columns.keyed and not manifest.columns.keyed:
        raise ProSparError(f"{shards.store.location} stores no groups. Shard the tables again with --group.")
    if columns.weight and not manifest.columns.weight:
        raise ProSparError(
            f"{shards.store.location} stores no weights. Shard the tables again with --weight."
        )
    # Training rows end with the group's key and then the weight, if the model uses them.
    if columns.keyed:
        positions = positions + manifest.columns.group_positions()
    if columns.weight:
        positions = [*positions, manifest.columns.training_width - 1]
    recode = _Recoding(manifest.columns, columns)
    val = shards.rows("val", positions).mapped(recode) if "val" in manifest.splits else None
    # The stored range of a categorical input is in the shards' codes, which may not be the model's.
    for i, num_categories in enumerate(columns.categories):
        if num_categories:
            minimum[i] = 0
            maximum[i] = num_categories - 1
    return Dataset(
        columns,
        shards.rows("train", positions).mapped(recode),
        recode(shards.sample()[:, positions]),
        minimum,
        maximum,
        val,
        checksum=manifest.checksum("train"),
    )
