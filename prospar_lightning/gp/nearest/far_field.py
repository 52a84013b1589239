"""What `nearest`, the model that kriges from the nearest rows, predicts far from all training rows.

A linear drift and a power variogram describe the field near the rows. Neither has a limit, so on their own
they would follow the last slope for ever. Away from the rows, the prediction is therefore a mixture of the
local one and the target's overall distribution. Among the rows nothing changes.

`model.predicted` applies the mixture to the result of the kriging. The functions take tensors or NumPy
arrays, so the compiled kriging, the one in plain torch and the exported models all share them.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist
from torch import Tensor

from prospar_lightning.gp.elementwise import clip, exp, joined, largest, relu, sqrt
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.nearest.index import Neighbours

# Keeps the weights finite at a stored row, and where all neighbours are equally far.
TINY = 1e-20
# The local model is used as it is up to this many times the radius that the rows cover. Over so short a way,
# the kriging variance holds the error of following the slope.
TRUSTED_RADII = 1.5
# The semivariance of fewer pairs than this is too noisy to tell the range.
FEWEST_PAIRS = 100


class Surroundings(NamedTuple):
    """Each query point's distance to the nearest training row, and the mean target of its neighbours.

    They decide how far the kriging prediction is trusted away from the data.
    """

    distance: Tensor  # (n,), to the nearest row, in units of the rows' spacing
    mean_target: Tensor  # (n,), the neighbours' weighted mean target, in the units of `Neighbours.rows`


def surroundings(found: Neighbours, sizes: list[int], metrics: Tensor) -> Surroundings:
    """Return each query point's distance to the nearest row, and a weighted mean of its neighbours' targets.

    The two decide how far the kriging prediction is trusted away from the data. The neighbours were `found`
    in several random subsets of the rows (levels), `sizes` of them in each. `metrics` (n, 2 d) holds the
    search's weights on the squared offsets: d for the first level, and d for the others.

    The mean's weights are inverse squared distances (Shepard 1968). The distance is Euclidean, so that a
    point also counts as far along an input that the search's metric all but ignores. A weight falls to zero
    at the farthest neighbour that was found in its level, so neither result jumps where one neighbour gives
    way to another.
    """
    inputs = metrics.shape[1] // 2
    squared_offsets = found.rows[:, :, :inputs] ** 2
    tapers = []
    for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        metric = metrics[:, inputs:] if start else metrics[:, :inputs]
        squares = (squared_offsets[:, start:stop] * metric[:, None]).sum(2)
        toward_edge = (squares - squares[:, :1]) / (squares[:, -1:] - squares[:, :1] + TINY)
        tapers.append(clip(1 - toward_edge, 0, 1))
    weights = joined(*tapers) / (squared_offsets.sum(2) + TINY)
    mean_target = (weights * found.rows[:, :, inputs]).sum(1) / weights.sum(1)
    return Surroundings(1 / sqrt(largest(weights)), mean_target)


def practical_range(x: np.ndarray, y: np.ndarray) -> float:
    """Return the distance over which the targets y (n,) of a sample of rows x (n, d) lose their correlation.

    It is twice the lag at which the empirical semivariance, averaged over all closer pairs, reaches half of
    the variance. The approach to the whole variance is too slow and too noisy to locate.
    """
    if len(x) < 2:
        return 0.0
    lags = pdist(x)
    order = lags.argsort()
    semivariances = pdist(y[:, None], "sqeuclidean")[order] / 2
    running_mean = semivariances.cumsum() / np.arange(1, len(order) + 1)
    reached = running_mean >= running_mean[-1] / 2
    reached[: min(FEWEST_PAIRS, len(order) - 1)] = False
    return 2 * float(lags[order[reached.argmax()]])


class FarField(NamedTuple):
    """The target's overall mean and variance, to which predictions return far from all training rows.

    It also holds the distances over which they take over from local kriging.
    """

    mean: Tensor
    variance: Tensor
    radius: float  # a point farther than this from all rows counts as far. In units of the rows' spacing
    range: float  # the `practical_range`, in the same units

    def mixed_with(self, local: Moments, distance: Tensor, neighbours_mean: Tensor) -> Moments:
        """Mix the `local` kriging prediction with the target's overall distribution, and return the moments.

        The local prediction has the weight exp(−t⁴), which fades as the `distance` (n,) to the nearest
        training row grows. t is the part of that distance beyond `TRUSTED_RADII` × `radius`, divided by the
        correlation `range`, times 1 + (Δ / σ)². Here σ is the target's standard deviation, and Δ is how far
        the local mean lies from `neighbours_mean` (n,), the neighbours' mean target.

        So a flat prediction persists for about one range, and a steep slope ends sooner. The fourth power
        leaves holes in the data that are small beside the range to the local model, which is trained on such
        holes.
        """
        ranges_beyond = relu(distance - TRUSTED_RADII * self.radius) / self.range
        slope_factor = 1 + (local.mean - neighbours_mean) ** 2 / self.variance
        local_weight = exp(-((ranges_beyond * slope_factor) ** 4))

        offset = local.mean - self.mean
        variance_of_means = local_weight * (1 - local_weight) * offset**2
        return Moments(
            mean=local.mean - (1 - local_weight) * offset,
            residual=local_weight * local.residual + (1 - local_weight) * self.variance + variance_of_means,
            variational=local_weight * local.variational,
            noise=local_weight * local.noise,
        )
