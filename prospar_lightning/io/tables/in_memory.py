"""Arrays, tensors and data frames as tables, so that they get the same checks and options as files.

`data/opener.py` and `reader.py` wrap the user's object in an `InMemory`, and read it as a `MemoryTable`.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from prospar_lightning.errors import ProSparError
from prospar_lightning.io.tables.base import ReadOptions
from prospar_lightning.io.tables.source import Source
from prospar_lightning.io.tables.stored.arrow_files import BatchedTable

# The kinds of data that a user may pass, as an error message lists them.
_ACCEPTED = (
    "a file name, a data frame, an array whose last column is the target, a pair (x, y), or a TensorDataset"
)


def is_location(source: object) -> bool:
    """Return whether `source` names files or shards, rather than holding rows itself."""
    names = source if isinstance(source, list | tuple) else [source]
    return all(isinstance(name, str | Path) for name in names)


class InMemory:
    """An array, tensor, data frame or pair (x, y) that the user passed as data, held as an Arrow table.

    `name` stands for the data in messages.

    `targets` names the columns that were given as y, if the rows came as a pair (x, y).
    """

    def __init__(self, rows: Any, name: str) -> None:
        self.name = name
        rows = getattr(rows, "tensors", rows)  # A TensorDataset stands for its tuple of tensors.
        is_pair = isinstance(rows, tuple) and len(rows) == 2
        inputs = rows[0] if isinstance(rows, tuple) and len(rows) in (1, 2) else rows
        self.table = self._as_table(inputs, stem="column")
        self.named = _is_frame(inputs)
        self.targets: list[str] = []
        if is_pair:
            self._append_targets(self._as_table(rows[1], stem="y"))

    def __str__(self) -> str:
        return self.name

    def _append_targets(self, targets: pa.Table) -> None:
        """Append the columns of y to those of x, and record their names in `self.targets`."""
        if len(targets) != len(self.table):
            raise ProSparError(
                f"In {self.name}, x has {len(self.table):,} rows and y has {len(targets):,}. They must agree."
            )
        self.targets = ["y"] if targets.column_names == ["y1"] else targets.column_names
        for name, column in zip(self.targets, targets.columns, strict=True):
            if name in self.table.column_names:
                raise ProSparError(
                    f"In {self.name}, both x and y have a column {name!r}. Rename one of them."
                )
            self.table = self.table.append_column(name, column)

    def _as_table(self, rows: Any, stem: str) -> pa.Table:
        """Convert a data frame, array or tensor to an Arrow table.

        A data frame's columns keep their names. Others are numbered after `stem`, as y1, y2 and so on for
        "y".
        """
        try:
            if isinstance(getattr(rows, "name", None), str) and hasattr(rows, "to_frame"):
                rows = rows.to_frame()
            if _is_frame(rows):
                return _from_frame(rows)
            values = np.asarray(rows.detach().cpu() if hasattr(rows, "detach") else rows)
            if values.ndim not in (1, 2) or isinstance(rows, tuple):
                raise ValueError(f"it is a {type(rows).__name__} of shape {values.shape}")
            columns = values.T if values.ndim == 2 else [values]
            return pa.table(
                {f"{stem}{i + 1}": np.ascontiguousarray(column) for i, column in enumerate(columns)}
            )
        except (pa.ArrowException, TypeError, ValueError) as error:
            raise ProSparError(
                f"Cannot read {self.name} as a table: {error}. Give {_ACCEPTED}. ElboModule also takes any "
                "DataLoader directly."
            ) from None


def _is_frame(rows: Any) -> bool:
    """Return whether `rows` is a data frame with named columns.

    A data frame that was made from a bare array has numbers for names, and counts as that array.
    """
    names = getattr(rows, "column_names", getattr(rows, "columns", []))
    return any(isinstance(name, str) for name in names)


def _from_frame(frame: Any) -> pa.Table:
    """Convert a data frame to an Arrow table, without any pandas index."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(frame, pandas.DataFrame):
        return pa.Table.from_pandas(frame.rename(columns=str), preserve_index=False)
    return pa.table(frame)


class MemoryTable(BatchedTable):
    """The `Table` that reads rows which the user passed as an object."""

    kind = "rows in memory"

    def __init__(self, rows: InMemory, options: ReadOptions) -> None:
        super().__init__(Source(rows.name, Path()), options)
        self.table = rows.table
        self.rows = len(rows.table)
        self.study(rows.table.schema.remove_metadata(), [])
        self.named = rows.named
        self.given_targets = rows.targets
        # A data frame's categorical type is enough to say that a column holds categories.
        self.labelled = [field.name for field in rows.table.schema if pa.types.is_dictionary(field.type)]

    def _batches(self, names: list[str], rows: int) -> Iterator[dict[str, pa.Array]]:
        for batch in self.table.to_batches(rows):
            yield {name: batch[name] for name in names}
