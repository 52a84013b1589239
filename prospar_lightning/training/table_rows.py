"""Gives `ElboModule` the number of rows in a `ProSparDataModule`, and a sample of them to initialize from.

`ElboModule` trains a single GP on untransformed columns, so this module also refuses the data options that
need a transform. `ProSparDataModule` calls it when it serves an `ElboModule`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch

from prospar_lightning.data.batch import Batch
from prospar_lightning.data.datasets import Dataset
from prospar_lightning.errors import ProSparError
from prospar_lightning.io.columns import Columns, listing
from prospar_lightning.training.training_rows import Sample


class TableRows(NamedTuple):
    """Counts and samples the training rows of a `ProSparDataModule`, for `ElboModule`.

    It implements the protocol `TrainingRows`. The function `open` returns the table's rows, and is not called
    until they are needed.
    """

    open: Callable[[], Dataset]

    def count(self) -> int:
        return len(self.open().rows)

    def sample(self) -> Sample:
        """Return a random sample of the training rows, with the range of each input over the whole table."""
        data = self.open()
        batch = Batch.of(torch.tensor(data.sample), data.columns)
        input_range = torch.tensor([data.minimum, data.maximum], dtype=torch.float64)
        return Sample(batch.inputs, batch.targets, input_range[:, : len(data.columns.inputs)])


def require_plain(columns: Columns, num_inputs: int) -> None:
    """Raise an error unless `ElboModule` can train on a table with these `columns` as they are.

    The table must have one target and `num_inputs` numeric inputs, and no column may need a transform, such
    as a logarithm or an encoding of categories. Only `ProSparModule` applies transforms.
    """
    transforms = {
        "several targets": columns.more_targets,
        "categorical": columns.levels,
        "log_target": columns.log_target,
        "target_range": columns.ranges,
        "periodic": columns.periods,
        "sphere (turn it off with sphere='none')": columns.sphere,
        "keep_missing": columns.keep_missing,
    }
    asked = [name for name, value in transforms.items() if value]
    if asked:
        raise ProSparError(
            "ElboModule trains on one target and numeric inputs as they are, so it cannot honour "
            f"{asked[0]}. Transform the columns yourself, or use the automatic fit, ProSparModule."
        )
    if len(columns.inputs) != num_inputs:
        raise ProSparError(
            f"The model has num_inputs={num_inputs}, but the table has {len(columns.inputs)} inputs: "
            f"{listing(columns.inputs)}. Change num_inputs, or choose columns with --data.inputs."
        )
