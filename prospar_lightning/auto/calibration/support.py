"""Records where the training inputs lie, and measures how unlike them a query point is.

`finding_support.py` builds that record, a `Support`, for a table. The fitted model calls it at every query
point, and widens its error bars by the `Novelty` that it returns.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import squared_distances

# Outside the training range, the error bars widen over a length that is this share of the range.
FADE = 0.25
# Points that are scattered at random fill a cube whose side is up to 2.9 times that of a grid with their
# median spacing. This factor is larger, to leave room for ordinary holes.
LOOSE_PACKING = 4.0
# An input that was constant has no range. This share of its value, which allows for rounding, is used as the
# length over which the error bars widen.
ROUNDING = 1e-5
# A finite stand-in for infinity.
UNBOUNDED = 1e300
# `nearest` computes about this many distances at a time.
NEAREST_BLOCK = 2**21


class Novelty(NamedTuple):
    """Measures of how unlike the training rows each of n query points is, by which error bars are widened.

    All are zero among the training rows. In the fields, a site is a place at which there are training rows,
    and a stepped input is a numeric input that takes only a few values, its levels.
    """

    site: Tensor  # (n,), the distance to the nearest site, in units of the sites' spacing
    # (n, `Support.num_gap_columns`). There is a column for each stepped input, which rises to 1 halfway
    # between two of its levels. Then there is a column for each of `SupportShape.blanks`, which is 1 if the
    # point has that unseen category or empty cell.
    levels: Tensor
    # (n,), which rises to 1 outside the inputs' range, or farther from a site than any held-out row was.
    outside: Tensor
    gap: Tensor  # (n,), which rises to 1 as far from a site as that, but only within the range

    @classmethod
    def at_distance(cls, site: Tensor) -> "Novelty":
        """Return the novelty of points that differ from the training rows only by their distance from them.

        `site` (n,) is each point's distance from the nearest place with training rows. All other measures of
        novelty, such as that for lying outside the inputs' range, are zero.
        """
        return cls(site, site.new_zeros(len(site), 0), torch.zeros_like(site), torch.zeros_like(site))


@dataclass(frozen=True)
class SupportShape:
    """The sizes and settings of a `Support`, which is the record of where the training inputs lie.

    They are plain values, so that a checkpoint can store them, and an empty `Support` can be built from them.
    """

    site_columns: list[int] = field(default_factory=list)  # the features that locate a site
    sites: int = 0  # the number of sites
    always_new: bool = False  # whether the rows came in groups, but a query point's group cannot be told
    level_columns: list[int] = field(default_factory=list)  # the features that are stepped inputs
    levels: int = 0  # the largest number of levels of any stepped input
    blanks: list[dict[int, float]] = field(default_factory=list)  # see `InputTransform.blanks`
    # Whether the sites stand for the dates that were learned, with the held-out dates coming later.
    forecasts: bool = False


class Support(Float64Module):
    """A record of where the training inputs lie, which is used to widen the error bars away from them.

    It holds the inputs' range, their sites, and the levels of the stepped inputs.

    A *site* is a place at which there are training rows. If the rows come in groups, such as boreholes, a
    site is the inputs that one group shares. If the inputs have holes, the sites are points that summarise
    the rows. A *stepped input* is a number that takes only a few values, its levels, as in a factorial
    design.

    Args:
        inputs: The number d of features.
        shape: The other sizes, and the settings.
    """

    box: Tensor  # (2, d), the least and the greatest value of each feature
    sites: Tensor  # (sites, site columns), in the coordinates of `in_site_space`
    site_shift: Tensor  # (site columns,), the origin of those coordinates
    site_gain: Tensor  # (site columns,), the factors that put the sites about 1 apart
    site_radius: Tensor  # the distance within which a point counts as being at a site
    site_reach: Tensor  # the largest distance from a site at which errors were measured
    site_fade: Tensor  # the length over which the error bars widen beyond that distance
    learned_sites: Tensor  # the number of sites that the model has learned; the held-out ones follow them
    levels: Tensor  # (stepped inputs, levels), ascending, with the last repeated as needed

    def __init__(self, inputs: int, shape: SupportShape) -> None:
        super().__init__()
        self.shape = shape
        columns = len(shape.site_columns)
        sizes = {
            "box": (2, inputs),
            "sites": (shape.sites, columns),
            "site_shift": (columns,),
            "site_gain": (columns,),
            "site_radius": (),
            "site_reach": (),
            "site_fade": (),
            "levels": (len(shape.level_columns), shape.levels),
        }
        for name, size in sizes.items():
            self.register_buffer(name, torch.zeros(size, dtype=torch.float64))
        self.register_buffer("learned_sites", torch.tensor(shape.sites))
        self.box.copy_(torch.tensor([[-UNBOUNDED], [UNBOUNDED]], dtype=torch.float64))

    @classmethod
    def none(cls, inputs: int) -> "Support":
        """Return a placeholder for `inputs` features, under which no point counts as far from the data."""
        return cls(inputs, SupportShape())

    @property
    def num_gap_columns(self) -> int:
        """The number of kinds of gap in the data that each get an extra variance, in `Novelty.levels`.

        There is one for each numeric input that takes only a few values, one for an unseen category of each
        categorical input, and one for each numeric input that may be empty.
        """
        return len(self.shape.level_columns) + len(self.shape.blanks)

    def without_sites(self) -> "Support":
        """Return a copy that does not measure the distance to the sites (the places with training rows).

        The copy shares the inputs' range with this record, and the values of the inputs that take only a few.
        """
        support = Support(self.box.shape[1], replace(self.shape, site_columns=[], sites=0))
        support.box = self.box
        support.levels = self.levels
        return support

    def in_site_space(self, x: Tensor) -> Tensor:
        """Map features x (n, d) to the coordinates in which distances to the sites are measured.

        A site is a place at which there are training rows. The features that locate a site are picked,
        shifted, and scaled so that the sites lie about 1 apart. The result is (n, site columns).
        """
        return ((x[:, self.shape.site_columns] - self.site_shift) * self.site_gain).clamp(-1e9, 1e9)

    def forward(self, x: Tensor, sites: Tensor) -> Novelty:
        """Measure how unlike the training rows each of the query points x (n, d) is.

        `sites` (m, site columns) are the places with training rows to which distances are measured. They are
        the rows of `self.sites` that the model has learned, without any that are still held out.
        """
        site = torch.full_like(x[:, 0], self.shape.always_new)
        beyond_range = self._beyond_range(x)
        beyond_sites = torch.zeros_like(site)
        if len(sites):
            site = (nearest(self.in_site_space(x), sites) - self.site_radius).relu()
            beyond_sites = ((site - self.site_reach).relu() / self.site_fade).square()
        blanks = [self._is_blank(x, blank) for blank in self.shape.blanks]
        return Novelty(
            site,
            torch.cat([self._between_levels(x), *(each.double() for each in blanks)], 1),
            outside=_faded(beyond_range + beyond_sites),
            gap=_faded(beyond_sites) * (1 - _faded(beyond_range)),
        )

    def _is_blank(self, x: Tensor, blank: dict[int, float]) -> Tensor:
        """Return a mask (n, 1) of the rows of x (n, d) in which the value of one input is unknown.

        `blank` maps features to their values when that input is an unseen category or an empty cell. Its last
        item names the feature to test: a category's number, or the flag of an empty cell.
        """
        column, value = next(reversed(blank.items()))
        feature = x[:, column, None]
        if value > 0:  # The feature is the flag of an empty cell. Otherwise it is a category's number.
            return feature > 0
        return (feature < 0) | (feature > self.box[1, column])

    def _between_levels(self, x: Tensor) -> Tensor:
        """Return how deep each point of x (n, d) lies in a gap between the training values of an input.

        The result is (n, stepped inputs), where a stepped input is one that takes only a few values, its
        levels. The value is sin²(π s), where s is the share of the way from one level to the next, so it is 1
        halfway. It is zero below the first level and above the last.
        """
        if not self.shape.level_columns:
            return x[:, :0]
        values = x[:, self.shape.level_columns].T.contiguous()
        if torch.compiler.is_compiling():  # ONNX has no operator for a binary search.
            above = (self.levels[:, None] < values[:, :, None]).sum(2)
        else:
            above = torch.searchsorted(self.levels, values.detach())
        above = above.clamp(1, self.shape.levels - 1)
        low = self.levels.gather(1, above - 1)
        high = self.levels.gather(1, above)
        share = (values - low) / torch.where(high > low, high - low, 1)
        return (torch.pi * share.clamp(0, 1) * (high > low)).sin().square().T

    def reach(self) -> Tensor:
        """Return, for each feature, the length (d,) over which error bars widen outside its range."""
        low, high = self.box
        return torch.where(high > low, FADE * (high - low), (ROUNDING * high.abs()).clamp(min=1e-30))

    def _beyond_range(self, x: Tensor) -> Tensor:
        """Return the squared distance (n,) by which each point of x (n, d) lies outside the training range.

        Each feature is measured in the length over which its error bars widen, which `reach` gives. The
        model's own variance cannot replace this measure: a local GP that is flat along an input would stay
        confident at any distance. Features that mark unseen categories and empty cells do not count here,
        because they get a variance of their own.
        """
        each = ((x - x.clamp(*self.box)) / self.reach()).clamp(-1e3, 1e3).square()
        return each.sum(1) - sum(each[:, next(reversed(blank))] for blank in self.shape.blanks)


def _faded(squared_distance: Tensor) -> Tensor:
    """Turn a squared distance from the data into a weight from 0 to 1, by which error bars are widened.

    The weight is (1 − exp(−`squared_distance`))², which rises smoothly to about 1 at a distance of 2.
    """
    return (-squared_distance).expm1().square()


def fading_length(sites: Tensor) -> Tensor:
    """Return the length over which error bars widen away from the sites (the places with training rows).

    `sites` (n, d) are scaled to lie about 1 apart. The length is a share of the diagonal of the region that
    they occupy. Their bounding box would overstate that region if they lie in distant clusters, so the
    diagonal is at most that of a cube that holds them loosely.
    """
    count, inputs = sites.shape
    diagonal = (sites.amax(0) - sites.amin(0)).norm()
    cube_diagonal = LOOSE_PACKING * count ** (1 / inputs) * inputs**0.5
    return FADE * diagonal.clamp(1, cube_diagonal)


def nearest(points: Tensor, others: Tensor, beyond: float | None = None) -> Tensor:
    """Return the distance (n,) from each of `points` (n, d) to the nearest of `others` (m, d).

    If `beyond` is given, only those `others` count that are farther away than that.
    """

    def of_block(block: Tensor) -> Tensor:
        squares = squared_distances(block, others)
        if beyond is not None:
            squares = torch.where(squares > beyond**2, squares, torch.inf)
        return squares.amin(1)

    blocks = [points] if torch.compiler.is_compiling() else points.split(max(1, NEAREST_BLOCK // len(others)))
    return torch.cat([of_block(block) for block in blocks]).clamp(min=1e-30).sqrt()
