"""Giving one standard spelling to the names of categories and groups, so that 2 and 2.0 are the same.

`Columns.spelling` and `tables/labels.py` call `label_of`.
"""

import re

# A whole number that is written with a decimal mark, such as 2.0 or 2,00.
WHOLE_NUMBER = re.compile(r"([+-]?\d+)[.,]0*")
# A CSV file has an apostrophe before text that a spreadsheet would otherwise run as a formula.
GUARDED = re.compile(r"'\s*[=+\-@]")
# In 10,000 or 10.000, the mark may be a decimal mark or a thousands separator.
MAYBE_THOUSANDS = re.compile(r"([+-]?[1-9]\d{0,2})([.,])000")


def label_of(cell: str) -> str:
    """Return the standard spelling of a table cell that names a category or a group.

    2.0 becomes 2, TRUE becomes true, and the apostrophe that guards a formula in a CSV file is removed.
    10,000 and 10.000 are kept as they are written, since they need not mean 10.
    """
    if GUARDED.match(cell):
        return cell[1:]
    if cell in ("True", "False", "TRUE", "FALSE"):
        return cell.lower()
    whole = WHOLE_NUMBER.fullmatch(cell)
    return whole[1] if whole and not MAYBE_THOUSANDS.fullmatch(cell) else cell
