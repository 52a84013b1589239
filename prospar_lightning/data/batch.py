"""The batches that a module's training, evaluation and prediction steps receive.

The loaders yield plain matrices of rows. `ProSparDataModule` splits each into the named tuples here when it
moves the batch to the device.
"""

from typing import NamedTuple

from torch import Tensor

from prospar_lightning.io.columns import Columns


class Batch(NamedTuple):
    """Holds the inputs, targets and known noise of n rows, in float64 and in the user's units."""

    inputs: Tensor  # (n, d)
    targets: Tensor  # (n,), or (n, t) for t targets, with NaN where one is missing
    noise_std: Tensor | None  # in the shape of `targets`, or None if the noise is not known

    @classmethod
    def of(cls, rows: Tensor, columns: Columns) -> "Batch":
        """Split a matrix of rows (n, columns) into its inputs, targets and known noise.

        Any further columns, which hold a row's group and weight, are left out.
        """
        sizes = [len(columns.inputs), len(columns.targets), len(columns.noises)]
        inputs, targets, noise_std = rows[:, : sum(sizes)].split(sizes, dim=1)
        return cls(inputs, targets.squeeze(1), noise_std.squeeze(1) if columns.noises else None)


class WeightedBatch(NamedTuple):
    """Holds the inputs, targets, known noise and weights of n rows, for a table with a column of weights."""

    inputs: Tensor
    targets: Tensor
    noise_std: Tensor | None
    weight: Tensor  # (n,)


def batch_of(rows: Tensor, columns: Columns) -> Batch | WeightedBatch:
    """Split a matrix of rows into a `WeightedBatch` if it holds weights, and into a `Batch` if not.

    Only training rows have a weight, which is their last column. They are recognised by their width.
    """
    batch = Batch.of(rows, columns)
    if columns.weight and rows.shape[1] == columns.training_width:
        return WeightedBatch(*batch, rows[:, -1])
    return batch


class QueryBatch(NamedTuple):
    """Holds n query points to predict at, and the known noise of an observation at each."""

    inputs: Tensor  # (n, d)
    noise_std: Tensor | None  # (n,), or (n, t) for t targets, or None if the noise is not known

    @classmethod
    def of(cls, rows: Tensor, columns: Columns) -> "QueryBatch":
        """Split a matrix of rows into the inputs and any known noise that follows them.

        A table of query points may lack the noise column. An empty cell in that column counts as zero.
        """
        num_inputs = len(columns.inputs)
        inputs = rows[:, :num_inputs]
        noise_std = rows[:, num_inputs:].nan_to_num().squeeze(1) if rows.shape[1] > num_inputs else None
        return cls(inputs, noise_std)
