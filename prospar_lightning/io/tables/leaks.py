"""Warning of a target that leaves nothing to learn: a constant, a copy of an input, or a mean of inputs.

`reader.py` passes each block of rows to a `Leaks` while it reads a table with targets.
"""

import logging

import numpy as np

from prospar_lightning.io.columns import Columns, listing
from prospar_lightning.io.tables.base import Table

# A table with fewer rows than this gets no warning.
FEWEST_ROWS = 5
# The number of first rows in which a leak is sought.
SEARCHED_ROWS = 500
# An average of inputs is sought only in a table with fewer columns than this.
SEARCHED_COLUMNS = 200
# The difference that still counts as equal, as a share of the target's standard deviation. It is not zero,
# because an average is often rounded.
TOLERANCE = 0.01


class Leaks:
    """A check for targets that are constant, or equal to one input or to the mean of several.

    Pass every block of a table's rows to `see`, and then call `warn`. The first rows suggest one such
    relation for each target, which is dropped as soon as any row contradicts it.
    """

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.rows = 0
        # The guesses that still hold, by the target's column. Each is (inputs, constant, tolerance), and says
        # that the target is the constant plus the mean of those inputs, to within the tolerance.
        self.found: dict[int, tuple[list[int], float, float]] = {}

    def _guess(self, values: np.ndarray) -> None:
        """Guess which inputs each target might be a copy or a mean of, and store that in `self.found`.

        `values` (n, columns) is the table's first block of rows, and later blocks test the guess. The guess
        is the input that is closest to the target. If that is not an exact copy, it is the inputs whose
        least-squares weights are over half of the largest. A target that does not vary is guessed to be a
        constant.
        """
        inputs = len(self.columns.inputs)
        first = np.nan_to_num(values[:SEARCHED_ROWS]).clip(-1e100, 1e100)
        x = first[:, :inputs]
        for target in range(inputs, inputs + len(self.columns.targets)):
            y = first[:, target]
            parts = [int(abs(x - y[:, None]).max(0).argmin())]
            if (x[:, parts[0]] != y).any() and len(self.columns.names) < min(len(x), SEARCHED_COLUMNS):
                weights = np.linalg.lstsq(x, y)[0]
                parts = np.flatnonzero(weights > weights.max() / 2).tolist()
            self.found[target] = (parts, 0, TOLERANCE * y.std()) if np.ptp(y) else ([], y[0], 0)

    @np.errstate(all="ignore")
    def see(self, values: np.ndarray) -> None:
        """Check whether each target still looks like a constant, or a copy or mean of inputs, in more rows.

        `values` (n, columns) holds the inputs and then the targets. The first block suggests one such
        relation for each target, and a relation that any row contradicts is dropped.
        """
        if not self.rows:
            self._guess(values)
        self.rows += len(values)
        for target, (parts, constant, tolerance) in list(self.found.items()):
            rest = values[:, target] - constant - values[:, parts].sum(1) / max(1, len(parts))
            if (abs(rest) > tolerance).any():
                del self.found[target]

    def warn(self, table: Table) -> None:
        """Warn of each target that was a constant, a copy of an input or a mean of inputs in all rows."""
        if self.rows < FEWEST_ROWS:
            return
        for target, (parts, constant, _) in self.found.items():
            name = self.columns.names[target]
            named = listing([repr(self.columns.inputs[i]) for i in parts])
            if parts:
                what = f"input {named} is a copy of" if len(parts) == 1 else f"inputs {named} average to"
                note = f"the {what} the target {name!r}, so the scores will look too good"
                table.say(f"{note}. Name the real inputs with --data.inputs", logging.WARNING)
            elif not self.columns.more_targets:  # If the targets form a curve, its ends are often constant.
                note = f"the target {name!r} is {constant:g} throughout. Is that a code for missing values?"
                table.say(f"{note} --data.target names another column", logging.WARNING)
