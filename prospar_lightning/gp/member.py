"""What every member of a blend provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor

from prospar_lightning.gp.moments import Moments

# Returns standard normal numbers, (rows, draws), given the rows.
WhiteNoise = Callable[[int], Tensor]


class Posterior(Protocol):
    """A member with its work done once, ready to predict. x is (n, d), in float64 and the user's units."""

    def moments(self, x: Tensor) -> Moments:
        """Before calibration, for at most `block_rows` rows."""

    def block_rows(self, portable: bool) -> int: ...

    def covariance(self, x: Tensor, scaled: Moments, smooth: bool) -> Tensor:
        """Of f, with its two parts stretched to the variances in `scaled`.

        If `smooth`, none of it is white.
        """

    def draws(self, x: Tensor, scaled: Moments, white: WhiteNoise, smooth: bool) -> Tensor:
        """(n, draws) with mean zero and that covariance, at distinct rows."""

    def without_jumps(self, around: Tensor | None) -> "Posterior": ...


class Member(torch.nn.Module, ABC):
    """One Gaussian process."""

    @abstractmethod
    def architecture(self) -> dict[str, Any]:
        """Its `kind`, and the arguments that build it, as plain values."""

    @abstractmethod
    def posterior(self) -> Posterior: ...

    @abstractmethod
    def summary(self) -> str:
        """What it is, in a few words."""
