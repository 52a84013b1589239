"""Rows as the mathematics sees them."""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.moments import known_variance


class Observations(NamedTuple):
    x: Tensor  # (n, d)
    y: Tensor  # (n,), the target as modelled: its logarithm, if that was asked for. Or (n, t), with gaps
    known: Tensor  # the known noise variance on that scale

    @classmethod
    def of(cls, x: Tensor, y: Tensor, noise_std: Tensor | None, logarithmic: bool) -> "Observations":
        known = (
            torch.zeros_like(y)
            if noise_std is None
            else known_variance(noise_std, y if logarithmic else None)
        )
        return cls(x, y.log() if logarithmic else y, known)

    def component(self, index: int) -> "Observations":
        """The rows that have a value in this column of y."""
        if self.y.ndim == 1:
            return self
        return Observations(self.x, self.y[:, index], self.known[:, index]).pick(~self.y[:, index].isnan())

    @property
    def rows(self) -> int:
        return len(self.y)

    def pick(self, rows: Tensor | slice) -> "Observations":
        return type(self)(*(column[rows] for column in self))

    def to(self, device: torch.device | str) -> "Observations":
        return type(self)(*(column.to(device) for column in self))
