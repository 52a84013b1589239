"""The rule that decides, from their held-out errors, which models are kept and which train further.

A member is one model in the blend. `comparison.py` and `rounds.py` apply the rule. It looks only at held-out
errors, and never at the clock, so a run makes the same decisions on any machine and after any interruption.
It is a form of successive halving (Jamieson and Talwalkar 2016) that follows the members' learning curves.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from prospar_lightning.auto.calibration.held_out import HeldOut, score
from prospar_lightning.auto.calibration.variances import Calibrated
from prospar_lightning.auto.calibration.weights import blend_shares

# A member is not worth more time if its weight is less than this, both now and as expected after training.
LEAST_WEIGHT = 0.1
# A weight from n held-out rows is uncertain by about this over √n, and must exceed `LEAST_WEIGHT` by as much.
WEIGHT_DOUBT = 4.0
# A member trains for another round if its last one lowered the blend's error by at least this share.
LEAST_GAIN = 0.1
# Learning curves flatten (Viering and Loog 2023), so an error is expected to fall in each coming round by
# this share of its last fall.
EXPECTED_FALL = 0.5


class Standing(NamedTuple):
    """How one model in the blend did on held-out rows, which decides if it is kept and trains further."""

    error: float  # the geometric mean of its RMSE and its CRPS on held-out rows
    fall: float  # by how much the round lowered the logarithm of the error
    weight: float  # its share in the best blend, now or at the end of training, whichever is more
    doubt: float = 0.0  # how much of that weight may be chance

    @property
    def is_worth_keeping(self) -> bool:
        """Whether the model's weight in the blend, less its uncertainty, is large enough to keep it."""
        return self.weight - self.doubt >= LEAST_WEIGHT

    @property
    def is_worth_training(self) -> bool:
        """Whether the model is worth keeping, and its latest training helped enough to earn it more.

        The gain is its weight in the blend, times the fall in the logarithm of its held-out error.
        """
        return self.is_worth_keeping and self.weight * self.fall >= LEAST_GAIN


def errors_of(kinds: Sequence[HeldOut]) -> dict[str, float]:
    """Return the held-out error of each model in the blend, by name.

    `kinds` holds the models' predictions for each kind of held-out row (scattered, or in groups).
    """
    return {name: score(kinds, name) for name in kinds[0].members}


def standings(
    kinds: Sequence[HeldOut], earlier_errors: Mapping[str, float], rounds_left: Mapping[str, float]
) -> dict[str, Standing]:
    """Judge each member (a model in the blend) after a round of training, to decide which ones go on.

    Returns, by name, each member's held-out error, how much the round lowered it, and its weight in the
    blend.

    The blend's weights are fitted twice: to the present errors, and to those expected at the end of training.
    A member's expected error is its present one times exp(−EXPECTED_FALL × rounds left × last fall). It is
    credited with the greater of its two weights.

    Args:
        kinds: The members' predictions for each kind of held-out row, from `Calibrator.comparison`.
        earlier_errors: Their errors before the round. A member that has none is taken to be still learning.
        rounds_left: How many more rounds each member could have. One that is not listed has finished.
    """
    errors = errors_of(kinds)
    falls = {name: _fall(earlier_errors.get(name), error) for name, error in errors.items()}
    factors = {
        name: math.exp(-EXPECTED_FALL * rounds_left.get(name, 0) * max(0, fall))
        for name, fall in falls.items()
    }
    now = blend_shares(kinds)
    # A label or a count does not show the error of f, so there is no telling how that would shrink.
    in_prospect = now
    if not kinds[0].likelihoods:
        in_prospect = blend_shares([_with_smaller_errors(kind, factors) for kind in kinds])
    # A member that has finished costs no more time, so it gets the benefit of the doubt.
    doubt = WEIGHT_DOUBT / math.sqrt(kinds[0].rows.rows)
    return {
        name: Standing(error, falls[name], max(now[name], in_prospect[name]), doubt * (name in rounds_left))
        for name, error in errors.items()
    }


def _fall(before: float | None, after: float) -> float:
    """Return log(before / after), the fall of a model's held-out error over a round of training.

    It is 0 if the error `after` is zero or not finite. Otherwise it is 1 if there is no usable error
    `before`, so that the model counts as still learning.
    """
    if not 0 < after < math.inf:
        return 0.0
    return 1.0 if before is None or not 0 < before < math.inf else math.log(before / after)


def _with_smaller_errors(kind: HeldOut, factors: Mapping[str, float]) -> HeldOut:
    """Return the held-out predictions `kind` as they are expected to be after more training.

    Each model's errors and error bars are multiplied by its entry in `factors`, which is keyed by its name.
    """
    members = {}
    for name, (moments, widening) in kind.members.items():
        factor = kind.rows.y.new_tensor(factors[name])
        members[name] = Calibrated(moments.scaled((1 - factor) * kind.rows.y, factor), factor**2 * widening)
    return kind._replace(members=members)
