"""Numbers that stand for a missing value, such as -9999: declared by the user, or suspected."""

import logging
import re

import numpy as np

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import ReadOptions, Table
from prospar_lightning.io.tables.numbers import is_number

# A code lies this many times the others' range beyond them: below them, below others that are
# never negative, above.
BELOW, BELOW_ZERO, ABOVE = 1.0, 0.05, 3.0
KEPT, FEWEST_OTHERS = 6, 3


def _is_contrived(value: float) -> bool:
    """No measurement looks so, even once: a run of one digit, the end of a type's range, or 1e31."""
    if abs(value) >= 1e20:
        ends = re.match(r"\d\.0000|9\.9[69]|3\.40\d*e.38|1\.70\d*e.38|1\.79\d*e.308", f"{abs(value):.4e}")
        return ends is not None
    digits = f"{value:.0f}" if value % 1 == 0 else f"{value:.7g}"
    return abs(value) + (value > 0 or value % 2) in (2**15, 2**16, 2**31, 2**32) or bool(
        re.fullmatch(r"(-9{2,}|9{3,})(\.9+|\.25)?|(99|-9\.9)\.?9+(?<!^999)|-(\d)\4{3,}|-\d999", digits)
    )


def _is_round(value: float) -> bool:
    return value != 0 and float(f"{value:.2g}") == value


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
        self.seen: dict[tuple[int, float], tuple[int, int]] = {}  # where first, and how often

    def see(self, columns: list[np.ndarray], positions: np.ndarray) -> None:
        for i in self.names if len(positions) else []:
            values, known = columns[i], self.extremes[i]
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
        for (i, code), (position, count) in self.seen.items():
            others = self.extremes[i][self.extremes[i] != code]
            # Levels of a design are round and repeated too, but few, or evenly spaced.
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
                self.table.say(note, logging.WARNING)  # it may as well be a limit, such as a time-out


@np.errstate(over="ignore", invalid="ignore")
def _stands_apart(code: float, others: np.ndarray) -> bool:
    if len(others) < (FEWEST_OTHERS if abs(code) < 9000 else 1) or others[0] < code < others[-1]:
        return False
    side = np.sort(others * np.sign(code))
    span, gap = side[-1] - side[0], abs(code) - side[-1]
    if code <= -9 and others[0] >= 0:
        return gap > BELOW_ZERO * span
    # In a sweep by factors, such as 9, 99, 999, each value is far beyond the last.
    ratios = np.diff(np.log(side[side > 0][-KEPT + 1 :]))
    by_factors = len(ratios) and np.log(abs(code) / side[-1]) < 2 * np.median(ratios)
    return gap > max((BELOW if code < 0 else ABOVE) * span, 0.3 * abs(code)) and not by_factors
