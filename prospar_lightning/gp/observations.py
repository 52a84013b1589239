"""Rows as the models see them, and their split into training rows and held-out rows.

`auto/transforms/` turns the user's table into `Observations`. The code in `auto/` then trains and calibrates
the models on them.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

# More rows of held-out groups than this would not change a calibration.
MAX_GROUP_ROWS = 20_000


class Observations(NamedTuple):
    """Holds n rows as the models see them: features, transformed targets, known noise and weights."""

    x: Tensor  # (n, features)
    y: Tensor  # (n,), the target on its warped scale. Or (n, t), with NaN where a value is missing
    known: Tensor  # the known noise variance on that scale, in the shape of y
    weight: Tensor | None = None  # (n,), with a mean of about 1

    def component(self, index: int) -> "Observations":
        """Return the rows that have a value in column `index` of y, with that column as their only target."""
        if self.y.ndim == 1:
            return self
        return self._replace(y=self.y[:, index], known=self.known[:, index]).pick(~self.y[:, index].isnan())

    def resampling_index(self) -> Tensor | slice:
        """Return an index that picks each row about as often as its weight says.

        This is systematic resampling (Kitagawa 1996). Without weights, the index picks every row once.
        """
        if self.weight is None or not self.rows:
            return slice(None)
        steps = (torch.arange(self.rows) + 0.5) * self.weight.mean()
        return torch.searchsorted(self.weight.cumsum(0), steps).clamp(max=self.rows - 1)

    @property
    def rows(self) -> int:
        return len(self.y)

    def pick(self, rows: Tensor | slice) -> "Observations":
        """Return the chosen rows."""
        return self._mapped(lambda column: column[rows])

    def to(self, device: torch.device | str) -> "Observations":
        return self._mapped(lambda column: column.to(device))

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> "Observations":
        """Apply `change` to each of the tensors."""
        weight = None if self.weight is None else change(self.weight)
        return Observations(change(self.x), change(self.y), change(self.known), weight)


class Split(IntEnum):
    """Says whether a row is for training, is held out with its whole group, or is held out singly.

    The values are ordered: as held-out rows are handed to a model, it gets all rows up to some value.
    """

    TRAINING = 0
    HELD_OUT_GROUPS = 1  # whole groups or patches, which join the training rows later in the run
    HELD_OUT_ROWS = 2  # validation rows, scattered among the others


class SplitRows(NamedTuple):
    """Holds a sample of the training rows and some validation rows, and says which are held out and how.

    No row is held twice, and each of the two parts is in random order. Whole groups of rows may be held out
    at first, and join the training rows later in the run. In the methods, `groups_joined` says whether they
    have.
    """

    rows: Observations
    split: Tensor  # each row's `Split`
    in_held_group: Tensor  # whether each row is in a held-out group or patch, as a validation row may be
    group: Tensor | None  # the hash of each row's group, if the rows have groups
    noise_is_given: bool = False  # If so, a known noise of zero says that the row is exact.

    @property
    def has_exact_rows(self) -> bool:
        """Whether the user has given some row a noise of zero, so that a model must pass through it."""
        return self.noise_is_given and bool((self.rows.known == 0).any())

    def pick(self, chosen: Tensor) -> "SplitRows":
        """Return the chosen rows."""
        group = None if self.group is None else self.group[chosen]
        return SplitRows(
            self.rows.pick(chosen), self.split[chosen], self.in_held_group[chosen], group, self.noise_is_given
        )

    def component(self, index: int) -> "SplitRows":
        """Return the rows that have a value in column `index` of y, with that column as their only target."""
        if self.rows.y.ndim == 1:
            return self
        return self.pick(~self.rows.y[:, index].isnan())._replace(rows=self.rows.component(index))

    def learned(self, groups_joined: bool) -> Observations:
        """Return the rows that a model may train on.

        With `groups_joined`, they include the groups of rows that were held out earlier in the run.
        """
        return self.rows.pick(self.split <= (Split.HELD_OUT_GROUPS if groups_joined else Split.TRAINING))

    def held_out(self, groups_joined: bool) -> dict[str, Observations]:
        """Return the rows on which to measure a model's errors, by the way in which they were held out.

        The key "rows" has the scattered validation rows. The key "groups" has the rows that were held out in
        whole groups, unless `groups_joined` says that those have joined the training rows. A key without rows
        is left out. Weighted rows are resampled in proportion to their weights.
        """
        kinds = {
            "rows": self.rows.pick(
                (self.split == Split.HELD_OUT_ROWS) & (groups_joined | ~self.in_held_group)
            ),
            "groups": self.rows.pick(self.in_held_group).pick(slice(0 if groups_joined else MAX_GROUP_ROWS)),
        }
        return {kind: rows.pick(rows.resampling_index()) for kind, rows in kinds.items() if rows.rows}
