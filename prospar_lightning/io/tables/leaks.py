"""Targets that there is nothing to learn about: constant, a copy of an input, or the average of some."""

import logging

import numpy as np

from prospar_lightning.io.columns import Columns, listing
from prospar_lightning.io.tables.base import Table

FEWEST_ROWS, SEARCHED_ROWS, SEARCHED_COLUMNS = 5, 500, 200
TOLERANCE = 0.01  # of the target's spread: an average is often rounded


class Leaks:
    """They are sought in the first rows, and must then hold in all."""

    def __init__(self, columns: Columns) -> None:
        self.columns, self.rows = columns, 0
        self.found: dict[int, tuple[list[int], float, float]] = {}  # by target: inputs, constant, tolerance

    @np.errstate(all="ignore")
    def see(self, values: np.ndarray) -> None:
        inputs, first = len(self.columns.inputs), np.nan_to_num(values[:SEARCHED_ROWS]).clip(-1e100, 1e100)
        for target in range(inputs, inputs + len(self.columns.targets)) if not self.rows else []:
            x, y = first[:, :inputs], first[:, target]
            parts = [int(abs(x - y[:, None]).max(0).argmin())]
            if (x[:, parts[0]] != y).any() and len(self.columns.names) < min(len(x), SEARCHED_COLUMNS):
                weights = np.linalg.lstsq(x, y)[0]
                parts = np.flatnonzero(weights > weights.max() / 2).tolist()
            self.found[target] = (parts, 0, TOLERANCE * y.std()) if np.ptp(y) else ([], y[0], 0)
        self.rows += len(values)
        for target, (parts, constant, tolerance) in list(self.found.items()):
            rest = values[:, target] - constant - values[:, parts].sum(1) / max(1, len(parts))
            if (abs(rest) > tolerance).any():
                del self.found[target]

    def warn(self, table: Table) -> None:
        for target, (parts, constant, _) in self.found.items() if self.rows >= FEWEST_ROWS else []:
            name, named = self.columns.names[target], listing([repr(self.columns.inputs[i]) for i in parts])
            if parts:
                what = f"input {named} is a copy of" if len(parts) == 1 else f"inputs {named} average to"
                note = f"the {what} the target {name!r}, so scores will flatter. Choose with --data.inputs"
                table.say(note, logging.WARNING)
            elif not self.columns.more_targets:  # the ends of curves are often constant
                note = f"the target {name!r} is {constant:g} throughout. Is that a code for missing values?"
                table.say(f"{note} --data.target names another", logging.WARNING)
