"""How the cells of a category or a group are spelled as labels, so that 2 and 2.0 name the same one.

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
    """Return a cell's label. 10,000 and 10.000 are kept as they are written, since they need not mean 10."""
    if GUARDED.match(cell):
        return cell[1:]
    if cell in ("True", "False", "TRUE", "FALSE"):
        return cell.lower()
    whole = WHOLE_NUMBER.fullmatch(cell)
    return whole[1] if whole and not MAYBE_THOUSANDS.fullmatch(cell) else cell
