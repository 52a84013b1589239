"""Widens the error bars where a model's fitted mean function is extrapolated beyond the training rows.

A linear trend or a network goes on beyond the rows. Its coefficients are point estimates, so the variance of
the Gaussian process does not include their error. `auto/blend/mixture.py` applies the correction here to each
member (one model in the blend) that has such a mean function.
"""

from typing import NamedTuple

from torch import Tensor

from prospar_lightning.auto.calibration.support import Novelty
from prospar_lightning.auto.calibration.variances import Calibrated
from prospar_lightning.gp.elementwise import relu


def _second_half(faded: Tensor) -> Tensor:
    """Return how much of the correction for extrapolation to apply at each point, from 0 to 1.

    `faded` (n,) rises from 0 among the training rows to 1 far from them. The result is 0 until `faded`
    reaches a half, because the fitted mean is trusted near the rows, and then rises linearly to 1.
    """
    return relu(2 * faded - 1)


class FittedMean(NamedTuple):
    """Holds what is needed to widen a model's error bars where its mean function is extrapolated.

    It is used for a mean function, such as a linear trend or a network, whose coefficients are point
    estimates, so that the model's own variance leaves out their error.
    """

    target_mean: Tensor  # the mean of the target over the training rows
    # Whether the mean may take any value between distant clusters of rows. A network may, but a plane or a
    # kriged mean may not.
    swings_in_gaps: bool

    def extrapolated(self, member: Calibrated, novelty: Novelty, target_variance: Tensor) -> Calibrated:
        """Return one model's prediction, `member`, with variance added at points outside the training data.

        `novelty` says how far outside each point lies. There, any distance of the predicted mean from the
        target's mean beyond one standard deviation counts in full as a possible error. So the interval holds
        both the trend and the values that the target has had. If `self.swings_in_gaps`, as for a network, the
        predicted mean is also pulled back to the target's mean between distant clusters of rows.
        """
        moments, widening = member
        offset = moments.mean - self.target_mean
        pulled_back = _second_half(novelty.gap) * offset if self.swings_in_gaps else 0 * offset
        added = _second_half(novelty.outside) * relu(abs(offset - pulled_back) - target_variance**0.5) ** 2
        corrected = moments._replace(mean=moments.mean - pulled_back, residual=moments.residual + added)
        return Calibrated(corrected, widening + added)
