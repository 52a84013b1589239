"""The formula that calibrates the variances of a member (one model in the blend), and its stored parameters.

`fitting.py` fits the parameters to held-out rows, and `auto/blend/mixture.py` applies them to every
prediction. λ, v and γ² are the residual, variational and noise variances of `Moments`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.calibration.support import UNBOUNDED, Novelty
from prospar_lightning.gp.elementwise import exp, maximum, relu, tanh
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.scaling import Float64Module

# This offset keeps a power of the distance from a site differentiable at the site itself.
NEAR_SITE = 0.01
# Distance from the data adds at most this many times the target's variance. That is the variance of the
# difference between two unrelated rows.
MOST_ADDED = 2.0


class Calibrated(NamedTuple):
    """The prediction of one model at n points, after its variances were scaled to suit held-out rows.

    `moments` holds the mean and the variances. `widening` is the part of the variance that is there only
    because a point is far from the training data. Each tensor is (n,).
    """

    moments: Moments
    widening: Tensor  # the part of the variance that is there because the row is far from the data


class RowCalibration(NamedTuple):
    """The parameters that correct a model's variances at points that lie among the training rows.

    There is a factor on each part of the predictive variance: the residual λ that the inducing points leave
    unexplained, the variational v, and the noise γ². There is also a constant to add to the noise.
    """

    on_residual: float = 1.0  # the factor on λ
    on_variational: float = 1.0  # the factor on v
    on_noise: float = 1.0  # the factor on γ²
    floor: float = 0.0  # the variance that is added to the noise
    threshold: float = 0.0  # the largest λ among the rows to which the factors were fitted
    on_excess: float = 0.0  # a further factor on the part of λ that exceeds the threshold
    ceiling: float = UNBOUNDED  # the largest calibrated variance among those rows; any more is widening


class GroupCalibration(NamedTuple):
    """The parameters of the variance to add at points away from every site, such as at a new borehole.

    A site is a place at which there are training rows. At the distance t from the nearest site, in units of
    the sites' spacing, the added variance is

        t^site_power × (site_variance + site_factor × (λ + v)),

    where λ + v is the model's own latent variance. The model's own variances are also multiplied by
    exp(−site_handover × t). Only checkpoints of earlier releases have a handover other than zero.
    """

    site_variance: float = 0.0
    site_factor: float = 0.0
    site_power: float = 1.0
    site_handover: float = 0.0


class Calibration(NamedTuple):
    """All parameters that correct the predictive variances of one member (one model in the blend).

    `rows` scales the variances among the training rows, and `groups` adds variance with the distance from
    them. `level_variance` is added between the few values that an input takes, and at unseen categories and
    empty cells. The values are tensors, or plain numbers and arrays when a single row is predicted.
    """

    rows: RowCalibration
    groups: GroupCalibration
    level_variance: Tensor  # the variance to add for each column of `Novelty.levels`

    def apply(self, raw: Moments, novelty: Novelty, target_variance: Tensor) -> Calibrated:
        """Return a model's `raw` prediction at n points with its variances calibrated. The mean is kept.

        The variances are first multiplied by the factors in `self.rows`. Variance is then added to the
        residual variance λ as far as `novelty` shows a point to be unlike the training rows. The part that is
        added for the distance from those rows, and for gaps in the inputs' values, levels off at `MOST_ADDED`
        times the `target_variance`.
        """
        rows = self.rows
        groups = self.groups
        latent = raw.latent_variance
        residual = rows.on_residual * raw.residual + rows.on_excess * relu(raw.residual - rows.threshold)
        variational = rows.on_variational * raw.variational
        noise = rows.on_noise * raw.noise + rows.floor

        # Rows among the data are no reason to narrow the error bars anywhere else. So the latent variance
        # that the factors took away comes back as `unfamiliarity` rises from 0 to 1.
        unfamiliarity = 1 - relu(1 - novelty.site - novelty.levels.sum(-1))
        narrowing_undone = unfamiliarity * relu(latent - (residual + variational))
        growth = site_growth(novelty.site, groups.site_power)
        for_distance = growth * (groups.site_variance + groups.site_factor * latent)
        limit = MOST_ADDED * target_variance
        own_share = maximum(exp(-groups.site_handover * novelty.site), 1e-12)
        added = own_share * narrowing_undone + limit * tanh(
            (for_distance + novelty.levels @ self.level_variance) / limit
        )

        usual = Moments(raw.mean, own_share * residual, own_share * variational, own_share * noise)
        moments = Moments(raw.mean, usual.residual + added, usual.variational, usual.noise)
        widening = added + relu(usual.variance - rows.ceiling)
        return Calibrated(moments, widening)


def site_growth(distance: Tensor, power: float) -> Tensor:
    """Return the factor by which added variance grows with the `distance` from the nearest training place.

    It is the distance to the given power, shifted so that it is zero and differentiable at zero.
    """
    return relu((distance + NEAR_SITE) ** power - NEAR_SITE**power)


class Share(Float64Module):
    """Stores, as buffers, the weight of one member (one model in the blend) and its variance calibration.

    A member whose weight is zero takes no part in the blend. `num_gap_columns` counts the kinds of gap in the
    data for which an extra variance is stored: between the few values that an input takes, at an unseen
    category, and at an empty cell.
    """

    level_variance: Tensor
    weight: Tensor

    def __init__(self, num_gap_columns: int) -> None:
        super().__init__()
        for name, value in (RowCalibration()._asdict() | GroupCalibration()._asdict()).items():
            self.register_buffer(name, torch.tensor(value, dtype=torch.float64))
        self.register_buffer("level_variance", torch.zeros(num_gap_columns, dtype=torch.float64))
        self.register_buffer("weight", torch.ones((), dtype=torch.float64))

    @property
    def is_calibrated(self) -> bool:
        """Whether the factors on this model's variances have been fitted to held-out rows."""
        return tuple(map(float, self.calibration().rows)) != RowCalibration()

    def store(self, values: RowCalibration | GroupCalibration) -> None:
        """Save fitted calibration parameters, by copying each field of `values` to the buffer of its name."""
        for name, value in values._asdict().items():
            getattr(self, name).fill_(value)

    def calibration(self, convert: Callable[[Tensor], Any] = lambda value: value) -> Calibration:
        """Return the stored parameters that correct one model's variances, as a `Calibration`.

        `convert` is applied to each tensor, for example to move it to the CPU or to make it a float.
        """
        return Calibration(
            RowCalibration._make(convert(getattr(self, name)) for name in RowCalibration._fields),
            GroupCalibration._make(convert(getattr(self, name)) for name in GroupCalibration._fields),
            convert(self.level_variance),
        )
