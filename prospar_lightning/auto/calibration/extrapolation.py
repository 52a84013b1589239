"""Error bars for a mean function that is followed to places where no row can check it.

A linear trend or a network goes on beyond the rows, but its coefficients are point estimates, so the member's
own variance knows nothing of their error. The blend applies this correction to each such member.
"""

from typing import NamedTuple

from torch import Tensor

from prospar_lightning.auto.calibration.support import Novelty
from prospar_lightning.auto.calibration.variances import Calibrated
from prospar_lightning.gp.elementwise import relu


def _second_half(faded: Tensor) -> Tensor:
    """Rise from 0 to 1 while `faded` rises from a half to 1. Nearer the rows, the fitted mean holds."""
    return relu(2 * faded - 1)


class FittedMean(NamedTuple):
    """Describes a member whose mean function has no uncertainty of its own."""

    target_mean: Tensor
    # A network is free to swing anywhere between distant clusters of rows. A plane or a kriged mean is not.
    swings_in_gaps: bool

    def extrapolated(self, member: Calibrated, novelty: Novelty, target_variance: Tensor) -> Calibrated:
        """Return the member's prediction, corrected as far as the point lies outside the data.

        Whatever the mean lies beyond one standard deviation from the target's mean counts in full as a
        possible error. So the interval holds both the trend and the values that the target has had.
        """
        moments, widening = member
        offset = moments.mean - self.target_mean
        dropped = _second_half(novelty.gap) * offset if self.swings_in_gaps else 0 * offset
        added = _second_half(novelty.outside) * relu(abs(offset - dropped) - target_variance**0.5) ** 2
        corrected = moments._replace(mean=moments.mean - dropped, residual=moments.residual + added)
        return Calibrated(corrected, widening + added)
