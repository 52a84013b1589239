"""What every kind of member provides for prediction."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.auto.calibration.extrapolation import FittedMean
from prospar_lightning.auto.calibration.fine_detail import Detail
from prospar_lightning.gp.elementwise import plain
from prospar_lightning.gp.loadings import Loadings, covariance_of
from prospar_lightning.gp.moments import Moments


class Posterior(ABC):
    """A member with its factorisations cached. x is (n, d), in float64 and the user's units."""

    # Whether its loadings are as rough as the target is. If not, the blend supplies the fine detail.
    resolves_detail: ClassVar[bool] = True

    @abstractmethod
    def moments(self, x: Tensor) -> Moments:
        """Before calibration, for at most `block_rows` rows. Differentiable in x, and exportable."""

    @abstractmethod
    def block_rows(self, portable: bool) -> int:
        """As many rows as keep one call's memory small, with compiled kernels or, if `portable`, without."""

    @abstractmethod
    def loadings(self, x: Tensor, scaled: Moments, smooth: bool, detail: Detail | None) -> Loadings:
        """Return the loadings of the error of f at a block of points. They are differentiable in x.

        Args:
            x: The points.
            scaled: The calibrated variances there, to which the loadings must be scaled.
            smooth: If true, none of the variance may be independent from point to point.
            detail: The blend's model of the target at short distances, if it has measured one.
        """

    def covariance(
        self, x: Tensor, scaled: Moments, smooth: bool = False, detail: Detail | None = None
    ) -> Tensor:
        """Return the covariance (n, n) of f, for any number of points. See `loadings` for the arguments."""
        size = self.block_rows(portable=True)
        rows = [slice(start, start + size) for start in range(0, max(1, len(x)), size)]
        return covariance_of([self.loadings(x[each], scaled.pick(each), smooth, detail) for each in rows], x)

    @abstractmethod
    def is_far(self, x: Tensor) -> np.ndarray:
        """Return whether each point is far from the data, as `gp/remoteness.py` defines that."""

    @abstractmethod
    def inverse_lengthscales(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return how many length-scales long each of s `steps` (s, n, d) from x (n, d) is, as (s, n)."""

    def fitted_mean(self) -> FittedMean | None:
        """Describe the mean function if its error is missing from the variance, so that the blend adds it."""
        return None

    def all_moments(self, x: Tensor) -> Moments:
        """For any number of rows."""
        return Moments.joined(map(self.moments, x.split(self.block_rows(portable=False))))

    def one_row(self) -> Callable[[np.ndarray], Moments]:
        """`moments` from an array (1, d) to floats, for a kind that has a quicker way."""
        return lambda x: Moments._make(plain(part[0]) for part in self.moments(torch.from_numpy(x)))

    def without_jumps(self, around: Tensor | None) -> "Posterior":
        """One that is continuous everywhere, and accurate near these rows."""
        return self

    def for_export(self, onnx: bool) -> "Posterior":
        """One that uses only operators that torch.export, or ONNX, has. It may change this one."""
        return self

    def local_metrics(self, x: Tensor) -> Tensor | None:
        """Q (n, d, d), such that f's squared change over a step h from each row goes with hᵀ Q h."""
        return None

    def training_inputs(self) -> Tensor | None:
        """If it stores them."""
        return None

    def error_ratio(self, x: Tensor) -> Tensor | None:
        """Its squared leave-one-out errors near each row, over what its variance implies, if it can tell."""
        return None
