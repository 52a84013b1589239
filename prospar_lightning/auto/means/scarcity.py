"""Holes that are not there by chance.

Clouds form over warm ground, and simulators fail where loads are high. The target then changes toward the
edges of the holes, and goes on changing inside them. As usual for such preferential sampling (Diggle
et al. 2010), the local scarcity of rows becomes a covariate. Without it, the CRPS of `rough` on modis rises
from 0.83 to 1.31, and its coverage falls from 0.94 to 0.83.
"""

import itertools

import torch
from torch import Tensor

from prospar_lightning.gp.scaling import Float64Module

MAX_INPUTS, MAX_BINS, BINS_PER_ROW = 3, 2**18, 2
BLUR = 2.0  # in bins
STANDARD_ERRORS = 5


def bins_for(rows: int, inputs: int) -> int:
    """Along each input; 0 if a grid would be too coarse to show an edge."""
    return int(min(MAX_BINS, BINS_PER_ROW * rows) ** (1 / inputs)) if 1 < inputs <= MAX_INPUTS else 0


class Scarcity(Float64Module):
    """A map from 0 among the rows to 1 inside a hole, times its effect on the target."""

    box: Tensor
    grid: Tensor
    effect: Tensor

    def __init__(self, inputs: int, bins: int) -> None:
        super().__init__()
        self.bins = bins
        self.register_buffer("box", torch.zeros(2, inputs, dtype=torch.float64))
        self.register_buffer("grid", torch.zeros(bins**inputs, dtype=torch.uint8))
        self.register_buffer("effect", torch.zeros((), dtype=torch.float64))

    def _corners(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The grid's places round each row, and their weights in a linear interpolation."""
        low, high = self.box
        position = ((x - low) / (high - low).clamp(min=1e-300)).clamp(0, 1) * (self.bins - 1)
        first = position.detach().floor().clamp(max=self.bins - 2)
        share, corners = position - first, []
        for sides in itertools.product((0, 1), repeat=x.shape[1]):
            place, weight = torch.zeros_like(first[:, 0]), torch.ones_like(share[:, 0])
            for i, side in enumerate(sides):
                place, weight = (
                    place * self.bins + first[:, i] + side,
                    weight * (share[:, i] if side else 1 - share[:, i]),
                )
            corners.append((place.long(), weight))
        return corners

    def _at(self, x: Tensor) -> Tensor:
        return (
            torch.stack(
                [weight * self.grid.index_select(0, place) for place, weight in self._corners(x)]
            ).sum(0)
            / 255
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.effect * self._at(x)

    def fit(self, every_x: Tensor, x: Tensor, y: Tensor, cell: Tensor) -> None:
        """The map comes from `every_x`, held-out rows included.

        The effect is measured within each row's `cell`.
        """
        self.box.copy_(torch.stack(every_x.aminmax(dim=0)))
        corners, steps = self._corners(every_x), torch.arange(self.bins).double()
        counts = sum(place.bincount(weight, len(self.grid)) for place, weight in corners)
        density = torch.as_tensor(counts).view([self.bins] * x.shape[1])
        blur = (-((steps[:, None] - steps) / BLUR).square() / 2).exp()
        # The grid's outermost places collect rows from one side only.
        blur = blur / (blur.sum(0) - (blur[0] + blur[-1]) / 2)
        for _ in range(x.shape[1]):
            density = torch.tensordot(density, blur, dims=([0], [0]))
        density, (place, _) = density.flatten(), corners[0]
        self.grid.copy_((255 * (1 - density / density[place].median()).relu()).round())

        def within(values: Tensor) -> Tensor:
            return values - (cell.bincount(values) / cell.bincount().clamp(min=1))[cell]

        empty, rest = within(self._at(x)), within(y)
        effect = empty @ rest / (empty @ empty + 1e-12)
        # Neighbouring rows err together, so the standard error counts cells.
        standard_error = cell.bincount(empty * (rest - effect * empty)).norm() / (empty @ empty + 1e-12)
        self.effect.copy_(effect * (effect.abs() > STANDARD_ERRORS * standard_error))
        self.grid.mul_(self.effect != 0)
