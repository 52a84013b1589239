"""The interface through which every kind of member (one model in the blend) predicts.

`Member.posterior` creates a `Posterior`, and `auto/blend` calibrates and mixes the results.
"""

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
    """A trained member that is ready to predict, with its factorisations cached.

    In all methods, x holds query points (n, d) in float64. They are the inputs after the table's transforms,
    but are not standardised.
    """

    # Whether draws from its loadings are as rough as the target is. If not, the blend adds fine detail.
    resolves_detail: ClassVar[bool] = True

    @abstractmethod
    def moments(self, x: Tensor) -> Moments:
        """Return the predictive mean and variances (n,) before calibration, for up to `block_rows` points.

        An implementation must be differentiable in x, and exportable.
        """

    @abstractmethod
    def block_rows(self, portable: bool) -> int:
        """Return how many query points one call can take while its memory stays small.

        The number holds for compiled kernels or, if `portable`, for plain torch.
        """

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
        """Return the length (s, n) of each of the `steps` (s, n, d) from x (n, d), in local length-scales."""

    def fitted_mean(self) -> FittedMean | None:
        """Describe the mean function if its error is missing from the variance, so that the blend adds it."""
        return None

    def all_moments(self, x: Tensor) -> Moments:
        """Return the `moments` at any number of query points, which are taken in blocks."""
        return Moments.joined(map(self.moments, x.split(self.block_rows(portable=False))))

    def one_row(self) -> Callable[[np.ndarray], Moments]:
        """Return a function from one query point, as an array (1, d), to its `moments` as floats.

        A kind of member overrides this method if it has a quicker way than through torch.
        """
        return lambda x: Moments._make(plain(part[0]) for part in self.moments(torch.from_numpy(x)))

    def without_jumps(self, around: Tensor | None) -> "Posterior":
        """Return a posterior that is continuous everywhere, and accurate near the points `around` (n, d)."""
        return self

    def for_export(self, onnx: bool) -> "Posterior":
        """Return a posterior that uses only operators that torch.export has or, with `onnx`, that ONNX has.

        The call may change `self`.
        """
        return self

    def local_metrics(self, x: Tensor) -> Tensor | None:
        """Return Q (n, d, d), such that f's squared change over a step h from x is proportional to hᵀ Q h.

        Returns None if the member has no such metric.
        """
        return None

    def training_inputs(self) -> Tensor | None:
        """Return the inputs (N, d) of the training points, or None if the member does not offer them."""
        return None

    def error_ratio(self, x: Tensor) -> Tensor | None:
        """Return how large the leave-one-out errors near each query point are, (n,), or None if unknown.

        The ratio is that of the squared errors to what the member's variance implies.
        """
        return None
