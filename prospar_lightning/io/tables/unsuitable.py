"""Finding the columns that are not inputs unless the user says so, such as text and row numbers.

`roles.py` calls `unsuitable`, which judges each column by its name and its first rows.
"""

import re

import numpy as np
import pyarrow as pa

from prospar_lightning.io.tables.base import Table
from prospar_lightning.io.tables.date_order import readings
from prospar_lightning.io.tables.dates import to_seconds
from prospar_lightning.io.tables.numbers import as_text, to_floats
from prospar_lightning.io.tables.opening import reading

# The reasons for leaving a column out that other modules test for. The user sees these words.
TEXT = "text"  # The cells are words or labels.
DATES = "dates or times"  # The cells are dates or times, written as text.
EMPTY = "empty"  # The cells hold nothing.
NOT_PLAIN = "not plain numbers"  # The cells are numbers with something more, such as a unit.
LISTS = "lists"  # Each cell holds several values.
# The names that pandas and R give to a saved index or an unnamed column, the empty name among them.
_SAVED_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__|\.\.\.1")
# Names of identifiers. Such a column is left out if its first values are distinct whole numbers.
_LABEL = re.compile(
    r"(?i)(.*[_ .])?(id|idx)|index|level_0|row|run|case|no\.?|#"
    r"|(object|f|point|node|cell)id|(?-i:.*[a-z]I[Dd])"
)
# Names that may belong to a row number or to a quantity. Such a column is left out only if it counts up in
# steps of one, from 0 or 1.
_COUNTER = re.compile(
    r"(?i)[%#]?((row|run|case|sample|record|obs(ervation)?|trial|exp(eriment)?|eval(uation)?|sim(ulation)?"
    r"|design|test|point|item|serial|entry|seq(uence)?|line|s|sr|sl)"
    r"[ _.-]{0,2}(names?|num(ber)?|no|nr|id|index|#)?|nr|num(ber)?|ind)\.?(?<!^s)"
)
# A number with any decimal mark, thousands separators and exponent.
_NUMBER = r"[-+−]?(?:\d[\d.,]*|\.\d+)(?:[eE][-+]?\d+)?"
# A number with something more, as in 5.7 ± 0.05, 5.7+0.4i, 5.7 kg, <0.01, [5.7] or np.float64(5.7).
_ALMOST_A_NUMBER = re.compile(
    rf"(?:[\w.]+\()?\W{{0,3}}{_NUMBER}(?:\s*(?:±|\+/?-|[-+(,\s])\s*{_NUMBER})*(?:\s?\D{{0,8}}|, \w+=.*\))"
)


def first_cells(table: Table, column: int) -> pa.Array:
    """Return the cells of one column in the table's first block of rows."""
    with reading(table.path):
        block = next(table.cells([column]), None)
    return block.columns[0] if block else pa.array([], pa.string())


def first_values(table: Table, column: int) -> np.ndarray:
    """Return the numbers (n,) of one column in the first block of rows, with NaN where a cell is none."""
    values, _ = to_floats(first_cells(table, column), table.decimal, False)
    return values


def rises_by_one(values: np.ndarray) -> bool:
    """Return whether the values are three or more consecutive whole numbers, in rising order."""
    return len(values) > 2 and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())


def counts_rows(values: np.ndarray) -> bool:
    """Return whether the values are 0, 1, 2, … or 1, 2, 3, …, as row numbers are."""
    return rises_by_one(values) and values[0] in (0, 1)


def _kind_of_text(cells: list[str]) -> str:
    """Say what a column of text holds, judging by its first `cells`.

    Returns `DATES` for dates or times, `NOT_PLAIN` for numbers with something more, such as "5.7 kg", and
    otherwise `TEXT`.
    """
    if not cells:
        return TEXT
    # A cell such as 01/02/2024 may be unreadable only because it is ambiguous, and is still a date.
    _, unreadable = to_seconds(pa.array(cells))
    if all(readings(cells[i]) for i in unreadable):
        return DATES
    # Versions such as 1.2.3, and labels such as 12-3 or 4b, are not measurements.
    if all(re.fullmatch(r"\d+([-/.]\d+){2}.*|\d+-\d+|\d+[a-fA-F]", cell) for cell in cells):
        return TEXT
    almost_numbers = sum(bool(_ALMOST_A_NUMBER.fullmatch(cell)) for cell in cells)
    return NOT_PLAIN if almost_numbers > 0.8 * len(cells) else TEXT


def unsuitable(table: Table) -> dict[int, str]:
    """Find the columns that should not be inputs by default, such as text, empty columns and row numbers.

    Returns the reason for each, by its position, in words that are shown to the user.
    """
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
    """Return the start of a column's first cell that is not null, to quote in a message."""
    return next(iter(as_text(first_cells(table, column)).drop_null()[:1].to_pylist()), "")[:40]
