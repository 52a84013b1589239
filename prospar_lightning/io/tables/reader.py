"""Reading an open `Table` as blocks of checked numbers, in the order of columns that a model expects.

`data/opener.py` calls `read_blocks` for rows with targets, and prediction calls `prediction_blocks`. A cell
that cannot be used raises an error that names its file, row and column.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, listing, locate, matches, rejoined
from prospar_lightning.io.crs import map_inputs, name_of, transformer
from prospar_lightning.io.meanings import invalid_values
from prospar_lightning.io.tables.base import Cells, ReadOptions, Table, no_rows
from prospar_lightning.io.tables.codes import Suspects, without_declared
from prospar_lightning.io.tables.dates import to_seconds, why_unreadable
from prospar_lightning.io.tables.in_memory import InMemory, MemoryTable
from prospar_lightning.io.tables.labels import (
    MAX_CATEGORIES,
    category_codes,
    group_keys,
    unseen_categories_note,
)
from prospar_lightning.io.tables.leaks import Leaks
from prospar_lightning.io.tables.numbers import as_text, is_number, is_value, to_floats
from prospar_lightning.io.tables.opening import expand, is_table_folder, open_table, reading
from prospar_lightning.io.tables.summaries import refuse_summary
from prospar_lightning.io.tables.written.grid import CellTable

log = logging.getLogger(__name__)


class Block(NamedTuple):
    """A block of a table's rows after conversion to numbers, with any cells to copy to the output."""

    values: np.ndarray  # (rows, columns), float64, and finite except for NaN where a missing value is allowed
    carried: dict[str, pa.Array]  # the cells of the columns that are copied to the output, by name
    positions: np.ndarray  # each row's line or row number


def read_blocks(
    table: Table,
    columns: Columns,
    *,
    with_target: bool = True,
    with_group: bool = False,
    carry: Sequence[str] = (),
) -> Iterator[Block]:
    """Yield the rows of a table in blocks, whose values are the inputs, the targets and any known noise.

    Some checks need the whole table, so an error may follow the last block.

    Args:
        table: The open table.
        columns: The columns that the model uses.
        with_target: Whether to read the targets. Without them, as in prediction, the known noise is read only
            if the table has it.
        with_group: Whether to append any group key and weight, as training needs. Rows whose weight is zero
            are then left out.
        carry: The names of columns whose cells are passed on unchanged, in `Block.carried`.
    """
    with reading(table.path):
        yield from _blocks(table, columns, with_target, with_group, carry)


def names_for_model(table: Table, columns: Columns, with_target: bool) -> list[str]:
    """Return the names under which the model knows the table's columns, one for each column.

    A map's own x and y take the names of the model's coordinates. If the table or the model has no names, the
    columns are matched by position, and a note in the log says how.
    """
    place = columns.place or map_inputs(columns.inputs)
    own_place = table.place or (map_inputs(table.names) if table.options.crs else [])
    if own_place and not place and len(columns.inputs) == 2 and not set(columns.inputs) & set(table.names):
        place = columns.inputs
        table.say(f"its x and y are taken for the model's {' and '.join(place)}")
    if own_place and not set(place) <= set(table.names):
        own = dict(zip(own_place, place, strict=False))
        return [own.get(name, f"{name} of the file" if name in place else name) for name in table.names]
    names = columns.label(table.names, table.named, table.path, with_target)
    if names != table.names:
        pairs = [
            f"{own} as {name}" for own, name in zip(table.names, names, strict=True) if name in columns.names
        ]
        reason = "the model has no names for its columns" if table.named else "it has no header"
        table.say(f"{reason}, so they are matched by position: {listing(pairs, 6)}")
    return names


def _into_system_of_model(table: Table, columns: Columns) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return a function that transforms points (n, 2) into the model's coordinate reference system.

    Returns None if the table's points need no transformation.
    """
    own = table.options.crs or table.crs
    if own and not columns.crs and (table.options.crs or not set(table.place) <= set(columns.inputs)):
        table.say(
            f"it is in {name_of(own)}, and the model, which names no reference system, is assumed to use "
            "the same"
        )
    move = transformer(own, columns.crs, table.path) if own and columns.crs else None
    if move:
        table.say(f"its points are transformed from {name_of(own or '')} to {name_of(columns.crs or '')}")
    return move


def _blocks(
    table: Table, columns: Columns, with_target: bool, with_group: bool, carry: Sequence[str]
) -> Iterator[Block]:
    """Yield a table's rows in blocks of checked numbers: the inputs, the targets and any known noise.

    The targets are read only `with_target`, and each row's group and weight are appended only `with_group`.
    `carry` names columns whose cells are passed on unchanged. The public `read_blocks` wraps this function to
    add the file's name to any error.
    """
    where = table.path
    names = names_for_model(table, columns, with_target)
    wanted = columns.names if with_target else list(columns.inputs)
    if not with_target and all(matches(name, names) for name in columns.noises):
        wanted += columns.noises
    positions = locate(wanted, names, where)
    carry = rejoined(carry, table.names)
    move = _into_system_of_model(table, columns)
    # The columns to carry may go by the table's own names, or by those that the model gives them.
    carry_by_own_names = all(matches(name, table.names) for name in carry) or names == table.names
    carried = locate(carry, table.names if carry_by_own_names else names, where)
    group_positions = locate(columns.group or [], names, where) if with_group and columns.keyed else []
    weight_names = [columns.weight] if with_group and columns.weight else []
    weight_positions = locate(weight_names, names, where)
    unseen: dict[str, dict[str, None]] = {name: {} for name in columns.levels}
    coded = {*columns.levels, *columns.dates, *table.axes}
    plain = {i: name for i, name in enumerate(wanted) if name not in coded}
    suspects = Suspects(table, plain)
    leaks = Leaks(columns)
    kept = 0
    dropped = 0
    blocks = 0
    # Release 0.2 took a time axis for plain numbers, and its models still do.
    table.read_as_numbers = set(wanted) - set(columns.dates)
    table.in_order = not with_target
    numeric_positions = positions + weight_positions
    for cells in table.cells(numeric_positions + group_positions + carried):
        blocks += 1
        numbers = [
            _numbers(table, cells, i, numeric_positions[i], name, columns, unseen)
            for i, name in enumerate(wanted + weight_names)
        ]
        suspects.see(numbers[: len(wanted)], cells.positions)
        rest = cells.columns[len(numbers) :]
        if group_positions:
            numbers.insert(len(wanted), group_keys(rest[: len(group_positions)], columns.spelling))
        values = np.column_stack(numbers)
        complete = _complete_rows(values, columns, with_target, table, cells)
        row_numbers = cells.positions
        extras = dict(zip(carry, rest[len(group_positions) :], strict=True))
        dropped += len(complete) - int(np.count_nonzero(complete))
        if weight_positions:
            # Rows whose weight is zero are left out too, but do not count as dropped for missing values.
            complete &= values[:, -1] > 0
        if not complete.all():
            values = values.compress(complete, 0)
            row_numbers = row_numbers[complete]
            extras = {name: array.filter(complete) for name, array in extras.items()}
        if move:
            place = [columns.inputs.index(name) for name in columns.place]
            values[:, place] = move(values[:, place])
            lost = np.flatnonzero(np.isinf(values[:, place]).any(axis=1))
            if len(lost):
                raise ProSparError(
                    f"{where}, {table.unit} {row_numbers[lost[0]]}, lies where the model's reference system "
                    f"does not reach. If the file names the wrong system, give --data.crs."
                )
        kept += len(values)
        if len(values) and with_target:
            leaks.see(values)
        if len(values):
            yield Block(values, extras, row_numbers)
    suspects.refuse()
    leaks.warn(table)
    # People add rows of totals themselves, so only a small text file or workbook is checked for one.
    if blocks == 1 and with_target and isinstance(table, CellTable):
        refuse_summary(table, values[:, list(plain)], row_numbers)
    for name, others in unseen.items():
        if others:
            log.warning(
                unseen_categories_note(f"{where}, column {name!r}", list(others), columns.levels[name])
            )
    if dropped:
        note = f"dropped {dropped:,} of {kept + dropped:,} rows for missing values"
        if with_group and not table.axes:
            note += " (if those runs failed, give them to prospar suggest --failed)"
        table.say(note)
    if not kept:
        raise no_rows(where)


def _complete_rows(
    values: np.ndarray, columns: Columns, with_target: bool, table: Table, cells: Cells
) -> np.ndarray:
    """Return a mask (n,) of the rows of `values` (n, columns) that have all the values they need.

    With several targets, a row needs only one of them, together with its known noise if the table has any. A
    row without that is an error, unless such rows may be dropped. Where missing values are allowed, infinite
    ones are set to NaN in place.
    """
    present = np.isfinite(values)
    if present.all():
        return np.ones(len(values), bool)
    if columns.keep_missing:
        values[~present] = np.nan
        present[:, : len(columns.inputs)] = True
    if not columns.more_targets:
        # This is quicker than all(axis=1), because the rows are short.
        return np.asarray(reduce(np.logical_and, present.T))
    if not with_target:
        return np.asarray(present[:, : len(columns.inputs)].all(axis=1))
    inputs, targets, noises, _ = np.split(
        present, np.cumsum([len(columns.inputs), len(columns.targets), len(columns.noises)]), 1
    )
    usable = targets.any(axis=1)
    if columns.noises:
        usable = usable & (~targets | noises).all(axis=1)
    if not (usable.all() or table.options.drop_missing or table.declares_gaps):
        raise ProSparError(
            f"{table.path}, {table.unit} {cells.positions[usable.argmin()]} has no target, or a target "
            "without its noise. Fill it in, or drop such rows with --data.drop_missing true. "
            "prospar suggest --failed takes runs that failed."
        )
    values[~present] = np.nan
    return np.asarray(inputs.all(axis=1) & usable)


def to_numbers(table: Table, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Convert a column's cells to numbers, using the table's decimal mark and --data.missing_values.

    Returns the values (n,), with NaN where a cell is missing or unreadable, and the positions of the
    unreadable cells.
    """
    options = table.options
    values, unreadable = to_floats(
        cells, table.decimal, options.decimal is not None, options.missing_words or []
    )
    return without_declared(values, options), unreadable


def _numbers(
    table: Table,
    cells: Cells,
    index: int,
    position: int,
    name: str,
    columns: Columns,
    unseen: dict[str, dict[str, None]],
) -> np.ndarray:
    """Convert `cells.columns[index]` to numbers (n,), and raise an error for a cell that cannot be used.

    The column stands at `position` in the table, and the model calls it `name`. A category becomes its
    position among the model's categories, and a date becomes seconds. Categories that the model does not know
    are added to the keys of `unseen[name]`.
    """
    column = cells.columns[index]
    advice = "is not a number. Correct it, or leave the column out with --data.inputs"
    is_output = name not in columns.inputs
    if name in columns.levels:
        expected = "a category"
        values, others = category_codes(column, columns.levels[name], table.decimal, columns.spelling)
        unreadable = np.empty(0, int)
        unseen[name].update(dict.fromkeys(others[: MAX_CATEGORIES - len(unseen[name])]))
    elif name in columns.dates:
        expected = "a date"
        values, unreadable = to_seconds(column, partial(table.date_orders, position))
        advice = why_unreadable(str(column[int(unreadable[0])]), name) if len(unreadable) else ""
    else:
        expected = "a finite number"
        values, unreadable = to_numbers(table, column)
        if not is_output:
            advice += ", or name it in --data.categorical or --data.dates"

    def refuse(rows: np.ndarray, problem: str) -> None:
        """Raise an error about the column's cell in the first of `rows`, or do nothing if `rows` is empty.

        The message gives the cell's place and its text, followed by the words `problem`.
        """
        if len(rows):
            cell = as_text(cells.columns[index].slice(rows[0], 1))[0].as_py() or ""
            if rows is unreadable and is_value(cell) and name not in columns.dates:
                problem = (
                    "is ambiguous. Give the decimal mark with --data.decimal"
                    if is_number(cell)
                    else "is written otherwise than the rest of its column. Write all its cells alike"
                )
            place = f"{table.path}, {table.unit} {cells.positions[rows[0]]}, column {name!r}"
            raise ProSparError(f"{place}: {repr(cell[:40]) if cell else 'an empty cell'} {problem}.")

    refuse(unreadable, advice)
    refuse(*invalid_values(columns, name, values))
    if not (table.options.drop_missing or table.declares_gaps):
        problem = "stands for a missing value" if table.options.missing_words else f"is not {expected}"
        problem += ". Fill it in, or drop such rows with --data.drop_missing true"
        if is_output:
            problem += " (prospar suggest --failed takes runs that failed)"
        else:
            problem += ", or fit with --data.keep_missing true to keep them"
        may_lack = columns.more_targets if is_output else columns.keep_missing
        refuse(np.flatnonzero(np.isinf(values) if may_lack else ~np.isfinite(values)), problem)
    return values


def prediction_blocks(
    source: str | list[str] | InMemory | Table, options: ReadOptions, columns: Columns, carry: Sequence[str]
) -> Iterator[Block]:
    """Yield the inputs, and any known noise, of one or more tables in blocks, in the order of their rows.

    `carry` names the columns whose cells are passed on unchanged.
    """
    if isinstance(source, InMemory | Table):
        table = MemoryTable(source, options) if isinstance(source, InMemory) else source
        yield from read_blocks(table, columns, with_target=False, carry=carry)
        return
    for path in expand(source):
        if isinstance(path, Path) and path.is_dir() and not is_table_folder(path):
            raise ProSparError(
                f"{path} is a folder. Shards are shuffled, so predict takes the tables themselves. Give a "
                "table, or a pattern such as 'folder/*.csv'."
            )
        yield from read_blocks(
            open_table(path, options, columns.names), columns, with_target=False, carry=carry
        )
