"""A sample of a fit's out-of-sample predictions, which its checkpoint keeps for the report."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.holdout.rows import rows_in_memory
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.hashing import row_hashes

# A checkpoint keeps about this many numbers, but each target keeps a number of rows in this range.
MOST_CELLS = 100_000
FEWEST_ROWS = 20
MOST_ROWS = 2000


class Judged(NamedTuple):
    """Predictions for rows that the model had not learned."""

    prediction: Predictive  # with its warps
    y: Tensor  # (n,) or (n, t), in the user's units
    features: Tensor  # (n, features)


class HeldOutErrors(NamedTuple):
    """Some rows of a `Judged`, as plain values. All fields but `x` are (n,) or (n, t)."""

    x: list[list[float]]  # (n, d), the table's own inputs
    y: list
    location: list  # this and the next three are as in `Predictive`
    scale: list
    usual: list
    noise: list | float

    @classmethod
    def sample_of(cls, judged: Judged, data: Dataset, transform: InputTransform) -> "HeldOutErrors":
        """Return the first of the rows, which are in random order."""
        columns = data.columns
        together = 1 if judged.y.ndim == 1 else judged.y.shape[1]
        cells_of_row = len(columns.targets) // together * (len(columns.inputs) + 4 * together)
        first = slice(min(max(MOST_CELLS // cells_of_row, FEWEST_ROWS), MOST_ROWS))
        kept = judged.prediction.part(first)
        parts = judged.y[first], kept.location, kept.scale, kept.usual, kept.noise
        x = _own_inputs(judged.features[first].numpy(), data, transform)
        return cls(
            x.tolist(),
            *(torch.as_tensor(part).tolist() for part in parts),
        )


def _own_inputs(features: np.ndarray, data: Dataset, transform: InputTransform) -> np.ndarray:
    """Return the inputs (n, d) of rows with these features. They are looked up, for want of an inverse."""
    if transform.is_identity:
        return features
    x = data.inputs_of(rows_in_memory(data)[0])
    hashes, first = np.unique(row_hashes(transform(torch.tensor(x)).numpy(), 0), return_index=True)
    return np.asarray(x[first[np.searchsorted(hashes, row_hashes(features, 0))]])
