"""Works out what earlier formats did not store, and a migration cannot find without the model itself."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from prospar_lightning.io.columns import Columns
from prospar_lightning.io.meanings import DAY


def complete_model(members: Iterable[Any]) -> None:
    """Measure the lengths of the far field of each member `nearest` from format 3, which had none."""
    for member in members:
        if member.architecture().get("far_lengths") == []:
            member.measure_far_lengths()


def guessed_steps(columns: Columns, ends: np.ndarray, levels: Mapping[int, np.ndarray]) -> list[float]:
    """Return the step between each input's values, or 0, for a model that has no record of them.

    Format 2 had none, but it stored the `ends` (2, d) of the inputs' ranges, and the `levels` of some inputs.
    """
    date_steps = np.where((ends % DAY).any(axis=0), 1.0, DAY)
    steps = np.isin(columns.inputs, columns.dates) * date_steps
    for i, values in levels.items():
        counts_in_ones = not (values % 1).any() and np.diff(np.unique(values)).min() == 1
        steps[i] = steps[i] or counts_in_ones
    return list(steps)
