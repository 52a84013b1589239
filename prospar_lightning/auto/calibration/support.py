"""Where the training inputs lie, and how far a new row is from them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import squared_distances

# How far outside the training range confidence fades, as a share of that range.
FADE = 0.25
# Points that are scattered at random fill a cube whose side is up to 2.9 times that of a grid with their
# median spacing. This factor is larger, to leave room for ordinary holes.
LOOSE_PACKING = 4.0
# An input that never varied has no range. It has changed once the change is more than rounding.
ROUNDING = 1e-5
UNBOUNDED = 1e300
NEAREST_BLOCK = 2**21


class Novelty(NamedTuple):
    """Zero throughout at a row like the training rows."""

    site: Tensor  # (n,), the distance to the nearest site, in units of the sites' spacing
    # For each stepped input, rising to 1 halfway between two levels. Then 1 for each of the `blanks` that it
    # has.
    levels: Tensor
    outside: Tensor  # (n,), rising to 1 outside the range, and farther from a site than was ever measured
    gap: Tensor  # (n,), rising to 1 that far from a site, but only within the range

    @classmethod
    def at_distance(cls, site: Tensor) -> "Novelty":
        """Of rows that are new in no other way."""
        return cls(site, site.new_zeros(len(site), 0), torch.zeros_like(site), torch.zeros_like(site))


@dataclass(frozen=True)
class SupportShape:
    site_columns: list[int] = field(default_factory=list)
    sites: int = 0
    always_new: bool = False  # the rows came in groups, but no row can be told to belong to one
    level_columns: list[int] = field(default_factory=list)
    levels: int = 0
    blanks: list[dict[int, float]] = field(default_factory=list)  # see `InputTransform`
    forecasts: bool = (
        False  # the sites stand for the dates that were learned, and the held-out ones come later
    )


class Support(Float64Module):
    """The inputs' range, stepped inputs' levels, and sites: the groups' inputs, or a summary of the rows."""

    box: Tensor  # (2, d)
    sites: Tensor  # in the scaled site columns
    site_shift: Tensor
    site_gain: Tensor  # scales the columns so that sites are about 1 apart
    site_radius: Tensor  # within it, a row is at the site
    site_reach: Tensor  # the largest distance at which error bars were measured
    site_fade: Tensor  # the length over which confidence fades beyond that
    learned_sites: Tensor  # the rest come last, and are held out for now
    levels: Tensor  # (stepped inputs, levels), ascending, with the last repeated as needed

    def __init__(self, inputs: int, shape: SupportShape) -> None:
        super().__init__()
        self.shape, columns = shape, len(shape.site_columns)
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
        """One to which no row is new."""
        return cls(inputs, SupportShape())

    @property
    def kinds_of_gap(self) -> int:
        """The columns of `Novelty.levels`."""
        return len(self.shape.level_columns) + len(self.shape.blanks)

    def without_sites(self) -> "Support":
        support = Support(self.box.shape[1], replace(self.shape, site_columns=[], sites=0))
        support.box, support.levels = self.box, self.levels
        return support

    def in_site_space(self, x: Tensor) -> Tensor:
        return ((x[:, self.shape.site_columns] - self.site_shift) * self.site_gain).clamp(-1e9, 1e9)

    def forward(self, x: Tensor, sites: Tensor) -> Novelty:
        """`sites` are those of `self.sites` that count as seen."""
        site = torch.full_like(x[:, 0], self.shape.always_new)
        beyond_range = self._beyond_range(x)
        beyond_sites = torch.zeros_like(site)
        if len(sites):
            site = (nearest(self.in_site_space(x), sites) - self.site_radius).relu()
            beyond_sites = ((site - self.site_reach).relu() / self.site_fade).square()
        flags = (next(reversed(blank.items())) for blank in self.shape.blanks)
        unseen = [
            (x[:, i, None] > 0) if value > 0 else (x[:, i, None] < 0) | (x[:, i, None] > self.box[1, i])
            for i, value in flags
        ]
        return Novelty(
            site,
            torch.cat([self._between_levels(x), *(each.double() for each in unseen)], 1),
            outside=_faded(beyond_range + beyond_sites),
            gap=_faded(beyond_sites) * (1 - _faded(beyond_range)),
        )

    def _between_levels(self, x: Tensor) -> Tensor:
        if not self.shape.level_columns:
            return x[:, :0]
        values = x[:, self.shape.level_columns].T.contiguous()
        if torch.compiler.is_compiling():  # ONNX has no search
            above = (self.levels[:, None] < values[:, :, None]).sum(2)
        else:
            above = torch.searchsorted(self.levels, values.detach())
        above = above.clamp(1, self.shape.levels - 1)
        low, high = self.levels.gather(1, above - 1), self.levels.gather(1, above)
        share = (values - low) / torch.where(high > low, high - low, 1)
        return (torch.pi * share.clamp(0, 1) * (high > low)).sin().square().T

    def reach(self) -> Tensor:
        """How far outside each input's range confidence fades."""
        low, high = self.box
        return torch.where(high > low, FADE * (high - low), (ROUNDING * high.abs()).clamp(min=1e-30))

    def _beyond_range(self, x: Tensor) -> Tensor:
        """An expert whose own patch is flat along an input would stay sure of itself at any distance."""
        each = ((x - x.clamp(*self.box)) / self.reach()).clamp(-1e3, 1e3).square()
        return each.sum(1) - sum(each[:, next(reversed(blank))] for blank in self.shape.blanks)


def _faded(squared_distance: Tensor) -> Tensor:
    """Rise smoothly from 0 to 1, as the distance grows to about two of the lengths that it is measured in."""
    return (-squared_distance).expm1().square()


def fading_length(sites: Tensor) -> Tensor:
    """Return the length over which confidence fades away from the sites (n, d), which are about 1 apart.

    It is a share of the diagonal of the region that they occupy. Their bounding box would overstate that
    region if they lie in distant clusters, so the diagonal is at most that of a cube that holds them loosely.
    """
    count, inputs = sites.shape
    diagonal = (sites.amax(0) - sites.amin(0)).norm()
    cube_diagonal = LOOSE_PACKING * count ** (1 / inputs) * inputs**0.5
    return FADE * diagonal.clamp(1, cube_diagonal)


def nearest(points: Tensor, others: Tensor, beyond: float | None = None) -> Tensor:
    """Each point's distance to the nearest of `others`, or to the nearest that is farther than `beyond`."""

    def of_block(block: Tensor) -> Tensor:
        squares = squared_distances(block, others)
        return (squares if beyond is None else torch.where(squares > beyond**2, squares, torch.inf)).amin(1)

    blocks = [points] if torch.compiler.is_compiling() else points.split(max(1, NEAREST_BLOCK // len(others)))
    return torch.cat([of_block(block) for block in blocks]).clamp(min=1e-30).sqrt()
