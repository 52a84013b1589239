"""Streaming checked blocks of numbers from an open table."""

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
from prospar_lightning.io.meanings import breaches
from prospar_lightning.io.tables.base import Cells, ReadOptions, Table, no_rows
from prospar_lightning.io.tables.codes import Suspects, without_declared
from prospar_lightning.io.tables.dates import to_seconds, why_unreadable
from prospar_lightning.io.tables.in_memory import InMemory, MemoryTable
from prospar_lightning.io.tables.labels import MAX_LEVELS, group_keys, level_codes, unseen_levels_note
from prospar_lightning.io.tables.leaks import Leaks
from prospar_lightning.io.tables.numbers import as_text, is_number, is_value, to_floats
from prospar_lightning.io.tables.opening import expand, is_table_folder, open_table, reading
from prospar_lightning.io.tables.summaries import refuse_summary
from prospar_lightning.io.tables.written.grid import GridTable

log = logging.getLogger(__name__)


class Block(NamedTuple):
    values: np.ndarray  # (rows, columns), float64 and finite, but for gaps that are kept
    carried: dict[str, pa.Array]
    positions: np.ndarray  # each row's line or row number


def read_blocks(
    table: Table,
    columns: Columns,
    *,
    with_target: bool = True,
    with_group: bool = False,
    carry: Sequence[str] = (),
) -> Iterator[Block]:
    """Blocks of inputs, target and noise. For prediction, inputs and (if the table has it) noise."""
    with reading(table.path):
        yield from _blocks(table, columns, with_target, with_group, carry)


def names_for_model(table: Table, columns: Columns, with_target: bool) -> list[str]:
    """Return the table's names as the model knows them, and say so where they are matched by position."""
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
    """Return a function that moves the table's points into the model's reference system, if they need it."""
    own = table.options.crs or table.crs
    if own and not columns.crs and (table.options.crs or not set(table.place) <= set(columns.inputs)):
        table.say(
            f"it is in {name_of(own)}, and the model, which names no reference system, is taken to be too"
        )
    move = transformer(own, columns.crs, table.path) if own and columns.crs else None
    if move:
        table.say(f"its points are transformed from {name_of(own or '')} to {name_of(columns.crs or '')}")
    return move


def _blocks(
    table: Table, columns: Columns, with_target: bool, with_group: bool, carry: Sequence[str]
) -> Iterator[Block]:
    where = table.path
    names = names_for_model(table, columns, with_target)
    wanted = columns.names if with_target else list(columns.inputs)
    if not with_target and all(matches(name, names) for name in columns.noises):
        wanted += columns.noises
    positions = locate(wanted, names, where)
    carry = rejoined(carry, table.names)
    move = _into_system_of_model(table, columns)
    carried = locate(
        carry,
        table.names if all(matches(name, table.names) for name in carry) or names == table.names else names,
        where,
    )
    labels = locate(columns.group or [], names, where) if with_group and columns.keyed else []
    weighing = [columns.weight] if with_group and columns.weight else []
    weights = locate(weighing, names, where)
    unseen: dict[str, dict[str, None]] = {name: {} for name in columns.levels}
    coded = {*columns.levels, *columns.dates, *table.axes}
    plain = {i: name for i, name in enumerate(wanted) if name not in coded}
    suspects, kept, dropped, blocks = Suspects(table, plain), 0, 0, 0
    # Release 0.2 took a time axis for plain numbers, and its models still do.
    table.undated, table.in_order, leaks = set(wanted) - set(columns.dates), not with_target, Leaks(columns)
    for cells in table.cells(positions + weights + labels + carried):
        blocks += 1
        numbers = [
            _numbers(table, cells, i, (positions + weights)[i], name, columns, unseen)
            for i, name in enumerate(wanted + weighing)
        ]
        suspects.see(numbers[: len(wanted)], cells.positions)
        rest = cells.columns[len(numbers) :]
        if labels:
            numbers.insert(len(wanted), group_keys(rest[: len(labels)], columns.spelling))
        values = np.column_stack(numbers)
        complete, places = _complete(values, columns, with_target, table, cells), cells.positions
        extras = dict(zip(carry, rest[len(labels) :], strict=True))
        dropped += len(complete) - int(np.count_nonzero(complete))
        complete &= values[:, -1] > 0 if weights else True
        if not complete.all():
            values, places = values.compress(complete, 0), places[complete]
            extras = {name: array.filter(complete) for name, array in extras.items()}
        if move:
            place = [columns.inputs.index(name) for name in columns.place]
            values[:, place] = move(values[:, place])
            lost = np.flatnonzero(np.isinf(values[:, place]).any(axis=1))
            if len(lost):
                raise ProSparError(
                    f"{where}, {table.unit} {places[lost[0]]}, lies where the model's reference system does "
                    f"not reach. If the file names the wrong system, give --data.crs."
                )
        kept += len(values)
        if len(values) and with_target:
            leaks.see(values)
        if len(values):
            yield Block(values, extras, places)
    suspects.refuse()
    leaks.warn(table)
    # People add summaries by hand, and so to small tables in text or a workbook.
    if blocks == 1 and with_target and isinstance(table, GridTable):
        refuse_summary(table, values[:, list(plain)], places)
    for name, others in unseen.items():
        if others:
            log.warning(unseen_levels_note(f"{where}, column {name!r}", list(others), columns.levels[name]))
    if dropped:
        table.say(
            f"dropped {dropped:,} of {kept + dropped:,} rows for missing values"
            + (with_group and not table.axes)
            * " (if those runs failed, give them to prospar suggest --failed)"
        )
    if not kept:
        raise no_rows(where)


def _complete(
    values: np.ndarray, columns: Columns, with_target: bool, table: Table, cells: Cells
) -> np.ndarray:
    """Which rows have all they need. Of several targets, one is enough, and its noise."""
    if (present := np.isfinite(values)).all():
        return np.ones(len(values), bool)
    if columns.keep_missing:
        values[~present], present[:, : len(columns.inputs)] = np.nan, True
    if not columns.more_targets:
        return np.asarray(reduce(np.logical_and, present.T))  # quicker than all() along short rows
    if not with_target:
        return np.asarray(present[:, : len(columns.inputs)].all(axis=1))
    inputs, targets, noises, _ = np.split(
        present, np.cumsum([len(columns.inputs), len(columns.targets), len(columns.noises)]), 1
    )
    usable = targets.any(axis=1) & (~targets | noises).all(axis=1) if columns.noises else targets.any(axis=1)
    if not (usable.all() or table.options.drop_missing or table.declares_gaps):
        raise ProSparError(
            f"{table.path}, {table.unit} {cells.positions[usable.argmin()]} has no target, or a target "
            "without its noise. Fill it in, or drop such rows with --data.drop_missing true. "
            "prospar suggest --failed takes runs that failed."
        )
    values[~present] = np.nan
    return np.asarray(inputs.all(axis=1) & usable)


def to_numbers(table: Table, cells: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """As `to_floats`, under the table's options."""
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
    """Return the numbers of `cells.columns[index]`, which stands at this `position` in the table.

    Levels that the model does not know are noted in `unseen`.
    """
    column, advice = (
        cells.columns[index],
        "is not a number. Mend it, or leave the column out with --data.inputs",
    )
    is_output = name not in columns.inputs
    if name in columns.levels:
        values, others = level_codes(column, columns.levels[name], table.decimal, columns.spelling)
        unreadable = np.empty(0, int)
        unseen[name].update(dict.fromkeys(others[: MAX_LEVELS - len(unseen[name])]))
    elif name in columns.dates:
        values, unreadable = to_seconds(column, partial(table.date_orders, position))
        advice = why_unreadable(str(column[int(unreadable[0])]), name) if len(unreadable) else ""
    else:
        values, unreadable = to_numbers(table, column)
        advice += "" if is_output else ", or name it in --data.categorical or --data.dates"

    def refuse(rows: np.ndarray, problem: str) -> None:
        if len(rows):
            cell = as_text(cells.columns[index].slice(rows[0], 1))[0].as_py() or ""
            if rows is unreadable and is_value(cell) and name not in columns.dates:
                problem = (
                    "is ambiguous. Give the decimal mark with --data.decimal"
                    if is_number(cell)
                    else "is written otherwise than the rest of its column. Make them alike"
                )
            place = f"{table.path}, {table.unit} {cells.positions[rows[0]]}, column {name!r}"
            raise ProSparError(f"{place}: {repr(cell[:40]) if cell else 'an empty cell'} {problem}.")

    refuse(unreadable, advice)
    refuse(*breaches(columns, name, values))
    if not (table.options.drop_missing or table.declares_gaps):
        wanted = (
            "a level" if name in columns.levels else "a date" if name in columns.dates else "a finite number"
        )
        problem = "stands for a missing value" if table.options.missing_words else f"is not {wanted}"
        problem += ". Fill it in, or drop such rows with --data.drop_missing true"
        problem += (
            " (prospar suggest --failed takes runs that failed)"
            if is_output
            else ", or fit with --data.keep_missing true to keep them"
        )
        may_lack = columns.more_targets if is_output else columns.keep_missing
        refuse(np.flatnonzero(np.isinf(values) if may_lack else ~np.isfinite(values)), problem)
    return values


def prediction_blocks(
    source: str | list[str] | InMemory | Table, options: ReadOptions, columns: Columns, carry: Sequence[str]
) -> Iterator[Block]:
    """The inputs of one or more tables, in order."""
    if isinstance(source, InMemory | Table):
        table = MemoryTable(source, options) if isinstance(source, InMemory) else source
        yield from read_blocks(table, columns, with_target=False, carry=carry)
        return
    for path in expand(source):
        if isinstance(path, Path) and path.is_dir() and not is_table_folder(path):
            raise ProSparError(
                f"{path} is a folder. Shards are shuffled, so predict takes the tables themselves."
            )
        yield from read_blocks(
            open_table(path, options, columns.names), columns, with_target=False, carry=carry
        )
