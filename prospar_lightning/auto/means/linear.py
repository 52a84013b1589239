"""The linear mean function, to which the GP's experts (local sparse GPs) revert away from the data.

A model of experts without a network uses a `LinearMean`. `network.py` also takes `MeanOutput` and
`significant_slopes` from here.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.auto.means.coarse import CoarseMean
from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.scaling import Float64Module, Scaling

# Each input's effect is compared with a polynomial of this degree.
DEGREE = 5
# An input gets a slope only if the line holds this share of the variance of its effect. A step or a bowl also
# has a least-squares slope, but less of its variance lies in the line.
LINEAR_SHARE = 0.9
# A slope must also differ from zero by this many standard errors.
STANDARD_ERRORS = 4
# The slopes are fitted to at most this many rows.
MAX_ROWS = 10_000


class MeanOutput(NamedTuple):
    """What a mean function gives at n rows, for the model y = trend + amplitude × g(features) + spread · ε.

    g is the GP that models the residuals. ε is standard normal and common to all rows, so `spread` describes
    the mean function's own uncertainty.
    """

    trend: Tensor  # (n,)
    amplitude: Tensor  # (n,)
    features: Tensor  # (n, f)
    spread: Tensor  # (n, r), loadings on white noise that all rows share


def significant_slopes(x: Tensor, y: Tensor) -> Tensor:
    """Return the least-squares slopes (d,) of y (n,) on x (n, d), in units of y per unit of x.

    A slope is set to zero if it is not significant, or if the input's effect is clearly not a line.
    """
    x = x[:MAX_ROWS].double()
    y = y[:MAX_ROWS].double()
    scaling = Scaling(x.shape[1])
    scaling.fit(x, y)
    x = scaling.inputs(x)
    y = scaling.targets(y)
    inverse = torch.linalg.pinv(x.T @ x, rtol=1e-6, hermitian=True)
    slopes = inverse @ (x.T @ y)
    residuals = y - x @ slopes
    noise = residuals.square().sum() / max(1, len(y) - x.shape[1] - 1)

    # For each input, `straight` is the sum of squares that its line explains, and `bent` the further sum that
    # a polynomial in that input explains of the residuals.
    powers = (x / x.abs().amax(0).clamp(min=1)).T[:, :, None] ** torch.arange(DEGREE + 1)
    projections = residuals @ powers
    inverse_grams = torch.linalg.pinv(powers.mT @ powers, hermitian=True)
    bent = (projections[:, None] @ inverse_grams @ projections[:, :, None]).flatten()
    straight = len(y) * slopes.square()
    is_straight = straight > LINEAR_SHARE * (straight + bent - (DEGREE - 1) * noise)
    is_significant = slopes.square() > STANDARD_ERRORS**2 * noise * inverse.diagonal()
    return slopes * (is_straight & is_significant) * scaling.x_gain * scaling.y_scale


def _is_contradicted(trend: Tensor, y: Tensor) -> bool:
    """Return whether a linear mean function gives an absurd value at some row of the table.

    `trend` (m,) holds its values at the rows, and y (n,) the targets of a sample of them. A value is absurd
    if it misses the range of y by more than the width of that range, which a constant mean could never do.
    The usual cause is a misrecorded input. The GP would have to explain that row by an enormous noise
    variance, which would then spread to other predictions.
    """
    low, high = y.aminmax()
    return bool((trend - trend.clamp(low, high)).abs().max() > high - low)


class LinearMean(Float64Module):
    """A linear mean function for a GP, which also turns categorical inputs into coordinates for it.

    `categories` has each input's number of categories, or 0 if it is numeric. If `cells` is not 0, a
    `CoarseMean` is added, which kriges the target's averages over that many clusters of rows to bridge
    regions without rows. `bins` is the number of bins per input in its map of where rows are scarce, or 0 for
    none.
    """

    centre: Tensor
    slopes: Tensor

    def __init__(self, categories: list[int], cells: int = 0, bins: int = 0) -> None:
        super().__init__()
        self.embedding = Embedding(categories)
        inputs = self.embedding.width
        self.num_features = inputs
        for name in ("centre", "slopes"):
            self.register_buffer(name, torch.zeros(inputs, dtype=torch.float64))
        self.coarse = CoarseMean(inputs, cells, bins) if cells else None

    def fit(self, x: Tensor, y: Tensor, trend: bool, every_x: Tensor) -> None:
        """Fit the categories' coordinates to x (n, d) and y (n,) and, if `trend` is true, the trend too.

        `every_x` holds the inputs of the training rows and the held-out rows together, from which a
        `CoarseMean` maps where rows are lacking. The slopes are left at zero if the plane would be absurd at
        any of those rows.
        """
        self.embedding.fit(x, y)
        if not trend:
            return
        x = self.embedding(x)
        self.centre.copy_(x.mean(0))
        every_x = self.embedding(every_x) - self.centre
        if self.coarse:
            self.slopes.copy_(self.coarse.fit(x - self.centre, y - y.mean(), every_x))
            return
        slopes = significant_slopes(x, y)
        if not _is_contradicted(every_x @ slopes, y - y.mean()):
            self.slopes.copy_(slopes)

    @property
    def is_plane(self) -> bool:
        """Whether this mean is simply (x − centre) · slopes, without a kriged part or categorical inputs."""
        return not (self.coarse or self.embedding.categorical)

    def forward(self, x: Tensor, output: int = 0) -> MeanOutput:
        """Return the mean function at x (n, d). `output` is ignored, and only matches `Network.forward`."""
        x = self.embedding(x)
        trend = (x - self.centre) @ self.slopes
        if self.coarse:
            trend = trend + self.coarse(x - self.centre)
        return MeanOutput(trend, torch.ones_like(trend), x, x[:, :0])
