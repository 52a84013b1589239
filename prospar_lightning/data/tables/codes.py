"""Numbers that stand for a missing value, such as -9999: declared by the user, or suspected."""

import re

import numpy as np

from prospar_lightning.data.tables.base import ReadOptions, Table
from prospar_lightning.data.tables.numbers import is_number
from prospar_lightning.errors import ProSparError

_NINES = re.compile(r"-9{2,}(\.9+)?|9{3,}(\.9+)?|99\.9+|-9\.99+")
_CUSTOMARY = {
    -999.25,
    -8888,
    -7777,
    -6999,
    -32768,
    -32767,
    32767,
    65535,
    -(2**31),
    1 - 2**31,
    2**31 - 1,
    2**32 - 1,
}
# The default fill of NetCDF, and the largest numbers of single and double precision.
_HUGE, _LARGEST = 1e20, ("9.97e+36", "3.40e+38", "1.70e+38", "1.80e+308")
# A code lies this many times the others' range beyond them: below them, below others that are
# never negative, above.
BELOW, BELOW_ZERO, ABOVE = 1.0, 0.05, 3.0
KEPT, FEWEST_OTHERS = 6, 3


def is_code(value: float) -> bool:
    if abs(value) >= _HUGE:
        return f"{abs(value):.2e}" in _LARGEST or re.match(r"\d\.0000|9\.99", f"{abs(value):.4e}") is not None
    return (
        value in _CUSTOMARY
        or _NINES.fullmatch(f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}") is not None
    )


def without_declared(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """A file may have rounded a code to single precision."""
    codes = np.array(
        [float(word) for word in options.missing_words or [] if is_number(word) and "," not in word]
    )
    if not len(codes):
        return values
    with np.errstate(over="ignore"):
        return np.where(np.isin(values, [*codes, *codes.astype(np.float32)]), np.nan, values)


class Suspects:
    """Watches each column's extremes. Only at the end of a table is it known whether one stands apart."""

    def __init__(self, table: Table, names: dict[int, str]) -> None:
        self.table, self.names = table, names if table.options.missing_words is None else {}
        self.extremes = {i: np.empty(0) for i in self.names}
        self.first_seen: dict[tuple[int, float], int] = {}

    def see(self, columns: list[np.ndarray], positions: np.ndarray) -> None:
        for i in self.names if len(positions) else []:
            values = columns[i]
            ends = [float(np.fmin.reduce(values)), float(np.fmax.reduce(values))]
            codes = [end for end in ends if np.isfinite(end) and is_code(end)]
            for code in codes:
                self.first_seen.setdefault((i, code), positions[np.argmax(values == code)])
            known = np.unique(np.concatenate([self.extremes[i], values if codes else ends]))
            known = known[np.isfinite(known)]
            self.extremes[i] = (
                known if len(known) <= 2 * KEPT else np.concatenate([known[:KEPT], known[-KEPT:]])
            )

    def refuse(self) -> None:
        for (i, code), position in self.first_seen.items():
            if _stands_apart(code, self.extremes[i][self.extremes[i] != code]):
                raise ProSparError(
                    f"{self.table.path}, {self.table.unit} {position}: {code:g} in column {self.names[i]!r} "
                    "looks like a code for missing values. If it is, give --data.missing_values "
                    f"{code:.10g} --data.drop_missing true; if not, --data.missing_values none."
                )


@np.errstate(over="ignore", invalid="ignore")
def _stands_apart(code: float, others: np.ndarray) -> bool:
    if len(others) < (FEWEST_OTHERS if abs(code) < 9000 else 1) or others[0] < code < others[-1]:
        return False
    side = np.sort(others * np.sign(code))
    span, gap = side[-1] - side[0], abs(code) - side[-1]
    if code < 0 and others[0] >= 0:
        return gap > BELOW_ZERO * span
    # In a sweep by factors, such as 9, 99, 999, each value is far beyond the last.
    ratios = np.diff(np.log(side[side > 0][-KEPT + 1 :]))
    by_factors = len(ratios) and np.log(abs(code) / side[-1]) < 2 * np.median(ratios)
    return gap > max((BELOW if code < 0 else ABOVE) * span, 0.3 * abs(code)) and not by_factors
