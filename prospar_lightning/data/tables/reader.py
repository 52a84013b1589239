"""Opening any table, and streaming checked blocks of numbers from it."""

import glob
import logging
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from prospar_lightning.data.columns import Columns, locate, matches
from prospar_lightning.data.tables.base import Cells, ReadOptions, Table, no_rows
from prospar_lightning.data.tables.binary import ExcelTable, NumpyTable, ParquetTable
from prospar_lightning.data.tables.dates import to_seconds
from prospar_lightning.data.tables.labels import MAX_LEVELS, group_keys, level_codes, unseen_levels_note
from prospar_lightning.data.tables.numbers import as_text, is_number, to_floats
from prospar_lightning.data.tables.text import TextTable
from prospar_lightning.errors import ProSparError

log = logging.getLogger(__name__)


class Block(NamedTuple):
    values: np.ndarray  # (rows, columns), float64 and finite, but for the gaps in several targets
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
def reading(path: Path) -> Iterator[None]:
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
    with reading(path):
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
    if not with_target and all(matches(name, names) for name in columns.noises):
        wanted += columns.noises
    positions, carried = locate(wanted, names, where), locate(carry, table.names, where)
    labels = locate(columns.group or [], names, where) if with_group and columns.keyed else []
    unseen: dict[str, dict[str, None]] = {name: {} for name in columns.levels}
    kept = dropped = 0
    with reading(table.path):
        for cells in table.cells(positions + labels + carried):
            numbers = [_numbers(table, cells, i, name, columns, unseen) for i, name in enumerate(wanted)]
            rest = cells.columns[len(wanted) :]
            values = np.column_stack(numbers + ([group_keys(rest[: len(labels)])] if labels else []))
            complete = _complete(values, columns, with_target, table, cells)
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
    for name, others in unseen.items():
        if others:
            log.warning(unseen_levels_note(f"{where}, column {name!r}", list(others), columns.levels[name]))
    if dropped:
        log.info(f"{where}: dropped {dropped:,} of {kept + dropped:,} rows for missing values.")
    if not kept:
        raise no_rows(where)


def _complete(
    values: np.ndarray, columns: Columns, with_target: bool, table: Table, cells: Cells
) -> np.ndarray:
    """Which rows have all they need. Of several targets, one is enough, and its noise."""
    present = np.isfinite(values)
    if not columns.more_targets:
        return np.asarray(present.all(axis=1))
    if not with_target:
        return np.asarray(present[:, : len(columns.inputs)].all(axis=1))
    inputs, targets, noises, _ = np.split(
        present, np.cumsum([len(columns.inputs), len(columns.targets), len(columns.noises)]), 1
    )
    usable = targets.any(axis=1) & (~targets | noises).all(axis=1) if columns.noises else targets.any(axis=1)
    if not usable.all() and not table.options.drop_missing:
        raise ProSparError(
            f"{table.path}, {table.unit} {cells.positions[usable.argmin()]} has no target, or a "
            "target without its "
            "noise. Fill it in, or drop such rows with --data.drop_missing true."
        )
    values[~present] = np.nan
    return np.asarray(inputs.all(axis=1) & usable)


def _numbers(
    table: Table, cells: Cells, index: int, name: str, columns: Columns, unseen: dict[str, dict[str, None]]
) -> np.ndarray:
    """Levels that the model does not know are noted in `unseen`."""
    column, advice = (
        cells.columns[index],
        "is not a number. Mend it, or leave the column out with --data.inputs",
    )
    is_output = name not in columns.inputs
    if name in columns.levels:
        (values, others), unreadable = level_codes(column, columns.levels[name]), np.empty(0, int)
        unseen[name].update(dict.fromkeys(others[: MAX_LEVELS - len(unseen[name])]))
    elif name in columns.dates:
        values, unreadable = to_seconds(column)
        advice = (
            "is not a date or a time. Write it as 2024-03-01, 2024-03-01 14:30 or 14:30, with the year first"
        )
    else:
        values, unreadable = to_floats(column, table.decimal, table.options.decimal is not None)
        advice += "" if is_output else ", or name it in --data.categorical or --data.dates"

    def refuse(rows: np.ndarray, problem: str) -> None:
        if len(rows):
            cell = as_text(cells.columns[index].slice(rows[0], 1))[0].as_py() or ""
            if rows is unreadable and is_number(cell) and name not in columns.dates:
                problem = "is ambiguous. Give the decimal mark with --data.decimal"
            place = f"{table.path}, {table.unit} {cells.positions[rows[0]]}, column {name!r}"
            raise ProSparError(f"{place}: {repr(cell[:40]) if cell else 'an empty cell'} {problem}.")

    refuse(unreadable, advice)
    if not table.options.drop_missing:
        wanted = (
            "a level" if name in columns.levels else "a date" if name in columns.dates else "a finite number"
        )
        problem = f"is not {wanted}. Fill it in, or drop such rows with --data.drop_missing true"
        may_lack = is_output and columns.more_targets
        refuse(np.flatnonzero(np.isinf(values) if may_lack else ~np.isfinite(values)), problem)
    if is_output and name in columns.noises:
        refuse(np.flatnonzero(values < 0), "is negative, but --data.noise_std names a standard deviation")
    if columns.log_target and name in columns.targets:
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
