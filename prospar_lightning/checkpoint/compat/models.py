"""Works out what earlier formats did not store, and a migration cannot find without the model itself.

`auto/stored.py` calls `complete_model` as it loads a model, and `surrogate/space.py` calls `guessed_steps`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from prospar_lightning.io.columns import Columns
from prospar_lightning.io.meanings import DAY


def complete_model(members: Iterable[Any]) -> None:
    """Give each `nearest` model from format 3 the lengths of its `FarField`, which that format did not store.

    `members` are the models in the blend. The `FarField` takes over the prediction far from the stored rows.
    """
    for member in members:
        if member.architecture().get("far_lengths") == []:
            member.measure_far_lengths()


def guessed_steps(columns: Columns, ends: np.ndarray, levels: Mapping[int, np.ndarray]) -> list[float]:
    """Return the step between each input's values, or 0, for a model that has no record of them.

    Format 2 stored no steps. It did store `ends` (2, d), the least and the greatest value of each input, and
    `levels`, the distinct values of each numeric input that takes only a few, by that input's position. A
    date gets a step of a day if both ends fall on midnight, and otherwise of a second. Any other input gets a
    step of 1 if its distinct values are whole numbers of which two are consecutive.
    """
    date_steps = np.where((ends % DAY).any(axis=0), 1.0, DAY)
    steps = np.isin(columns.inputs, columns.dates) * date_steps
    for i, values in levels.items():
        counts_in_ones = not (values % 1).any() and np.diff(np.unique(values)).min() == 1
        steps[i] = steps[i] or counts_in_ones
    return list(steps)
