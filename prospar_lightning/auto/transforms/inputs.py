"""The transform from a table's inputs to the features that the Gaussian processes see.

`choosing.py` chooses an `InputTransform`. It is stored with the model, and applied to every training row and
every query point.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

# The value of a categorical input for a category that no training row had.
UNSEEN_CATEGORY = -1.0


class Cycle(NamedTuple):
    """A period with which the target repeats along one input."""

    column: int  # the position of the input
    period: float  # in the input's own units
    trend: bool  # whether the input also stays a feature itself, as a date does

    def matches(self, column: int, period: float) -> bool:
        """Return whether the cycle lies along the input `column`, and has this `period` to within 3%."""
        return self.column == column and math.isclose(self.period, period, rel_tol=0.03)


@dataclass(frozen=True)
class InputTransform:
    """Maps a table's d inputs to the features that the Gaussian processes see.

    Each input has a feature at its own position. After those d come the further sines and cosines of periodic
    inputs, then the third coordinate of a longitude and latitude, and last a flag for each numeric input if
    cells may be empty.

    A category keeps its number, for the model's `Embedding`. An angle becomes a point on a circle, and a
    longitude and latitude become a point on a sphere. An empty numeric cell is filled and flagged, and an
    empty categorical cell becomes a category of its own.
    """

    levels: list[int]  # each input's number of categories, or 0 if it is numeric
    # The least value of each input that is put on a log scale. Below it, the feature goes on as a straight
    # line.
    logged: dict[int, float] = field(default_factory=dict)
    cycles: list[Cycle] = field(default_factory=list)
    # The positions of the longitude and the latitude, which are in degrees, if the table has them.
    sphere: list[int] = field(default_factory=list)
    # The value that each feature, other than the flags, takes for an empty cell. None if none may be empty.
    fills: list[float] | None = None

    @property
    def is_identity(self) -> bool:
        return not (self.logged or self.cycles or self.sphere or self.fills)

    @property
    def angles(self) -> dict[int, float]:
        """The inputs that mean the same one period later, as a map from each one's position to its period."""
        periods = {cycle.column: cycle.period for cycle in self.cycles if not cycle.trend}
        return periods | dict.fromkeys(self.sphere[:1], 360.0)

    @property
    def dated(self) -> list[int]:
        """The positions of the periodic inputs that, like dates, are kept beside their sine and cosine."""
        return list(dict.fromkeys(cycle.column for cycle in self.cycles if cycle.trend))

    @property
    def flagged(self) -> list[int]:
        """The positions of the inputs that have a further feature, which is 1 where their cell is empty."""
        return [i for i, categories in enumerate(self.levels) if self.fills and not categories]

    @property
    def sources(self) -> list[list[int]]:
        """For each feature, the positions of the table's inputs that it is computed from.

        The last features, which only flag empty cells, are not listed.
        """
        own = [self.sphere if i in self.sphere else [i] for i in range(len(self.levels))]
        # A cycle adds its sine. With a trend it adds its cosine too, which otherwise replaces the input.
        of_cycles = [[cycle.column] for cycle in self.cycles for _ in range(2 if cycle.trend else 1)]
        of_sphere = [self.sphere] if self.sphere else []
        return own + of_cycles + of_sphere

    @property
    def categories(self) -> list[int]:
        """Each feature's number of categories, counting one for empty cells, or 0 if it is numeric."""
        own = [count + 1 if count and self.fills else count for count in self.levels]
        return own + [0] * (len(self.sources) - len(own) + len(self.flagged))

    @property
    def monotone(self) -> list[int]:
        """The positions of the numeric inputs whose feature rises with them: all but angles and latitudes."""
        return [
            i for i, count in enumerate(self.levels) if not (count or i in self.angles or i in self.sphere)
        ]

    def blanks(self) -> list[dict[int, float]]:
        """List the ways in which an input can be unknown, so that error bars can be widened for each.

        Each entry maps the positions of features to the values that they have in that case. There is one for
        an unseen category of each categorical input, and then one for an empty cell of each numeric input
        that may have any. An entry's last item marks the case: it is `UNSEEN_CATEGORY`, or a flag of 1.
        """
        blanks = [{i: UNSEEN_CATEGORY} for i, categories in enumerate(self.levels) if categories]
        fills = self.fills or []
        sources = self.sources
        for flag, i in enumerate(self.flagged):
            filled = {k: fills[k] for k, made_of in enumerate(sources) if i in made_of}
            blanks.append(filled | {len(sources) + flag: 1.0})
        return blanks

    def with_fills(self, x: Tensor) -> "InputTransform":
        """Return a transform that fills empty cells with the features' means over the rows x (n, d).

        An empty cell of a categorical input gets a further category instead.
        """
        gaps = x.isnan()
        features = torch.stack(self._features(x), dim=1)
        lacking = torch.stack([gaps[:, made_of].any(1) for made_of in self.sources], dim=1)
        means = features.masked_fill(lacking, torch.nan).nanmean(0).nan_to_num().tolist()
        own = [float(count) if count else mean for count, mean in zip(self.levels, means, strict=False)]
        return replace(self, fills=own + means[len(self.levels) :])

    def __call__(self, x: Tensor) -> Tensor:
        """Map inputs x (n, d) to features (n, features). This is differentiable, and can be exported."""
        if self.is_identity:
            return x
        if not self.fills:
            return torch.stack(self._features(x), dim=1)
        gaps = x != x  # true where x is NaN
        features = [
            torch.where(gaps[:, made_of[0]] | gaps[:, made_of[-1]], x.new_full((), fill), feature)
            for feature, made_of, fill in zip(
                self._features(torch.where(gaps, 1.0, x)), self.sources, self.fills, strict=True
            )
        ]
        return torch.stack([*features, *(gaps[:, i].to(x.dtype) for i in self.flagged)], dim=1)

    def own_inputs(self, features: Tensor) -> Tensor:
        """Map features (n, features) back to the table's inputs (n, d), by undoing any logarithms.

        The transforms of angles, longitudes and latitudes are not undone, so their columns hold features.
        """
        x = features[:, : len(self.levels)].clone()
        for i, least in self.logged.items():
            x[:, i] = least * x[:, i].exp()
        return x

    def _features(self, x: Tensor) -> list[Tensor]:
        """Return the features of the inputs x (n, d) as a list of columns (n,), with no care for empty cells.

        The features are the inputs or their logarithms, the sines and cosines of periodic inputs, and the
        coordinates on a sphere of a longitude and latitude.
        """
        features = [x[:, i] for i in range(len(self.levels))]
        for i, least in self.logged.items():
            ratio = x[:, i] / least
            features[i] = ratio.clamp(min=1).log() + (ratio - 1).clamp(max=0)
        for i, period, trend in self.cycles:
            angle = _radians(x[:, i], period)
            features.append(angle.sin())
            if trend:
                features.append(angle.cos())
            else:
                features[i] = angle.cos()
        if self.sphere:
            east, north = self.sphere
            longitude = _radians(x[:, east], 360.0)
            latitude = x[:, north] * (math.pi / 180)
            features[east] = latitude.cos() * longitude.cos()
            features[north] = latitude.sin()
            features.append(latitude.cos() * longitude.sin())
        return features


def _radians(x: Tensor, period: float) -> Tensor:
    """Convert x to an angle from 0 to 2π, where one `period` is a whole turn.

    Whole turns are subtracted before the multiplication, so that they do not affect its rounding.
    """
    return (x - period * (x.detach() / period).floor()) * (2 * math.pi / period)
