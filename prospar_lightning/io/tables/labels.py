"""Reading cells that name something, such as a run or an alloy, rather than measure it.

`roles.py` finds a column's categories with these functions. `reader.py`, and the code in `surrogate/` that
takes arrays, use them to turn categories and groups into numbers. As in `Columns.levels`, the "levels" in
these names are the categories of a categorical input.
"""

import difflib
from collections.abc import Callable, Sequence
from hashlib import blake2b

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import folded, listing
from prospar_lightning.io.spelling import MAYBE_THOUSANDS, label_of
from prospar_lightning.io.tables.numbers import as_text

# The code of a category that the model has not seen. It lies far outside the range of the others.
UNSEEN = -1e6
# The largest number of categories that one input may have.
MAX_CATEGORIES = 10_000
# A column with fewer rows for each category than this, on average, identifies rows and does not classify
# them.
MIN_ROWS_PER_CATEGORY = 1.5


def labels(cells: pa.Array, label: Callable[[str], str] = label_of) -> tuple[list[str], np.ndarray]:
    """Return the names in a column of categories or groups, and each cell's position (n,) among them.

    There is a name for each distinct cell. `label` gives a cell its standard spelling, such as "2" for "2.0".
    An empty cell is "".
    """
    encoded = pc.utf8_trim_whitespace(as_text(cells).fill_null("")).dictionary_encode()
    names = [label(cell) for cell in encoded.dictionary.to_pylist()]
    return names, encoded.indices.to_numpy()


def _as_plain_number(label: str, decimal: str | None) -> str:
    """Resolve a label such as 10,000 or 10.000 into 10 or 10000, according to the `decimal` mark.

    Any other label is returned as it is.
    """
    number = MAYBE_THOUSANDS.fullmatch(label)
    if not number:
        return label
    return number[1] if number[2] == (decimal or ".") else f"{number[1]}000"


def group_keys(columns: Sequence[pa.Array], label: Callable[[str], str] = label_of) -> np.ndarray:
    """Return a number (n,) that identifies each row's group, by hashing the row's cells in `columns`.

    Rows that agree in all these columns get the same number. The numbers are whole and below 2⁴⁸, which
    float64 holds exactly. `label` first gives each cell its standard spelling, such as "2" for "2.0".
    """
    keys = np.zeros(len(columns[0]), np.uint64)
    for cells in columns:
        names, places = labels(cells, label)
        hashes = [int.from_bytes(blake2b(name.encode(), digest_size=6).digest()) for name in names]
        keys = (keys * np.uint64(1_000_003) + np.array(hashes, np.uint64)[places]) % np.uint64(2**48)
    return keys.astype(np.float64)


def checked_categories(names: set[str], rows: int, where: str) -> list[str]:
    """Return a column's distinct labels, `names`, as its sorted categories, without the empty label.

    Raises an error if there are none, or too many for a column of `rows` rows. Its message begins with
    `where`.
    """
    names = names - {""}
    if len(names) > MAX_CATEGORIES:
        raise ProSparError(
            f"{where} has more categories than the limit of {MAX_CATEGORIES:,}. Leave it out of the "
            "categorical inputs."
        )
    if len(names) > 2 and rows < MIN_ROWS_PER_CATEGORY * len(names):
        raise ProSparError(
            f"{where} has {len(names):,} categories in {rows:,} rows, so it identifies rows rather than "
            "classifying them. Leave it out of the categorical inputs."
        )
    if not names:
        raise ProSparError(f"{where} is empty. Leave it out of the categorical inputs.")
    return sorted(names)


def category_codes(
    cells: pa.Array, levels: list[str], decimal: str | None = None, label: Callable[[str], str] = label_of
) -> tuple[np.ndarray, list[str]]:
    """Encode a column of categories as each cell's position (n,) in `levels`, the model's categories.

    Returns the positions, and the names that match no category. The position is NaN for an empty cell, and
    `UNSEEN` for a name that matches none. A name that is not spelled like any category may still be the same
    number as one, given the table's `decimal` mark: 10000 finds 10,000. `label` gives a cell the spelling
    under which the model knows it.
    """
    by_spelling = {level: float(i) for i, level in enumerate(levels)} | {"": np.nan}
    by_number = {_as_plain_number(label_of(level), decimal): code for level, code in by_spelling.items()}

    def code_of(name: str) -> float:
        for spelling in (name, label(name)):
            if spelling in by_spelling:
                return by_spelling[spelling]
        return by_number.get(_as_plain_number(name, decimal), UNSEEN)

    names, places = labels(cells)
    codes = np.array([code_of(name) for name in names], np.float64)
    return codes[places], [name for name, code in zip(names, codes, strict=True) if code == UNSEEN]


def unseen_categories_note(where: str, unseen: list[str], levels: list[str]) -> str:
    """Return a warning that a column holds `unseen` categories, which the model was not trained on.

    It begins with `where`, and points out likely misspellings of the model's own categories, `levels`. A name
    that ends in a digit gets no such hint, because numbered categories are alike without being misspelled.
    """
    by_spelling = {folded(level): level for level in levels}
    guesses = (
        (name, difflib.get_close_matches(folded(name), by_spelling, 1, 0.75))
        for name in unseen[:5]
        if not name[-1:].isdigit()
    )
    hints = "".join(
        f" Is {name!r} a misspelling of {by_spelling[close[0]]!r}?" for name, close in guesses if close
    )
    return (
        f"{where}: the model has not seen {listing([repr(name) for name in unseen], 5)}, so those rows get "
        f"wide error bars.{hints}"
    )


def lookalikes_note(where: str, levels: list[str]) -> str | None:
    """Return a warning if two of the categories `levels` look like the same one, or else None.

    They do if they differ only in case, spacing, closing punctuation or how a number is written.
    """
    first: dict[str, str] = {}
    for level in levels:
        spelling = _as_plain_number(folded(level).rstrip(".,;:"), decimal=None)
        other = first.setdefault(spelling, level)
        if other != level:
            return (
                f"{where} has both {other!r} and {level!r}. They count as two categories; correct one if it "
                "is a misspelling."
            )
    return None
