"""Missing-value codes, which are numbers such as -9999 that stand for a missing value.

`reader.py` replaces the codes that the user declares with NaN. If the user declares none, it looks for
undeclared ones with `Suspects`.
"""

import logging
import re

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.numbers import is_number

# A negative code must lie below the column's other values by this multiple of their range.
BELOW = 1.0
# The multiple that replaces `BELOW` if the code is -9 or less and none of the other values is negative.
BELOW_ZERO = 0.05
# A positive code must lie above the column's other values by this multiple of their range.
ABOVE = 3.0
# The number of distinct values that are remembered at each end of a column's range.
KEPT = 6
# A value under 9,000 in size can be a code only if the column has at least this many other distinct values.
FEWEST_OTHERS = 3


def _is_contrived(value: float) -> bool:
    """Return whether a number looks so artificial that it probably stands for a missing value.

    Such numbers are a run of one digit, as -9999, the end of a type's range, as 32767, or a huge round
    number, as 1e31. Even one occurrence of them is suspect.
    """
    if abs(value) >= 1e20:
        ends = re.match(r"\d\.0000|9\.9[69]|3\.40\d*e.38|1\.70\d*e.38|1\.79\d*e.308", f"{abs(value):.4e}")
        return ends is not None
    digits = f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"
    # Adding 1 to positive and to odd values brings 32767, -32767 and -32768 all to 2¹⁵.
    ends_integer_range = abs(value) + (value > 0 or value % 2) in (2**15, 2**16, 2**31, 2**32)
    return ends_integer_range or bool(
        re.fullmatch(r"(-9{2,}|9{3,})(\.9+|\.25)?|(99|-9\.9)\.?9+(?<!^999)|-(\d)\4{3,}|-\d999", digits)
    )


def _is_round(value: float) -> bool:
    """Return whether a value is not zero and has at most two significant digits."""
    return value != 0 and float(f"{value:.2g}") == value


def without_declared(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Return the values with NaN in place of the numbers in --data.missing_values.

    Such a number also matches in single precision, to which the file may have rounded it.
    """
    codes = np.array(
        [float(word) for word in options.missing_words or [] if is_number(word) and "," not in word]
    )
    if not len(codes):
        return values
    with np.errstate(over="ignore"):
        return np.where(np.isin(values, [*codes, *codes.astype(np.float32)]), np.nan, values)


class Suspects:
    """A check for numbers such as -9999 that stand for a missing value, but were not declared to.

    It watches the extreme values of each column. Whether a value stands apart from the rest is known only at
    the end of a table, so call `see` on every block of rows and then `refuse`. `names` holds the columns to
    watch, by their index in the list that `see` is given. If the user gave --data.missing_values, nothing is
    watched.
    """

    def __init__(self, table: Table, names: dict[int, str]) -> None:
        self.table = table
        self.names = names if table.options.missing_words is None else {}
        # For each column, some of its smallest and largest distinct values, in rising order.
        self.extremes = {i: np.empty(0) for i in self.names}
        # For each column and possible code, the row where the code first appeared and how often it has.
        self.seen: dict[tuple[int, float], tuple[int, int]] = {}

    def see(self, columns: list[np.ndarray], positions: np.ndarray) -> None:
        """Record each column's extreme values in a block of rows, and count those that may mean "missing".

        Those are round or artificial numbers, such as -9999. Each of the `columns` is (n,), and `positions`
        (n,) holds the rows' numbers, for messages.
        """
        if not len(positions):
            return
        for i in self.names:
            values = columns[i]
            known = self.extremes[i]
            ends = {float(np.fmin.reduce(values)), float(np.fmax.reduce(values))}
            outer = [
                end for end in ends if np.isfinite(end) and not (len(known) and known[0] < end < known[-1])
            ]
            codes = [end for end in outer if _is_contrived(end) or _is_round(end)]
            for code in codes:
                first, count = self.seen.get((i, code)) or (positions[np.argmax(values == code)], 0)
                self.seen[i, code] = first, count + int(np.count_nonzero(values == code))
            known = np.unique(np.concatenate([known, values if codes or not len(known) else list(ends)]))
            known = known[np.isfinite(known)]
            self.extremes[i] = known if len(known) <= 2 * KEPT else np.r_[known[:KEPT], known[-KEPT:]]

    def refuse(self) -> None:
        """Raise an error if a column holds a number, such as -9999, that seems to stand for a missing value.

        Call this after the table's last block. A number that could also be a real upper limit, such as a
        time-out, gets only a warning.
        """
        for (i, code), (position, count) in self.seen.items():
            others = self.extremes[i][self.extremes[i] != code]
            # The settings of a designed experiment are round and repeated too, but they are few, or evenly
            # spaced.
            steps = np.diff(others[: KEPT - 1] if code < 0 else others[1 - KEPT :])
            lone = count > 1 and len(others) > KEPT and abs(others - code).min() > ABOVE * steps.max()
            if (lone or _is_contrived(code)) and _stands_apart(code, others):
                note = (
                    f"{self.table.unit} {position}: {code:g} in column {self.names[i]!r} looks like a code "
                    f"for missing values. If it is, give --data.missing_values {code:.10g} "
                    "--data.drop_missing true; if not, --data.missing_values none"
                )
                if _is_contrived(code) or code < 0 or not f"{code:g}".strip("9."):
                    raise ProSparError(f"{self.table.path}, {note}.")
                self.table.say(note, logging.WARNING)  # It may just as well be a limit, such as a time-out.


@np.errstate(over="ignore", invalid="ignore")
def _stands_apart(code: float, others: np.ndarray) -> bool:
    """Return whether `code`, a number that may stand for a missing value, lies far from the real values.

    `others` holds the column's other smallest and largest distinct values, in rising order.
    """
    if len(others) < (FEWEST_OTHERS if abs(code) < 9000 else 1) or others[0] < code < others[-1]:
        return False
    side = np.sort(others * np.sign(code))
    span = side[-1] - side[0]
    gap = abs(code) - side[-1]
    if code <= -9 and others[0] >= 0:
        return gap > BELOW_ZERO * span
    # In a sweep by factors, such as 9, 99, 999, each value is far beyond the last, and none is a code.
    ratios = np.diff(np.log(side[side > 0][-KEPT + 1 :]))
    by_factors = len(ratios) and np.log(abs(code) / side[-1]) < 2 * np.median(ratios)
    return gap > max((BELOW if code < 0 else ABOVE) * span, 0.3 * abs(code)) and not by_factors
