"""A sample of a fit's out-of-sample predictions, which its checkpoint keeps for the report.

`ScoreKeeper` in `scores.py` takes the sample.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.holdout.rows import rows_in_memory
from prospar_lightning.auto.transforms.inputs import InputTransform
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.hashing import row_hashes

# A checkpoint keeps about this many numbers, for all targets together.
MOST_CELLS = 100_000
# Each target keeps at least this many rows, if it has them.
FEWEST_ROWS = 20
# Each target keeps at most this many rows.
MOST_ROWS = 2000


class HeldOutPrediction(NamedTuple):
    """Predictions for n rows that the model had not learned, with those rows' true targets."""

    prediction: Predictive  # including the warps that lead back to the user's units
    y: Tensor  # (n,) or (n, t), in the user's units
    features: Tensor  # (n, features)


class HeldOutErrors(NamedTuple):
    """A sample of n held-out rows and their predictions, which a checkpoint keeps for the model's report.

    The fields are plain lists. `x` is (n, d), and the others are (n,), or (n, t) for t targets.
    """

    x: list[list[float]]  # (n, d), the table's own inputs
    y: list
    location: list  # this and the next three are as in `Predictive`
    scale: list
    usual: list
    noise: list | float

    @classmethod
    def sample_of(
        cls, judged: HeldOutPrediction, data: Dataset, transform: InputTransform
    ) -> "HeldOutErrors":
        """Take a sample of the held-out predictions `judged` that is small enough to keep in a checkpoint.

        The sample is the first rows, since their order is random. `judged` holds only the transformed inputs,
        so the original ones are looked up in the table `data`, with the help of its input `transform`.
        """
        columns = data.columns
        judged_targets = 1 if judged.y.ndim == 1 else judged.y.shape[1]
        cells_of_row = len(columns.targets) // judged_targets * (len(columns.inputs) + 4 * judged_targets)
        first = slice(min(max(MOST_CELLS // cells_of_row, FEWEST_ROWS), MOST_ROWS))
        prediction = judged.prediction.part(first)
        parts = judged.y[first], prediction.location, prediction.scale, prediction.usual, prediction.noise
        x = _own_inputs(judged.features[first].numpy(), data, transform)
        return cls(
            x.tolist(),
            *(torch.as_tensor(part).tolist() for part in parts),
        )


def _own_inputs(features: np.ndarray, data: Dataset, transform: InputTransform) -> np.ndarray:
    """Return the original inputs (n, d) of the rows whose transformed inputs are `features` (n, features).

    The transform has no inverse, so the rows are looked up in `data` by the hashes of their features.
    """
    if transform.is_identity:
        return features
    x = data.inputs_of(rows_in_memory(data)[0])
    hashes, first = np.unique(row_hashes(transform(torch.tensor(x)).numpy(), 0), return_index=True)
    return np.asarray(x[first[np.searchsorted(hashes, row_hashes(features, 0))]])
