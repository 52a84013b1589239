"""The command `prospar inspect`, which shows how a table or a set of shards is read, column by column.

It reads only as many rows as it can in a moment, and does not import torch. After the description it raises
any error that those rows would cause in a fit.
"""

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

# No further block of rows is described after this many seconds.
SECONDS = 0.4
# The number of first lines that are shown of a text file that cannot be opened as a table.
SHOWN_LINES = 12
# The largest number of columns that are listed.
SHOWN_COLUMNS = 60
# The largest number of distinct values that are listed for a column of text or categories.
SHOWN_CATEGORIES = 4


@dataclass
class ColumnSummary:
    """The range of one column's values and its counts of missing and unreadable cells.

    `prospar inspect` adds a table's rows to it block by block, and then prints it.
    """

    low: float = np.inf
    high: float = -np.inf
    median: float = np.nan  # of the first block that has a finite value
    missing: int = 0
    unreadable: int = 0
    categories: tuple[str, ...] = ()  # the first distinct values, if the column holds text

    def add_numbers(self, values: np.ndarray, unreadable: np.ndarray) -> None:
        """Update the column's range, median and counts of bad cells with a block of its `values` (n,).

        `unreadable` holds the positions of the cells that could not be read as numbers.
        """
        ends = _finite_range(values)
        self.low = np.fmin.reduce([self.low, *ends])
        self.high = np.fmax.reduce([self.high, *ends])
        if np.isnan(self.median) and np.isfinite(values).any():
            self.median = float(np.nanmedian(values))
        self.missing += int((~np.isfinite(values)).sum()) - len(unreadable)
        self.unreadable += len(unreadable)

    def add_text(self, cells: pa.Array) -> None:
        """Update a text column's count of empty cells and its first distinct values with a block of `cells`.

        One more value is kept than is shown, to tell whether there are others.
        """
        names, places = labels(cells)
        if "" in names:
            self.missing += int((places == names.index("")).sum())
        distinct = dict.fromkeys([*self.categories, *filter(None, names[: SHOWN_CATEGORIES + 2])])
        self.categories = tuple(distinct)[: SHOWN_CATEGORIES + 1]

    def range(self, dates: bool) -> str:
        """Return the column's first categories or its range, as text. With `dates`, the ends are dates."""
        if self.categories:
            more = ", …" if len(self.categories) > SHOWN_CATEGORIES else ""
            return _short(", ".join(self.categories[:SHOWN_CATEGORIES]) + more)
        if self.low > self.high:
            return ""
        ends = as_dates(np.array([self.low, self.high])) if dates else [f"{self.low:.6g}", f"{self.high:.6g}"]
        remark = f" ({self.unreadable:,} unreadable)" if self.unreadable else ""
        return " to ".join(ends) + remark


def _finite_range(values: np.ndarray) -> list[float]:
    """Return the smallest and the largest finite value, or an empty list if none is finite."""
    finite = values[np.isfinite(values)]
    return [finite.min(), finite.max()] if len(finite) else []


def _short(text: str, limit: int = 40) -> str:
    """Return the text in printable form, cut to at most `limit` characters."""
    text = listing([text]) if text else ""
    return text if len(text) <= limit else text[: limit - 1] + "…"


def _tabulated(rows: list[list[str]]) -> str:
    """Format the table that `prospar inspect` prints, with one aligned line for each of `rows`.

    Each row describes one column of the user's data, as [name, role, transform, missing count, range].

    If there are more than `SHOWN_COLUMNS` rows, some from the middle are left out.
    """
    if len(rows) > SHOWN_COLUMNS:
        rows = [
            *rows[: SHOWN_COLUMNS - 10],
            [f"… {len(rows) - SHOWN_COLUMNS:,} more", "", "", "", ""],
            *rows[-10:],
        ]
    rows = [["column", "role", "transform", "missing", "range"], *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        f"  {name:<{widths[0]}}  {role:<{widths[1]}}  {transform:<{widths[2]}}  {gaps:>{widths[3]}}  {span}"
        for name, role, transform, gaps, span in rows
    ]
    return "\n".join(line.rstrip() for line in lines)


def _role(name: str, columns: Columns | None, reason: str | None) -> str:
    """Describe the role of the column `name`, such as "target" or "left out: text".

    `columns` is None if the roles could not be chosen. `reason` says why the column is unsuitable, if it is.
    """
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


def _transform(name: str, columns: Columns | None, summary: ColumnSummary) -> str:
    """Describe how a fit would transform the column `name`, or return "" if it would not use the column."""
    if columns is None or name not in columns.names:
        return ""
    declared = transform_of(columns, name)
    plain = name in columns.inputs and name not in [*columns.dates, *columns.periods, *columns.sphere]
    tries_log = plain and spans_decades(summary.low, summary.median, summary.high)
    tried = "a log scale is tried" if tries_log else ""
    return ", ".join(filter(None, [tried, declared])) or "none"


def _heading(table: Table, rows: int, whole: bool) -> str:
    """Describe a table's format, header and size, after reading `rows` rows, which are all if `whole`."""
    if whole:
        count = f"{rows:,}"
    elif table.rows:
        count = f"{table.rows:,}"
    else:
        count = f"over {rows:,}"
    if table.header_line:
        header = f"{table.unit} {table.header_line}"
    elif table.named:
        header = "in the file"
    else:
        header = "none"
    remark = "" if whole else f"; below are the first {rows:,}"
    return f"{table.path}: {table.kind}\nNames: {header}. Rows: {count}{remark}."


def _describe(table: Table, columns: Columns | None, reasons: dict[int, str]) -> int:
    """Read a table for a fraction of a second, and log each column's role, transform and range.

    `columns` says which are the inputs and the targets, and is None if they could not be chosen. `reasons`
    says why columns are left out, by position.

    Returns one more than the number of blocks of rows that were read. The caller reads that many again with
    a fit's checks. The extra one makes it reach the table's end, or the error that stopped this reading.
    """
    summaries = [ColumnSummary() for _ in table.names]
    rows = 0
    blocks = 0
    whole = False
    deadline = time.monotonic() + SECONDS
    dates = columns.dates if columns else []
    categorical = list(columns.levels) if columns else []
    with suppress(ProSparError), reading(table.path):
        for cells in table.cells(list(range(len(summaries)))):
            if blocks and time.monotonic() > deadline:
                break
            rows += len(cells.positions)
            blocks += 1
            for i, (name, column) in enumerate(zip(table.names, cells.columns, strict=True)):
                if name in dates:
                    summaries[i].add_numbers(*to_seconds(column, partial(table.date_orders, i)))
                elif name in categorical or i in table.text_columns | table.list_columns:
                    summaries[i].add_text(column)
                else:
                    summaries[i].add_numbers(*to_numbers(table, column))
        else:
            whole = True
    log.info(_heading(table, rows, whole))
    described = [
        [
            _short(name) or "(no name)",
            _role(name, columns, reasons.get(i)),
            _transform(name, columns, summary),
            f"{summary.missing:,}",
            summary.range(name in dates),
        ]
        for i, (name, summary) in enumerate(zip(table.names, summaries, strict=True))
    ]
    log.info(_tabulated(described))
    if columns and columns.crs:
        log.info(f"{' and '.join(columns.place)} are in the reference system {name_of(columns.crs)}.")
    return blocks + 1


@contextmanager
def _showing_first_lines(path: Path | Url) -> Iterator[None]:
    """Log the first lines of a text file, with their numbers, if a `TableError` is raised in this context.

    The user can then see which line holds the header.
    """
    try:
        yield
    except TableError:
        with suppress(Exception):
            if isinstance(path, Path):
                _log_first_lines(path)
        raise


def _log_first_lines(path: Path) -> None:
    """Log the first lines of a file with their numbers, unless the file is binary."""
    start = source_at(path).start(2**16)
    if b"\0" not in start:
        lines = enumerate(start.decode(errors="replace").splitlines()[:SHOWN_LINES], 1)
        log.info("\n".join(f"{number:>4}  {_short(line.expandtabs(), 100)}" for number, line in lines))


def _inspect(opener: Opener, source: list[str]) -> None:
    """Log how the first of the files in `source` is read, column by column, for `prospar inspect`.

    Afterwards, raise any error that a fit would meet in the rows that were read. `opener` holds the user's
    options for reading and for the columns' roles.
    """
    with _showing_first_lines(expand(source)[0]):
        tables = opener.tables(source)
    first = tables[0]
    columns = None
    try:
        columns = choosing.choose_columns(tables, opener.roles, find=False)
    finally:
        # The description is most useful when choosing the columns has failed.
        blocks = _describe(first, columns, choosing.reasons_to_leave_out(tables, opener.roles))
    if len(tables) > 1:
        log.info(f"The other {len(tables) - 1:,} file(s) have these columns too.")
    # Read the same rows as a fit would, only for the warnings and errors that this gives.
    for _ in islice(read_blocks(first, columns, with_group=True), blocks):
        pass


def _describe_shards(shards: ShardSet) -> None:
    """Log the number of rows in each split of a sharded data set, and each column's role and range."""
    manifest = shards.manifest
    columns = manifest.columns
    statistics = manifest.statistics
    counts = ", ".join(f"{manifest.rows(split):,} {split}" for split in manifest.splits)
    log.info(f"{shards.store.location}: shards\nRows: {counts}.")
    ranges = zip(
        columns.names,
        statistics["min"],
        statistics["max"],
        np.nanmedian(shards.sample(), axis=0),
        strict=False,
    )
    described = []
    for name, low, high, median in ranges:
        summary = ColumnSummary(low, high, median, categories=tuple(columns.levels.get(name, ())))
        role = _role(name, columns, None)
        transform = _transform(name, columns, summary)
        described.append([_short(name), role, transform, "", summary.range(name in columns.dates)])
    log.info(_tabulated(described))


def run(arguments: list[str]) -> None:
    """Parse the arguments of `prospar inspect`, and describe the tables or shards that they name."""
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
        # The full message would advise the user to run `prospar inspect`.
        raise ProSparError(error.problem) from None
