"""Columns that are no inputs unless the user says so, and why."""

import re

import numpy as np
import pyarrow as pa

from prospar_lightning.io.tables.base import Table
from prospar_lightning.io.tables.date_order import readings
from prospar_lightning.io.tables.dates import to_seconds
from prospar_lightning.io.tables.numbers import as_text, to_floats
from prospar_lightning.io.tables.opening import reading

TEXT, DATES, EMPTY, NOT_PLAIN, LISTS = "text", "dates or times", "empty", "not plain numbers", "lists"
_SAVED_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1")
_LABEL = re.compile(
    r"(?i)(.*[_ .])?(id|idx)|index|level_0|row|run|case|no\.?|#"
    r"|(object|f|point|node|cell)id|(?-i:.*[a-z]I[Dd])"
)
# Names that may be a quantity's too. They are taken for labels only over 1, 2, 3, …
_COUNTER = re.compile(
    r"(?i)[%#]?((row|run|case|sample|record|obs(ervation)?|trial|exp(eriment)?|eval(uation)?|sim(ulation)?"
    r"|design|test|point|item|serial|entry|seq(uence)?|line|s|sr|sl)"
    r"[ _.-]{0,2}(names?|num(ber)?|no|nr|id|index|#)?|nr|num(ber)?|ind)\.?(?<!^s)"
)
_NUMBER = r"[-+−]?(?:\d[\d.,]*|\.\d+)(?:[eE][-+]?\d+)?"
# 5.7 ± 0.05, 5.7+0.4i, 5.7 kg, <0.01, [5.7], np.float64(5.7)
_ALMOST = re.compile(
    rf"(?:[\w.]+\()?\W{{0,3}}{_NUMBER}(?:\s*(?:±|\+/?-|[-+(,\s])\s*{_NUMBER})*(?:\s?\D{{0,8}}|, \w+=.*\))"
)


def first_cells(table: Table, column: int) -> pa.Array:
    with reading(table.path):
        block = next(table.cells([column]), None)
    return block.columns[0] if block else pa.array([], pa.string())


def first_values(table: Table, column: int) -> np.ndarray:
    values, _ = to_floats(first_cells(table, column), table.decimal, False)
    return values


def rises_by_one(values: np.ndarray) -> bool:
    return len(values) > 2 and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())


def counts_rows(values: np.ndarray) -> bool:
    return rises_by_one(values) and values[0] in (0, 1)


def _kind_of_text(cells: list[str]) -> str:
    if cells and all(readings(cells[i]) for i in to_seconds(pa.array(cells))[1]):
        return DATES
    # Versions such as 1.2.3, and labels such as 12-3 or 4b, are no measurements.
    labels = all(re.fullmatch(r"\d+([-/.]\d+){2}.*|\d+-\d+|\d+[a-fA-F]", cell) for cell in cells)
    return (
        NOT_PLAIN
        if cells and not labels and sum(bool(_ALMOST.fullmatch(cell)) for cell in cells) > 0.8 * len(cells)
        else TEXT
    )


def unsuitable(table: Table) -> dict[int, str]:
    reasons = {i: _kind_of_text(table.samples.get(i, [])) for i in table.text_columns}
    reasons |= (
        dict.fromkeys(table.blank_columns, EMPTY) | dict.fromkeys(table.list_columns, LISTS) | table.aside
    )
    for i, name in enumerate(table.names):
        if _SAVED_INDEX.fullmatch(name) and reasons.get(i) not in (EMPTY, DATES):
            reasons[i] = "a saved index" if name or i == 0 else "it has no name"
        elif i not in reasons and _LABEL.fullmatch(name):
            values = first_values(table, i)
            if np.array_equal(np.unique(values.round()), np.sort(values)):
                reasons[i] = "row labels"
        elif (
            i not in reasons
            and len(table.names) > 2
            and _COUNTER.fullmatch(name)
            and counts_rows(first_values(table, i))
        ):
            reasons[i] = "row labels"
    return reasons


def example(table: Table, column: int) -> str:
    return next(iter(as_text(first_cells(table, column)).drop_null()[:1].to_pylist()), "")[:40]
