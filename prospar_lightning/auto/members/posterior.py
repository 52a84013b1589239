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
    """One trained model of the blend, ready to predict, with its factorisations cached.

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

        The number holds for the compiled CPU code or, if `portable`, for plain torch.
        """

    @abstractmethod
    def loadings(self, x: Tensor, scaled: Moments, smooth: bool, detail: Detail | None) -> Loadings:
        """Return the matrix Φ(x) in f(x) − mean(x) = Φ(x) ε, where ε is standard normal and common to all x.

        Joint draws and covariances of the noise-free function f are computed from these *loadings*. They have
        a row for each of a block of query points, and are differentiable in x.

        Args:
            x: The points.
            scaled: The calibrated variances there, to which the loadings must be scaled.
            smooth: If true, none of the variance may be independent from point to point.
            detail: A stationary model of the target at short distances, if calibration has measured one.
        """

    def covariance(
        self, x: Tensor, scaled: Moments, smooth: bool = False, detail: Detail | None = None
    ) -> Tensor:
        """Return the posterior covariance (n, n) of the noise-free function f at any number of points x.

        `scaled` has the calibrated variances at x, to which the result is scaled. If `smooth`, none of the
        variance is independent from point to point. `detail` is a model of the target at short distances, if
        one has been measured.
        """
        size = self.block_rows(portable=True)
        rows = [slice(start, start + size) for start in range(0, max(1, len(x)), size)]
        return covariance_of([self.loadings(x[each], scaled.pick(each), smooth, detail) for each in rows], x)

    @abstractmethod
    def is_far(self, x: Tensor) -> np.ndarray:
        """Return whether each query point is far from the data, compared with the spacing of the rows.

        `gp/remoteness.py` has the exact definition.
        """

    @abstractmethod
    def inverse_lengthscales(self, x: Tensor, steps: Tensor) -> Tensor:
        """Return how many of the GP's local length-scales each of some steps in the inputs spans, (s, n).

        `steps` (s, n, d) holds s displacements at each of the points x (n, d). For a step of one unit along
        an input, the result is the inverse length-scale along that input.
        """

    def fitted_mean(self) -> FittedMean | None:
        """Describe the model's mean function if that is a point estimate, and otherwise return None.

        The GP's variance lacks the error of such an estimate, so the caller uses the description to widen the
        error bars away from the training rows.
        """
        return None

    def all_moments(self, x: Tensor) -> Moments:
        """Return the predictive mean and variances at any number of points, computed in blocks."""
        return Moments.joined(map(self.moments, x.split(self.block_rows(portable=False))))

    def one_row(self) -> Callable[[np.ndarray], Moments]:
        """Return a function that predicts at one point, an array (1, d), with the results as floats.

        A subclass overrides this method if it has a quicker way than through torch.
        """
        return lambda x: Moments._make(plain(part[0]) for part in self.moments(torch.from_numpy(x)))

    def without_jumps(self, around: Tensor | None) -> "Posterior":
        """Return a posterior that is continuous everywhere, and accurate near the points `around` (n, d).

        It matters for a model that picks its local experts anew for each query point, and so jumps where the
        choice changes. By default the result is `self`.
        """
        return self

    def for_export(self, onnx: bool) -> "Posterior":
        """Return a posterior that uses only operators that torch.export has or, with `onnx`, that ONNX has.

        The call may change `self`.
        """
        return self

    def local_metrics(self, x: Tensor) -> Tensor | None:
        """Return Q (n, d, d), such that f's squared change over a step h from x is proportional to hᵀ Q h.

        The report draws Q as ellipses, to show the local anisotropy. Returns None if the model has no such
        metric.
        """
        return None

    def training_inputs(self) -> Tensor | None:
        """Return the distinct training inputs (N, d), or None if this model does not offer them."""
        return None

    def error_ratio(self, x: Tensor) -> Tensor | None:
        """Return how large the leave-one-out errors near each query point are, (n,), or None if unknown.

        The ratio is that of the squared errors to what the member's variance implies.
        """
        return None
