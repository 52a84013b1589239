"""Opening any table, choosing its columns, and streaming checked blocks of numbers from it."""

import glob
import logging
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from prospar_lightning.data.columns import Columns, assign_roles, listing, locate, matches
from prospar_lightning.data.tables.base import Cells, ReadOptions, Table, no_rows
from prospar_lightning.data.tables.binary import ExcelTable, NumpyTable, ParquetTable
from prospar_lightning.data.tables.labels import group_keys
from prospar_lightning.data.tables.numbers import as_text, is_number, to_floats
from prospar_lightning.data.tables.text import TextTable
from prospar_lightning.errors import ProSparError

log = logging.getLogger(__name__)

_SAVED_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_NUMBER_WITH_UNIT = re.compile(r"\W{0,3}\d[\d.,]*\s?\D{0,5}")
_COUNTER = re.compile(r"(?i)(.*[_ .])?(id|idx)|index|level_0|row|run|case|no\.?|#")


class Block(NamedTuple):
    values: np.ndarray  # (rows, columns), float64 and finite
    carried: dict[str, pa.Array]


def expand(sources: str | Path | Sequence[str | Path]) -> list[Path]:
    """File names, with patterns such as runs/*.csv expanded."""
    paths = []
    for source in [sources] if isinstance(sources, str | Path) else sources:
        path = Path(source).expanduser()
        found = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207 (may be absolute)
        paths += [Path(name) for name in found] or [path]
    return paths


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Parsers fail on damaged files in many ways; all of them become one line that names the file."""
    try:
        yield
    except ProSparError:
        raise
    except UnicodeError as error:
        raise ProSparError(
            f"{path} cannot be decoded ({error}). Give its encoding with --data.encoding."
        ) from None
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0] or type(error).__name__
        raise ProSparError(f"Cannot read {path}: {reason}. Check the file, or export it again.") from None


def open_table(path: Path, options: ReadOptions) -> Table:
    """The format is told from the content, so a wrong file ending does no harm."""
    if not path.is_file():
        problem = "is a folder or a pipe, not a table" if path.exists() else "does not exist"
        raise ProSparError(f"{path} {problem}. Check the path.")
    with _reading(path):
        with path.open("rb") as file:
            magic = file.read(6)
        if magic.startswith(b"PAR1") and path.suffix not in (".csv", ".tsv", ".txt", ".dat"):
            return ParquetTable(path, options)
        if magic.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(path) as archive:
                members = archive.namelist()
            if "[Content_Types].xml" in members:
                return ExcelTable(path, options)
            if not all(member.endswith(".npy") for member in members):
                raise ProSparError(
                    f"{path} is an archive, not a table. Unpack it, or save it as .xlsx or CSV."
                )
        if magic.startswith((b"\x93NUMPY", b"PK\x03\x04")):
            return NumpyTable(path, options)
        return TextTable(path, options)


def _first_cells(table: Table, column: int) -> pa.Array:
    with _reading(table.path):
        block = next(table.cells([column]), None)
    return block.columns[0] if block else pa.array([], pa.string())


def _first_values(table: Table, column: int) -> np.ndarray:
    values, _ = to_floats(_first_cells(table, column), table.decimal, False)
    return values


def _unsuitable(table: Table) -> dict[int, str]:
    """Columns that are not inputs unless the user says so, each with the reason."""
    reasons = dict.fromkeys(table.text_columns, "text") | dict.fromkeys(table.blank_columns, "empty")
    for i, name in enumerate(table.names):
        if i in table.index_columns or _SAVED_INDEX.fullmatch(name) and i not in table.blank_columns:
            reasons[i] = "a saved index"
        elif _COUNTER.fullmatch(name) and i not in reasons:
            values = _first_values(table, i)
            if np.array_equal(np.unique(values.round()), np.sort(values)):
                reasons[i] = "row labels"
    return reasons


def choose_columns(
    tables: list[Table],
    *,
    inputs: list[str] | None = None,
    target: str | None = None,
    noise_std: str | None = None,
    log_target: bool = False,
    group: list[str] | None = None,
) -> Columns:
    first, where = tables[0], str(tables[0].path)
    reasons, last = _unsuitable(first), len(first.names) - 1
    grouping = locate(group or [], first.names, where)
    for i in grouping:
        if i not in reasons and not (_first_values(first, i) % 1).any():
            reasons[i] = "a group label"
    # Trailing remarks are passed over. A target such as 12% is not, so that its first cell is reported.
    if reasons.get(last) == "text" and target is None and last not in grouping:
        cells = as_text(_first_cells(first, last)).drop_null()[:20].to_pylist()
        if all(_NUMBER_WITH_UNIT.fullmatch(cell) for cell in cells):
            target = first.names[last]
    roles = assign_roles(
        first.names, where, inputs=inputs, target=target, noise_std=noise_std, left_out=list(reasons)
    )
    columns = Columns(
        *roles, log_target, first.names, first.named, [first.names[i] for i in grouping] or None
    )
    if columns.target in (columns.group or []):
        raise ProSparError(
            f"--data.group names the target, {columns.target!r}. Name a column such as a run's id."
        )
    skipped = [
        f"{first.names[i]!r} ({why})"
        for i, why in sorted(reasons.items())
        if (why != "empty" or first.named and first.names[i]) and first.names[i] not in columns.names
    ]
    if skipped and not inputs:
        log.info(f"Not used as inputs: {listing(skipped)}. --data.inputs chooses others.")
    for table in tables[1:]:
        names = columns.label(table.names, table.named, str(table.path), need_target=True)
        used = {*locate(columns.names, names, str(table.path)), *_unsuitable(table)}
        extra = [name for i, name in enumerate(names) if i not in used and not matches(name, first.names)]
        if extra and not inputs:
            raise ProSparError(
                f"{table.path} has columns that {where} lacks: {listing(extra)}. Choose with --data.inputs."
            )
    return columns


def read_blocks(
    table: Table,
    columns: Columns,
    *,
    with_target: bool = True,
    with_group: bool = False,
    carry: Sequence[str] = (),
) -> Iterator[Block]:
    """Blocks of inputs, target and noise. For prediction, inputs and (if the table has it) noise."""
    where = str(table.path)
    names = columns.label(table.names, table.named, where, with_target)
    wanted = columns.names if with_target else list(columns.inputs)
    if not with_target and columns.noise_std and matches(columns.noise_std, names):
        wanted.append(columns.noise_std)
    positions, carried = locate(wanted, names, where), locate(carry, table.names, where)
    labels = locate(columns.group or [], names, where) if with_group and columns.keyed else []
    kept = dropped = 0
    with _reading(table.path):
        for cells in table.cells(positions + labels + carried):
            numbers = [_numbers(table, cells, i, name, columns) for i, name in enumerate(wanted)]
            rest = cells.columns[len(wanted) :]
            values = np.column_stack(numbers + ([group_keys(rest[: len(labels)])] if labels else []))
            complete = np.isfinite(values).all(axis=1)
            extras = dict(zip(carry, rest[len(labels) :], strict=True))
            if not complete.all():
                dropped += int((~complete).sum())
                values, extras = (
                    values[complete],
                    {name: array.filter(complete) for name, array in extras.items()},
                )
            kept += len(values)
            if len(values):
                yield Block(values, extras)
    if dropped:
        log.info(f"{where}: dropped {dropped:,} of {kept + dropped:,} rows for missing values.")
    if not kept:
        raise no_rows(where)


def _numbers(table: Table, cells: Cells, index: int, name: str, columns: Columns) -> np.ndarray:
    values, unreadable = to_floats(cells.columns[index], table.decimal, table.options.decimal is not None)

    def refuse(rows: np.ndarray, problem: str) -> None:
        if len(rows):
            cell = as_text(cells.columns[index].slice(rows[0], 1))[0].as_py() or ""
            if rows is unreadable and is_number(cell):
                problem = "is ambiguous. Give the decimal mark with --data.decimal"
            place = f"{table.path}, {table.unit} {cells.positions[rows[0]]}, column {name!r}"
            raise ProSparError(f"{place}: {repr(cell[:40]) if cell else 'an empty cell'} {problem}.")

    refuse(unreadable, "is not a number. Mend it, or leave the column out with --data.inputs")
    if not table.options.drop_missing:
        problem = "is not a finite number. Fill it in, or drop such rows with --data.drop_missing true"
        refuse(np.flatnonzero(~np.isfinite(values)), problem)
    if name == columns.noise_std:
        refuse(np.flatnonzero(values < 0), "is negative, but --data.noise_std names a standard deviation")
    if name == columns.target and columns.log_target:
        refuse(np.flatnonzero(values <= 0), "has no logarithm. Mend it, or leave out --data.log_target")
    return values


def prediction_blocks(
    source: str | list[str], options: ReadOptions, columns: Columns, carry: Sequence[str]
) -> Iterator[Block]:
    """The inputs of one or more tables, in order."""
    for path in expand(source):
        if path.is_dir():
            raise ProSparError(
                f"{path} is a folder. Shards are shuffled, so predict takes the tables themselves."
            )
        yield from read_blocks(open_table(path, options), columns, with_target=False, carry=carry)
