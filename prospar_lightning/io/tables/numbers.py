"""Converting text to numbers, in the spellings that people, spreadsheets and Fortran use.

The readers of text use the tests of single cells to work out a table's layout. `reader.py` converts whole
columns with `to_floats`.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# The spellings of a missing value, in lower case.
MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "-", "--", "?", "."])
MISSING |= {"n.a.", "-nan(ind)", "1.#qnan", "-1.#ind", "#div/0!", "#value!", "#num!", "#ref!", "#null!"}
# Fortran fills a field with stars if the number does not fit.
MISSING |= {"*" * count for count in range(1, 31)}
# The spellings of true and false, in lower case, each with the number that it becomes.
FLAGS = {"true": "1", "false": "0", ".true.": "1", ".false.": "0"}
# A number such as 1.234-105. Fortran leaves the E out of an exponent of three digits.
_BARE_EXPONENT = r"([0-9]\.[0-9]{3,})([+-][1-3][0-9]{2})$"
# The spaces and apostrophes that may separate thousands.
_SPACES = " '’\u00a0\u202f\u2009"
# An optional exponent, which Fortran may write with a D.
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
# A number with either decimal mark and any thousands separator.
_ANY_NUMBER = re.compile(
    rf"[+\-−]?(?:(?:[0-9]{{1,3}}(?:[.,{_SPACES}][0-9]{{3}})+|[0-9]+)(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+\-−]?[0-9]+)?"
    rf"|[+-]?(?i:inf|infinity)|[+-]?{_BARE_EXPONENT}"
)
# A number whose decimal mark is a point, and which has no thousands separators.
_PLAIN = rf"^[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}|(?i:inf|infinity))$"
# A number such as 1,234 or 1.234, whose mark may be a decimal mark or a thousands separator.
_ONE_GROUP = re.compile(r"[+\-−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def is_number(cell: str) -> bool:
    """Return whether a cell's text is a number, with either a point or a comma as its decimal mark."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def is_flag(cell: str) -> bool:
    """Return whether the cell spells true or false."""
    return cell.lower() in FLAGS


def is_value(cell: str) -> bool:
    """Return whether the cell is a number, a percentage, or true or false. All three are read as numbers."""
    return is_number(cell) or cell.endswith("%") and is_number(cell[:-1].rstrip()) or is_flag(cell)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def detect_decimal(numbers: Iterable[str], delimiter: str) -> str | None:
    """Return the decimal mark, "." or ",", that most of the cells `numbers` use, or None if none shows it.

    A cell such as 1,234 does not, because its comma may separate thousands. `delimiter` is the character
    between the table's columns.
    """
    votes = {".": 0, ",": 0}
    doubtful = set()
    for cell in numbers:
        mark = max(votes, key=cell.rfind)
        if cell.count(mark) == 1 and _ONE_GROUP.fullmatch(cell):
            doubtful.add(mark)
        elif cell.count(mark) == 1:
            votes[mark] += 1
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    return "," if delimiter == ";" and doubtful == {","} else None


def to_floats(
    cells: pa.Array, decimal: str | None, trusted: bool, declared: Sequence[str] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Convert a column's cells to float64.

    Returns the values (n,), with NaN where a cell is missing or unreadable, and the positions of the
    unreadable cells. 12% is read as 12, and a column that holds only true and false as 1 and 0.

    Args:
        cells: The cells, of any Arrow type.
        decimal: The decimal mark, or None if it is not known, in which case a point is assumed.
        trusted: Whether the user gave that mark. The comma in 1,234 separates thousands only if so, or if
            commas cannot be decimal marks because other cells use points.
        declared: Further words that stand for a missing value.
    """
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if decimal != "," or not pa.types.is_string(cells.type):
        try:
            return _cast(cells), np.empty(0, int)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    text = pc.replace_substring(pc.utf8_trim_whitespace(as_text(cells).fill_null("")), "−", "-")
    missing = pc.or_(
        pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING))),
        pc.is_in(text, pa.array(declared, pa.string())),
    )
    text = pc.replace_substring_regex(_without_percent(text, missing), _BARE_EXPONENT, r"\1e\2")
    flags = pc.index_in(pc.utf8_lower(text), pa.array(list(FLAGS)))
    if flags.null_count == pc.sum(missing).as_py():
        text = pa.array(list(FLAGS.values())).take(flags).fill_null("")
    # Remove the thousands separators, except where they might be decimal marks.
    mark = "," if decimal == "," else "."
    other = "." if decimal == "," else ","
    groups = rf"^[+-]?[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+([{mark}][0-9]*)?$"
    grouped = pc.match_substring_regex(text, groups)
    if not trusted and decimal != ".":
        grouped = pc.and_not(grouped, pc.match_substring_regex(text, rf"^[+-]?[0-9]+[{other}][0-9]+$"))
    text = pc.if_else(grouped, pc.replace_substring_regex(text, f"[{other}{_SPACES}]", ""), text)
    if mark == ",":
        # A point that is still there must not pass for a decimal mark, so it makes its cell unreadable.
        text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
    readable = pc.and_not(pc.match_substring_regex(text, _PLAIN), missing)
    values = _cast(pc.replace_substring_regex(pc.if_else(readable, text, None), "[dD]", "e"))
    return values, np.flatnonzero(~pc.or_(readable, missing).to_numpy(zero_copy_only=False))


def _without_percent(text: pa.Array, missing: pa.Array) -> pa.Array:
    """Remove the percent signs from a column, but only if every cell that is not missing or 0 has one.

    Beside 12%, a bare 0.5 might be a share or a percentage, so a mixed column is left unreadable.
    """
    bare = pc.and_not(pc.invert(pc.or_(pc.ends_with(text, "%"), missing)), pc.equal(text, "0"))
    return text if pc.any(bare).as_py() else pc.utf8_rtrim(text, "% \u00a0\u202f")


def as_text(cells: pa.Array) -> pa.Array:
    """Return the cells of any Arrow type as strings. Nulls stay null."""
    try:
        return cells.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())


def _cast(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
