"""prospar inspect"""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from prospar_lightning.cli.parsing import (
    add_read_options,
    add_role_options,
    chosen_roles,
    new_parser,
    read_options,
)
from prospar_lightning.data.opener import Opener
from prospar_lightning.data.shards.reader import ShardSet, is_shards
from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, listing
from prospar_lightning.io.crs import name_of
from prospar_lightning.io.meanings import spans_decades, transform_of
from prospar_lightning.io.tables import roles as choosing
from prospar_lightning.io.tables.base import Table
from prospar_lightning.io.tables.dates import as_dates, to_seconds
from prospar_lightning.io.tables.labels import labels
from prospar_lightning.io.tables.opening import TableError, expand, reading
from prospar_lightning.io.tables.reader import read_blocks, to_numbers
from prospar_lightning.io.tables.source import Url, source_at

log = logging.getLogger(__name__)

SECONDS, SHOWN_LINES, SHOWN_COLUMNS, SHOWN_LEVELS = 0.4, 12, 60, 4


@dataclass
class Seen:
    """What one column has held so far."""

    low: float = np.inf
    high: float = -np.inf
    median: float = np.nan  # of the first block
    missing: int = 0
    unreadable: int = 0
    levels: tuple[str, ...] = ()

    def add_numbers(self, values: np.ndarray, unreadable: np.ndarray) -> None:
        self.low, self.high = (
            np.fmin.reduce([self.low, *_ends(values)]),
            np.fmax.reduce([self.high, *_ends(values)]),
        )
        if np.isnan(self.median) and np.isfinite(values).any():
            self.median = float(np.nanmedian(values))
        self.missing += int((~np.isfinite(values)).sum()) - len(unreadable)
        self.unreadable += len(unreadable)

    def add_text(self, cells: pa.Array) -> None:
        names, places = labels(cells)
        self.missing += int((places == names.index("")).sum()) if "" in names else 0
        self.levels = tuple(dict.fromkeys([*self.levels, *filter(None, names[: SHOWN_LEVELS + 2])]))[
            : SHOWN_LEVELS + 1
        ]

    def range(self, dates: bool) -> str:
        if self.levels:
            return _short(", ".join(self.levels[:SHOWN_LEVELS]) + ", …" * (len(self.levels) > SHOWN_LEVELS))
        if self.low > self.high:
            return ""
        ends = as_dates(np.array([self.low, self.high])) if dates else [f"{self.low:.6g}", f"{self.high:.6g}"]
        return " to ".join(ends) + f" ({self.unreadable:,} unreadable)" * bool(self.unreadable)


def _ends(values: np.ndarray) -> list[float]:
    finite = values[np.isfinite(values)]
    return [finite.min(), finite.max()] if len(finite) else []


def _short(text: str, limit: int = 40) -> str:
    text = listing([text]) if text else ""
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _tabulated(rows: list[list[str]]) -> str:
    if len(rows) > SHOWN_COLUMNS:
        rows = [
            *rows[: SHOWN_COLUMNS - 10],
            [f"… {len(rows) - SHOWN_COLUMNS:,} more", "", "", "", ""],
            *rows[-10:],
        ]
    rows = [["column", "role", "transform", "missing", "range"], *rows]
    name, role, transform, missing, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        f"  {a:<{name}}  {b:<{role}}  {c:<{transform}}  {d:>{missing}}  {e}".rstrip()
        for a, b, c, d, e in rows
    )


def _role(name: str, columns: Columns | None, reason: str | None) -> str:
    if columns is None:
        return f"left out: {reason}" if reason else "numbers"
    kinds = {"target": columns.targets, "known noise": columns.noises, "input, a category": columns.levels}
    kinds |= {
        "input, a date": columns.dates,
        "input": columns.inputs,
        "group": columns.group or [],
        "weight": [columns.weight] if columns.weight else [],
    }
    return next(
        (kind for kind, names in kinds.items() if name in names),
        f"left out: {reason or 'not in --data.inputs'}",
    )  # type: ignore[operator]


def _transform(name: str, columns: Columns | None, seen: Seen) -> str:
    if columns is None or name not in columns.names:
        return ""
    said = transform_of(columns, name)
    plain = name in columns.inputs and name not in [*columns.dates, *columns.periods, *columns.sphere]
    tried = "a log scale is tried" * bool(plain and spans_decades(seen.low, seen.median, seen.high))
    return ", ".join(filter(None, [tried, said])) or "none"


def _describe(table: Table, columns: Columns | None, reasons: dict[int, str]) -> int:
    """Returns how many blocks it had time for."""
    seen, rows, blocks, whole, deadline = (
        [Seen() for _ in table.names],
        0,
        0,
        True,
        time.monotonic() + SECONDS,
    )
    dates, levels = (columns.dates, list(columns.levels)) if columns else ([], [])
    with suppress(ProSparError), reading(table.path):
        whole = False
        for cells in table.cells(list(range(len(seen)))):
            if blocks and time.monotonic() > deadline:
                break
            rows, blocks = rows + len(cells.positions), blocks + 1
            for i, (name, column) in enumerate(zip(table.names, cells.columns, strict=True)):
                if name in dates:
                    seen[i].add_numbers(*to_seconds(column, partial(table.date_orders, i)))
                elif name in levels or i in table.text_columns | table.list_columns:
                    seen[i].add_text(column)
                else:
                    seen[i].add_numbers(*to_numbers(table, column))
        else:
            whole = True
    count = f"{rows:,}" if whole else f"{table.rows:,}" if table.rows else f"over {rows:,}"
    header = (
        f"{table.unit} {table.header_line}" if table.header_line else "in the file" if table.named else "none"
    )
    log.info(
        f"{table.path}: {table.kind}\nNames: {header}. Rows: {count}"
        + f"; below are the first {rows:,}" * (not whole)
        + "."
    )
    described = [
        [
            _short(name) or "(no name)",
            _role(name, columns, reasons.get(i)),
            _transform(name, columns, each),
            f"{each.missing:,}",
            each.range(name in dates),
        ]
        for i, (name, each) in enumerate(zip(table.names, seen, strict=True))
    ]
    log.info(_tabulated(described))
    if columns and columns.crs:
        log.info(f"{' and '.join(columns.place)} are in the reference system {name_of(columns.crs)}.")
    return blocks + whole


@contextmanager
def _showing_first_lines(path: Path | Url) -> Iterator[None]:
    """If a text file cannot be opened as a table, so that the user can count its lines."""
    try:
        yield
    except TableError:
        with suppress(Exception):
            if isinstance(path, Path) and b"\0" not in (start := source_at(path).start(2**16)):
                lines = enumerate(start.decode(errors="replace").splitlines()[:SHOWN_LINES], 1)
                log.info(
                    "\n".join(f"{number:>4}  {_short(line.expandtabs(), 100)}" for number, line in lines)
                )
        raise


def _inspect(opener: Opener, source: list[str]) -> None:
    with _showing_first_lines(expand(source)[0]):
        tables = opener.tables(source)
    columns, first = None, tables[0]
    try:
        columns = choosing.choose_columns(tables, opener.roles, find=False)
    finally:
        blocks = _describe(first, columns, choosing.reasons_to_leave_out(tables, opener.roles))
    if len(tables) > 1:
        log.info(f"The other {len(tables) - 1:,} file(s) have these columns too.")
    for _ in islice(read_blocks(first, columns, with_group=True), blocks):
        pass


def _describe_shards(shards: ShardSet) -> None:
    manifest = shards.manifest
    columns, statistics = manifest.columns, manifest.statistics
    counts = ", ".join(f"{manifest.rows(split):,} {split}" for split in manifest.splits)
    log.info(f"{shards.store.location}: shards\nRows: {counts}.")
    ranges = zip(
        columns.names,
        statistics["min"],
        statistics["max"],
        np.nanmedian(shards.sample(), axis=0),
        strict=False,
    )
    each = [
        (name, Seen(low, high, median, levels=tuple(columns.levels.get(name, ()))))
        for name, low, high, median in ranges
    ]
    log.info(
        _tabulated(
            [
                [
                    _short(name),
                    _role(name, columns, None),
                    _transform(name, columns, seen),
                    "",
                    seen.range(name in columns.dates),
                ]
                for name, seen in each
            ]
        )
    )


def run(arguments: list[str]) -> None:
    parser = new_parser(
        "inspect", "TABLE [TABLE ...] [options]", "It takes fit's options for columns and reading."
    )
    parser.add_argument("tables", type=str, nargs="+", help="Tables, a pattern, or a folder.")
    add_role_options(parser)
    add_read_options(parser)
    options = parser.parse_args(arguments[1:])
    if is_shards(options.tables[0]):
        _describe_shards(ShardSet(options.tables[0]))
        return
    try:
        _inspect(Opener(read_options(options), chosen_roles(options)), options.tables)
    except TableError as error:
        raise ProSparError(error.problem) from None
