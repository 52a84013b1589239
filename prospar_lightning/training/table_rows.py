"""The rows of a `ProSparDataModule` as `ElboModule` needs them, and the options that it cannot honour.

`ProSparDataModule` calls this module when it serves an `ElboModule` rather than the automatic fit.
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
    """The `TrainingRows` of a `ProSparDataModule`. `open` opens the table when its rows are asked for."""

    open: Callable[[], Dataset]

    def count(self) -> int:
        return len(self.open().rows)

    def sample(self) -> Sample:
        data = self.open()
        batch = Batch.of(torch.tensor(data.sample), data.columns)
        input_range = torch.tensor([data.minimum, data.maximum], dtype=torch.float64)
        return Sample(batch.inputs, batch.targets, input_range[:, : len(data.columns.inputs)])


def require_plain(columns: Columns, num_inputs: int) -> None:
    """Refuse columns that need the automatic fit's transforms, or that do not match the model's inputs."""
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
