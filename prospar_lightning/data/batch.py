"""A batch as the model's steps receive it."""

from typing import NamedTuple

from torch import Tensor

from prospar_lightning.io.columns import Columns


class Batch(NamedTuple):
    """n rows in float64 and the user's units."""

    inputs: Tensor  # (n, d)
    targets: Tensor  # (n,), or (n, t) with NaN in the gaps if there are several
    noise_std: Tensor | None  # of the same shape, if the noise is known

    @classmethod
    def of(cls, rows: Tensor, columns: Columns) -> "Batch":
        sizes = [len(columns.inputs), len(columns.targets), len(columns.noises)]
        inputs, targets, noise_std = rows[:, : sum(sizes)].split(sizes, dim=1)
        return cls(inputs, targets.squeeze(1), noise_std.squeeze(1) if columns.noises else None)


class WeightedBatch(NamedTuple):
    """A `Batch` of a table with weights."""

    inputs: Tensor
    targets: Tensor
    noise_std: Tensor | None
    weight: Tensor  # (n,)


def batch_of(rows: Tensor, columns: Columns) -> Batch | WeightedBatch:
    """Only training rows have a weight."""
    batch = Batch.of(rows, columns)
    return (
        WeightedBatch(*batch, rows[:, -1])
        if columns.weight and rows.shape[1] == columns.training_width
        else batch
    )


class QueryBatch(NamedTuple):
    """Rows to predict."""

    inputs: Tensor
    noise_std: Tensor | None

    @classmethod
    def of(cls, rows: Tensor, columns: Columns) -> "QueryBatch":
        """A table to predict from may lack the noise column."""
        inputs = len(columns.inputs)
        return cls(
            rows[:, :inputs], rows[:, inputs:].nan_to_num().squeeze(1) if rows.shape[1] > inputs else None
        )
