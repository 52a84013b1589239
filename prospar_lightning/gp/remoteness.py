"""How far a query point lies from the data, measured against how far the rows lie from each other.

Every model of the automatic fit uses this one definition, on the rows that it stores or else on its inducing
points. A point's *remoteness* is its distance to the nearest of those, divided by the `covered_radius`. A
point among the data has a remoteness below 1.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

# The radius is measured at this many of the points.
PROBES = 1000
# The radius follows this quantile of the distances from each row to its nearest other row.
QUANTILE = 0.99
# The radius is this multiple of the quantile. Among uniformly scattered rows, about one query point in a
# thousand then lies beyond it in one input, and fewer do in more inputs.
MARGIN = 1.5


def covered_radius(distances: np.ndarray) -> float:
    """Return the distance from the nearest training row beyond which a query point counts as far.

    `distances` holds, for a sample of the rows, the distance to the nearest other row. The result is a
    multiple of a high quantile of them.
    """
    return MARGIN * float(np.quantile(distances, QUANTILE))


def probe_positions(count: int) -> np.ndarray:
    """Return up to `PROBES` evenly spaced indices below `count`, to take a sample of that many points."""
    return np.linspace(0, count - 1, min(count, PROBES)).round().astype(np.int64)


class PointCloud:
    """Tells whether query points lie far from the training data, by a k-d tree of points that stand for them.

    `points` (n, d) are standardised training rows or inducing points.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.tree = KDTree(np.unique(points, axis=0))

    @cached_property
    def radius(self) -> float:
        """The distance from the nearest stored point beyond which a query point counts as far.

        It follows from the stored points' own spacing, and is 0 if there is only one.
        """
        if self.tree.n == 1:
            return 0.0
        distances, _ = self.tree.query(self.tree.data[probe_positions(self.tree.n)], k=[2])
        return covered_radius(distances)

    def is_far(self, x: np.ndarray) -> np.ndarray:
        """Return whether each standardised point of x (n, d) lies beyond `radius` from all stored points."""
        # An exact search is slow in many inputs. A rough one already finds a near point for most rows.
        far = self.tree.query(x, eps=10.0)[0] > self.radius
        far[far] = self.tree.query(x[far])[0] > self.radius
        return far
