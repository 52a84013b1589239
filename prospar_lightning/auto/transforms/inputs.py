"""From a table's inputs to the features that members see."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

UNSEEN_LEVEL = -1.0


class Cycle(NamedTuple):
    column: int
    period: float
    trend: bool  # the input also stays as it is, as a date does

    def matches(self, column: int, period: float) -> bool:
        """Return whether it lies along this input, and has this period to within a few percent."""
        return self.column == column and math.isclose(self.period, period, rel_tol=0.03)


@dataclass(frozen=True)
class InputTransform:
    """Each of the d inputs has the feature at its own position. Further features follow those.

    A level stays its position, for the members' `Embedding`. An angle becomes a point on a circle, and a
    longitude and latitude one on a sphere. An empty cell is filled and flagged, or becomes a level of its
    own.
    """

    levels: list[int]  # each input's number of levels, or 0 for a number
    logged: dict[int, float] = field(
        default_factory=dict
    )  # the least value, below which the log goes on straight
    cycles: list[Cycle] = field(default_factory=list)
    sphere: list[int] = field(default_factory=list)  # the longitude and the latitude, in degrees
    fills: list[float] | None = None  # if cells may be empty: each feature's value then, but for the flags

    @property
    def is_identity(self) -> bool:
        return not (self.logged or self.cycles or self.sphere or self.fills)

    @property
    def angles(self) -> dict[int, float]:
        """The period of each input that means the same a period later."""
        periods = {cycle.column: cycle.period for cycle in self.cycles if not cycle.trend}
        return periods | dict.fromkeys(self.sphere[:1], 360.0)

    @property
    def dated(self) -> list[int]:
        """The inputs with a trend and a cycle."""
        return list(dict.fromkeys(cycle.column for cycle in self.cycles if cycle.trend))

    @property
    def flagged(self) -> list[int]:
        return [i for i, levels in enumerate(self.levels) if self.fills and not levels]

    @property
    def sources(self) -> list[list[int]]:
        """The inputs that each feature is made of, without the flags."""
        own = [self.sphere if i in self.sphere else [i] for i in range(len(self.levels))]
        waves = [[cycle.column] for cycle in self.cycles for _ in range(1 + cycle.trend)]
        return own + waves + [self.sphere] * bool(self.sphere)

    @property
    def categories(self) -> list[int]:
        """Each feature's number of levels, or 0."""
        own = [levels + bool(levels and self.fills) for levels in self.levels]
        return own + [0] * (len(self.sources) - len(own) + len(self.flagged))

    @property
    def monotone(self) -> list[int]:
        """The numbers whose own feature rises with them."""
        return [
            i for i, levels in enumerate(self.levels) if not (levels or i in self.angles or i in self.sphere)
        ]

    def blanks(self) -> list[dict[int, float]]:
        """The features of each unseen level and each empty cell. The last of them tells that it is one."""
        unseen = [{i: UNSEEN_LEVEL} for i, levels in enumerate(self.levels) if levels]
        fills, sources = self.fills or [], self.sources
        return unseen + [
            {k: fills[k] for k, made_of in enumerate(sources) if i in made_of} | {len(sources) + flag: 1.0}
            for flag, i in enumerate(self.flagged)
        ]

    def with_fills(self, x: Tensor) -> "InputTransform":
        """Empty cells get the features' means over these rows."""
        gaps, features = x.isnan(), torch.stack(self._features(x), dim=1)
        lacking = torch.stack([gaps[:, made_of].any(1) for made_of in self.sources], dim=1)
        means = features.masked_fill(lacking, torch.nan).nanmean(0).nan_to_num().tolist()
        return replace(
            self,
            fills=[float(levels) or mean for levels, mean in zip(self.levels, means, strict=False)]
            + means[len(self.levels) :],
        )

    def __call__(self, x: Tensor) -> Tensor:
        """(n, d) to (n, features). Differentiable, and exportable."""
        if self.is_identity:
            return x
        if not self.fills:
            return torch.stack(self._features(x), dim=1)
        gaps = x != x
        features = [
            torch.where(gaps[:, made_of[0]] | gaps[:, made_of[-1]], x.new_full((), fill), feature)
            for feature, made_of, fill in zip(
                self._features(torch.where(gaps, 1.0, x)), self.sources, self.fills, strict=True
            )
        ]
        return torch.stack([*features, *(gaps[:, i].to(x.dtype) for i in self.flagged)], dim=1)

    def own_inputs(self, features: Tensor) -> Tensor:
        """The reverse, for the `monotone` inputs. The other columns are as they come."""
        x = features[:, : len(self.levels)].clone()
        for i, least in self.logged.items():
            x[:, i] = least * x[:, i].exp()
        return x

    def _features(self, x: Tensor) -> list[Tensor]:
        features = [x[:, i] for i in range(len(self.levels))]
        for i, least in self.logged.items():
            ratio = x[:, i] / least
            features[i] = ratio.clamp(min=1).log() + (ratio - 1).clamp(max=0)
        for i, period, trend in self.cycles:
            angle = _radians(x[:, i], period)
            features += [angle.sin(), angle.cos()][: 1 + trend]
            if not trend:
                features[i] = angle.cos()
        if self.sphere:
            east, north = self.sphere
            longitude, latitude = _radians(x[:, east], 360.0), x[:, north] * (math.pi / 180)
            features[east], features[north] = latitude.cos() * longitude.cos(), latitude.sin()
            features.append(latitude.cos() * longitude.sin())
        return features


def _radians(x: Tensor, period: float) -> Tensor:
    """Whole turns go first, so that they leave no trace in the rounding."""
    return (x - period * (x.detach() / period).floor()) * (2 * math.pi / period)
