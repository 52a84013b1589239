"""Choosing a table's columns: which are inputs, categories, dates, the target, or left out."""

import logging
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from prospar_lightning.data.columns import (
    Columns,
    assign_roles,
    expand_names,
    listing,
    locate,
    matches,
    split_names,
)
from prospar_lightning.data.tables.base import Table
from prospar_lightning.data.tables.dates import to_seconds
from prospar_lightning.data.tables.labels import MAX_LEVELS, checked_levels, labels, lookalikes_note
from prospar_lightning.data.tables.numbers import as_text, to_floats
from prospar_lightning.data.tables.reader import reading
from prospar_lightning.errors import ProSparError

log = logging.getLogger(__name__)

_SAVED_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_NUMBER_WITH_UNIT = re.compile(r"\W{0,3}\d[\d.,]*\s?\D{0,5}")
_NUMBERING = re.compile(r"[_ ]?\d+$")
_DAKOTA_RESPONSE = re.compile(r"(response_fn|obj_fn|least_sq_term|nln_(in)?eq_con)(_\d+)?")
_COUNTER = re.compile(r"(?i)(.*[_ .])?(id|idx)|index|level_0|row|run|case|no\.?|#")


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The columns that the user named."""

    inputs: list[str] | None = None
    target: str | list[str] | None = None
    noise_std: str | list[str] | None = None
    log_target: bool = False
    group: list[str] | None = None
    categorical: list[str] | None = None
    dates: list[str] | None = None

    @classmethod
    def from_options(cls, **options: Any) -> "Roles":
        """Lists of columns may come as text with commas. Targets are split later: a name may hold one."""
        lists: dict[str, Any] = {
            name: split_names(options[name]) for name in ("inputs", "group", "categorical", "dates")
        }
        return cls(**options | lists)

    def check_against(self, columns: Columns) -> None:
        """A trained model has fixed its columns."""
        try:
            targets = expand_names(self.target, columns.targets, "")
            noises = expand_names(self.noise_std, columns.noises, "")
        except ProSparError:
            targets, noises = [""], []
        asked = [
            (self.inputs, columns.names),
            (targets, columns.targets),
            (noises, columns.noises),
            (self.group, columns.group or []),
            (self.categorical, list(columns.levels)),
            (self.dates, columns.dates),
        ]
        unknown = any(not matches(name, known) for names, known in asked for name in names or [])
        if unknown or self.log_target > columns.log_target:
            raise ProSparError(
                f"The model predicts {columns.about_targets()} from {listing(columns.inputs)}. Leave "
                "out --data.target, "
                "--data.inputs and the other options that name columns, and --data.log_target: it "
                "has fixed them."
            )


def _first_cells(table: Table, column: int) -> pa.Array:
    with reading(table.path):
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


def choose_columns(tables: list[Table], roles: Roles) -> Columns:
    first, where = tables[0], str(tables[0].path)
    reasons, last, target = _unsuitable(first), len(first.names) - 1, roles.target
    grouping, categorical, dates = (
        locate(names or [], first.names, where) for names in (roles.group, roles.categorical, roles.dates)
    )
    for i in grouping:
        if i not in reasons and not (_first_values(first, i) % 1).any():
            reasons[i] = "a group label"
    reasons = {i: why for i, why in reasons.items() if i not in categorical + dates}
    # Trailing remarks are passed over. A target such as 12% is not, so that its first cell is reported.
    if reasons.get(last) == "text" and target is None and last not in grouping:
        cells = as_text(_first_cells(first, last)).drop_null()[:20].to_pylist()
        if all(_NUMBER_WITH_UNIT.fullmatch(cell) for cell in cells):
            target = [first.names[last]]
    if target is None and categorical + dates:
        target = _default_target(first, roles, [*reasons, *categorical, *dates])
    columns = assign_roles(
        first.names,
        where,
        inputs=roles.inputs,
        target=target,
        noise_std=roles.noise_std,
        left_out=list(reasons),
    )
    for option, named in {"group": grouping, "categorical": categorical, "dates": dates}.items():
        _check_role(option, [first.names[i] for i in named], columns)
    columns = replace(
        columns,
        log_target=roles.log_target,
        source=first.names,
        named=first.named,
        group=[first.names[i] for i in grouping] or None,
        dates=[first.names[i] for i in dates],
    )
    if not roles.inputs:
        _say_what_is_left_out(first, reasons, columns)
        _warn_of_further_outputs(columns, roles.target is not None)
        for table in tables[1:]:
            _check_same_columns(table, first, columns)
    return replace(columns, levels=find_levels(tables, columns, [first.names[i] for i in categorical]))


def _default_target(table: Table, roles: Roles, left_out: list[int]) -> list[str]:
    """The last column that has no other role."""
    noise = expand_names(roles.noise_std, table.names, str(table.path))
    taken = {*locate([*(roles.inputs or []), *noise], table.names, str(table.path)), *left_out}
    return [name for i, name in enumerate(table.names) if i not in taken][-1:]


def _check_role(option: str, named: list[str], columns: Columns) -> None:
    for name in named:
        if name in columns.targets:
            raise ProSparError(f"--data.{option} names the target, {name!r}. Name another column.")
        if option != "group" and name not in columns.inputs:
            raise ProSparError(f"--data.{option} names {name!r}, which is no input. Add it to --data.inputs.")


def _say_what_is_left_out(table: Table, reasons: dict[int, str], columns: Columns) -> None:
    skipped = {
        i: why
        for i, why in sorted(reasons.items())
        if (why != "empty" or table.named and table.names[i]) and table.names[i] not in columns.names
    }
    options = {"--data.inputs chooses others"}
    for i in [i for i, why in skipped.items() if why == "text"]:
        seconds, unreadable = to_seconds(_first_cells(table, i)[:200])
        is_date = not len(unreadable) and np.isfinite(seconds).any()
        options.add(
            "--data.dates takes dates and times" if is_date else "--data.categorical takes categories"
        )
    if skipped:
        named = listing([f"{table.names[i]!r} ({why})" for i, why in skipped.items()])
        log.info(f"Not used as inputs: {named}. {'; '.join(sorted(options, reverse=True))}.")


def _warn_of_further_outputs(columns: Columns, target_named: bool) -> None:
    """Simulators write their outputs after the inputs, and often number them."""
    source, stem = columns.source or [], _NUMBERING.sub("", columns.target)
    first_target = min(map(source.index, columns.targets))
    later = (
        set(source[first_target:])
        if target_named and set(source[:first_target]) & set(columns.inputs)
        else set()
    )
    alike = {
        name for name in columns.inputs if name != stem == _NUMBERING.sub("", name) and stem != columns.target
    }
    alike = alike if len(alike) < len(columns.inputs) else set()
    suspects = [name for name in columns.inputs if name in later | alike or _DAKOTA_RESPONSE.fullmatch(name)]
    if suspects:
        log.warning(
            f"These inputs look like further outputs: {listing(suspects)}. If they are, name all "
            "outputs with "
            "--data.target a,b,c, or the real inputs with --data.inputs."
        )


def _check_same_columns(table: Table, first: Table, columns: Columns) -> None:
    names = columns.label(table.names, table.named, str(table.path), need_target=True)
    used = {*locate(columns.names, names, str(table.path)), *_unsuitable(table)}
    if extra := [name for i, name in enumerate(names) if i not in used and not matches(name, first.names)]:
        raise ProSparError(
            f"{table.path} has columns that {first.path} lacks: {listing(extra)}. Choose with --data.inputs."
        )


def find_levels(tables: list[Table], columns: Columns, categorical: list[str]) -> dict[str, list[str]]:
    """Each named column's levels, from a pass over all rows."""
    found: dict[str, set[str]] = {name: set() for name in categorical}
    rows = 0
    for table in tables if categorical else []:
        names = columns.label(table.names, table.named, str(table.path), need_target=True)
        with reading(table.path):
            for cells in table.cells(locate(categorical, names, str(table.path))):
                rows += len(cells.positions)
                for name, column in zip(categorical, cells.columns, strict=True):
                    found[name].update(labels(column)[0])
                if max(map(len, found.values())) > MAX_LEVELS:
                    break
    places = {name: f"{tables[0].path}, column {name!r}," for name in categorical}
    levels = {name: checked_levels(found[name], rows, places[name]) for name in categorical}
    for name in categorical:
        if note := lookalikes_note(places[name].rstrip(","), levels[name]):
            log.warning(note)
    return levels
