"""Error bars for a mean function that is followed to places where no row can check it.

A linear trend or a network goes on beyond the rows. Its coefficients are point estimates, so the variance of
the Gaussian process does not include their error. `auto/blend/mixture.py` applies the correction here to each
member of the blend that has such a mean function.
"""

from typing import NamedTuple

from torch import Tensor

from prospar_lightning.auto.calibration.support import Novelty
from prospar_lightning.auto.calibration.variances import Calibrated
from prospar_lightning.gp.elementwise import relu


def _second_half(faded: Tensor) -> Tensor:
    """Return a ramp that is 0 until `faded` reaches a half, and rises to 1 as `faded` does.

    `faded` is `Novelty.gap` or `Novelty.outside`. Nearer to the rows, the fitted mean is trusted as it is.
    """
    return relu(2 * faded - 1)


class FittedMean(NamedTuple):
    """A description of a model's mean function, if that function has no uncertainty of its own."""

    target_mean: Tensor  # the mean of the target over the training rows
    # Whether the mean may take any value between distant clusters of rows. A network may, but a plane or a
    # kriged mean may not.
    swings_in_gaps: bool

    def extrapolated(self, member: Calibrated, novelty: Novelty, target_variance: Tensor) -> Calibrated:
        """Correct a member's prediction, as far as each point lies outside the data.

        Outside the data, any distance of the mean from the target's mean beyond one standard deviation counts
        in full as a possible error. So the interval holds both the trend and the values that the target has
        had. If `swings_in_gaps`, the mean also levels off at the target's mean between distant clusters of
        rows.
        """
        moments, widening = member
        offset = moments.mean - self.target_mean
        pulled_back = _second_half(novelty.gap) * offset if self.swings_in_gaps else 0 * offset
        added = _second_half(novelty.outside) * relu(abs(offset - pulled_back) - target_variance**0.5) ** 2
        corrected = moments._replace(mean=moments.mean - pulled_back, residual=moments.residual + added)
        return Calibrated(corrected, widening + added)
