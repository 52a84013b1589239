"""Text to numbers, in the spellings that people, spreadsheets and Fortran use."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "-", "--", "?", "."])
MISSING |= {"n.a.", "-nan(ind)", "1.#qnan", "-1.#ind", "#div/0!", "#value!", "#num!", "#ref!", "#null!"}
# Fortran fills a field with stars if the number does not fit.
MISSING |= {"*" * count for count in range(1, 31)}
FLAGS = {"true": "1", "false": "0", ".true.": "1", ".false.": "0"}
# It also leaves the E out of an exponent of three digits.
_BARE_EXPONENT = r"([0-9]\.[0-9]{3,})([+-][1-3][0-9]{2})$"
_SPACES = " '’\u00a0\u202f\u2009"
_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
_ANY_NUMBER = re.compile(
    rf"[+\-−]?(?:(?:[0-9]{{1,3}}(?:[.,{_SPACES}][0-9]{{3}})+|[0-9]+)(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+\-−]?[0-9]+)?"
    rf"|[+-]?(?i:inf|infinity)|[+-]?{_BARE_EXPONENT}"
)
_PLAIN = rf"^[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}|(?i:inf|infinity))$"
_ONE_GROUP = re.compile(r"[+\-−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def is_flag(cell: str) -> bool:
    return cell.lower() in FLAGS


def is_value(cell: str) -> bool:
    """Whether the cell can be read as a number: one, a percentage, or true or false."""
    return is_number(cell) or cell.endswith("%") and is_number(cell[:-1].rstrip()) or is_flag(cell)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def detect_decimal(numbers: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark, or None if no cell settles it (1,234 may be either)."""
    votes, doubtful = {".": 0, ",": 0}, set()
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
    """The values, NaN where missing or unreadable, and the positions of the unreadable ones.

    1,234 counts as thousands only where the user gave the decimal mark (`trusted`), or where
    commas cannot be decimal marks because other cells use points. 12% is 12, and `declared` words are
    missing.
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
    mark, other = (",", ".") if decimal == "," else (".", ",")
    groups = rf"^[+-]?[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+([{mark}][0-9]*)?$"
    grouped = pc.match_substring_regex(text, groups)
    if not trusted and decimal != ".":
        grouped = pc.and_not(grouped, pc.match_substring_regex(text, rf"^[+-]?[0-9]+[{other}][0-9]+$"))
    text = pc.if_else(grouped, pc.replace_substring_regex(text, f"[{other}{_SPACES}]", ""), text)
    if mark == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "!"), ",", ".")
    readable = pc.and_not(pc.match_substring_regex(text, _PLAIN), missing)
    values = _cast(pc.replace_substring_regex(pc.if_else(readable, text, None), "[dD]", "e"))
    return values, np.flatnonzero(~pc.or_(readable, missing).to_numpy(zero_copy_only=False))


def _without_percent(text: pa.Array, missing: pa.Array) -> pa.Array:
    """Only if all numbers but zero have the sign. Beside 12%, a bare 0.5 may be a share or a percentage."""
    bare = pc.and_not(pc.invert(pc.or_(pc.ends_with(text, "%"), missing)), pc.equal(text, "0"))
    return text if pc.any(bare).as_py() else pc.utf8_rtrim(text, "% \u00a0\u202f")


def as_text(cells: pa.Array) -> pa.Array:
    try:
        return cells.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())


def _cast(cells: pa.Array) -> np.ndarray:
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
