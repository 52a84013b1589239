"""Cells that name something, such as a run or an alloy, rather than measure it."""

import difflib
import re
from collections.abc import Sequence
from hashlib import blake2b

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from prospar_lightning.data.columns import folded, listing
from prospar_lightning.data.tables.numbers import as_text
from prospar_lightning.errors import ProSparError

# The code of a level that the model has not seen. It lies far outside the range of the others.
UNSEEN = -1e6
MAX_LEVELS = 10_000
# With fewer rows a level than this, on average, the column names rows rather than kinds of them.
MIN_ROWS_PER_LEVEL = 1.5
_WHOLE_NUMBER = re.compile(r"([+-]?\d+)[.,]0*")


def labels(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The distinct labels, and each cell's position among them.

    2 and 2.0 are one label; an empty cell is "".
    """
    encoded = pc.utf8_trim_whitespace(as_text(cells).fill_null("")).dictionary_encode()
    names = [
        whole[1] if (whole := _WHOLE_NUMBER.fullmatch(name)) else name
        for name in encoded.dictionary.to_pylist()
    ]
    return [
        name.lower() if name in ("True", "False", "TRUE", "FALSE") else name for name in names
    ], encoded.indices.to_numpy()


def group_keys(columns: Sequence[pa.Array]) -> np.ndarray:
    """A whole number for each row, below 2⁴⁸, that depends only on its labels."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for cells in columns:
        names, places = labels(cells)
        hashes = [int.from_bytes(blake2b(name.encode(), digest_size=6).digest()) for name in names]
        keys = (keys * np.uint64(1_000_003) + np.array(hashes, np.uint64)[places]) % np.uint64(2**48)
    return keys.astype(np.float64)


def checked_levels(names: set[str], rows: int, where: str) -> list[str]:
    """A category's levels, sorted."""
    names = names - {""}
    if len(names) > MAX_LEVELS:
        raise ProSparError(
            f"{where} has more levels than the limit of {MAX_LEVELS:,}. Leave it out of the categories."
        )
    if len(names) > 2 and rows < MIN_ROWS_PER_LEVEL * len(names):
        raise ProSparError(
            f"{where} has {len(names):,} levels in {rows:,} rows, so it names rows rather than kinds of "
            "them. Leave it out of the categories."
        )
    if not names:
        raise ProSparError(f"{where} is empty. Leave it out of the categories.")
    return sorted(names)


def level_codes(cells: pa.Array, levels: list[str]) -> tuple[np.ndarray, list[str]]:
    """Each cell's position among the levels: NaN if it is empty, UNSEEN if it is none of them.

    And those others.
    """
    (names, places), known = labels(cells), {name: float(i) for i, name in enumerate(levels)} | {"": np.nan}
    codes = np.array([known.get(name, UNSEEN) for name in names], np.float64)[places]
    return codes, [name for name in names if name not in known]


def unseen_levels_note(where: str, unseen: list[str], levels: list[str]) -> str:
    """Numbered levels are alike without being misspelled."""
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
    """Levels that differ only in case, spacing or a closing mark were probably meant to be one."""
    first: dict[str, str] = {}
    for level in levels:
        if (other := first.setdefault(folded(level).rstrip(".,;:"), level)) != level:
            return (
                f"{where} has both {other!r} and {level!r}. They count as two levels; mend one if it is a "
                "misspelling."
            )
    return None
