"""Rows as the mathematics sees them, and their split into training and held-out rows."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

# More rows of held-out groups than this would not change a calibration.
MAX_GROUP_ROWS = 20_000


class Observations(NamedTuple):
    x: Tensor  # (n, features)
    y: Tensor  # (n,), the target on its warped scale. Or (n, t), with gaps
    known: Tensor  # the known noise variance on that scale
    weight: Tensor | None = None  # (n,), with a mean of about 1

    def component(self, index: int) -> "Observations":
        """The rows that have a value in this column of y."""
        if self.y.ndim == 1:
            return self
        return self._replace(y=self.y[:, index], known=self.known[:, index]).pick(~self.y[:, index].isnan())

    def by_weight(self) -> Tensor | slice:
        """Positions, each as often as its weight says: systematic resampling (Kitagawa 1996)."""
        if self.weight is None or not self.rows:
            return slice(None)
        steps = (torch.arange(self.rows) + 0.5) * self.weight.mean()
        return torch.searchsorted(self.weight.cumsum(0), steps).clamp(max=self.rows - 1)

    @property
    def rows(self) -> int:
        return len(self.y)

    def pick(self, rows: Tensor | slice) -> "Observations":
        return self._mapped(lambda column: column[rows])

    def to(self, device: torch.device | str) -> "Observations":
        return self._mapped(lambda column: column.to(device))

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Observations":
        weight = None if self.weight is None else change(self.weight)
        return Observations(change(self.x), change(self.y), change(self.known), weight)


class Split(IntEnum):
    """The order in which a model may come to learn rows."""

    TRAINING = 0
    HELD_OUT_GROUPS = 1  # whole groups or patches, which join the training at their release
    HELD_OUT_ROWS = 2  # validation rows, scattered among the others


class SplitRows(NamedTuple):
    """A sample of the training rows and the first validation rows, without copies, each in random order."""

    rows: Observations
    split: Tensor  # each row's `Split`
    in_held_group: Tensor  # whether it lies in a held-out group or patch, as a validation row also may
    group: Tensor | None  # its group's hash

    def pick(self, chosen: Tensor) -> "SplitRows":
        group = None if self.group is None else self.group[chosen]
        return SplitRows(self.rows.pick(chosen), self.split[chosen], self.in_held_group[chosen], group)

    def component(self, index: int) -> "SplitRows":
        """The rows that have a value for this component."""
        if self.rows.y.ndim == 1:
            return self
        return self.pick(~self.rows.y[:, index].isnan())._replace(rows=self.rows.component(index))

    def learned(self, released: bool) -> Observations:
        return self.rows.pick(self.split <= (Split.HELD_OUT_GROUPS if released else Split.TRAINING))

    def held_out(self, released: bool) -> dict[str, Observations]:
        """The scattered "rows" and, until they are released, the "groups". An empty kind is left out."""
        kinds = {
            "rows": self.rows.pick((self.split == Split.HELD_OUT_ROWS) & (released | ~self.in_held_group)),
            "groups": self.rows.pick(self.in_held_group).pick(slice(0 if released else MAX_GROUP_ROWS)),
        }
        return {kind: rows.pick(rows.by_weight()) for kind, rows in kinds.items() if rows.rows}
