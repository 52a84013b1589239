"""Fills in values that older checkpoints did not store, and that can only be computed from the loaded model.

`auto/stored.py` calls `complete_model` as it loads a model, and `surrogate/space.py` calls `guessed_steps`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from prospar_lightning.io.columns import Columns
from prospar_lightning.io.meanings import DAY


def complete_model(members: Iterable[Any]) -> None:
    """Compute the length-scales that a nearest-neighbour model of checkpoint format 3 did not store.

    They belong to its `FarField`, which takes over the prediction far from the stored training rows.
    `members` are all the models in the blend, and those that lack these lengths are changed in place.
    """
    for member in members:
        if member.architecture().get("far_lengths") == []:
            member.measure_far_lengths()


def guessed_steps(columns: Columns, ends: np.ndarray, levels: Mapping[int, np.ndarray]) -> list[float]:
    """Guess the spacing of each input's allowed values, or 0 if it is continuous, for an old checkpoint.

    Format 2 did not store these steps. It did store `ends` (2, d), the least and the greatest value of each
    input, and `levels`, the distinct values of each numeric input that takes only a few, by that input's
    position. A date gets a step of a day if both ends fall on midnight, and otherwise of a second. Any other
    input gets a step of 1 if its distinct values are whole numbers of which two are consecutive.
    """
    date_steps = np.where((ends % DAY).any(axis=0), 1.0, DAY)
    steps = np.isin(columns.inputs, columns.dates) * date_steps
    for i, values in levels.items():
        counts_in_ones = not (values % 1).any() and np.diff(np.unique(values)).min() == 1
        steps[i] = steps[i] or counts_in_ones
    return list(steps)
