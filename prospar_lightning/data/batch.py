"""A batch as the model's steps receive it."""

from typing import NamedTuple

from torch import Tensor

from prospar_lightning.data.columns import Columns


class Batch(NamedTuple):
    """n rows in float64 and the user's units."""

    inputs: Tensor  # (n, d)
    targets: Tensor  # (n,)
    noise_std: Tensor | None  # (n,), if the noise is known

    @classmethod
    def of(cls, rows: Tensor, columns: Columns) -> "Batch":
        inputs = len(columns.inputs)
        return cls(rows[:, :inputs], rows[:, inputs], rows[:, inputs + 1] if columns.noise_std else None)


class Questions(NamedTuple):
    """Rows to predict."""

    inputs: Tensor
    noise_std: Tensor | None

    @classmethod
    def of(cls, rows: Tensor, columns: Columns) -> "Questions":
        """A table to predict from may lack the noise column."""
        inputs = len(columns.inputs)
        return cls(rows[:, :inputs], rows[:, inputs] if rows.shape[1] > inputs else None)
